# Every kernel, for each of the builds to include.

# Arithmetic: fused, nogil, unchecked.
include "types.pxi"
include "row.pxi"
include "dense.pxi"
include "scan.pxi"
include "product.pxi"
include "sweep.pxi"
include "momentum.pxi"
include "cached.pxi"
include "dispatch.pxi"

# Objects that check arrays, bind them to the arithmetic and run it.
include "arrays.pxi"
include "steps.pxi"
include "vectors.pxi"
include "kernel.pxi"
include "passes.pxi"
include "cgls.pxi"
include "sampler.pxi"

BOUNDS_CHECKS = CHECKED
OPENMP = HAS_OPENMP
