"""The compiled loops of the factorizations, in one module because each takes seconds to build."""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

include "support.pxi"
include "blas.pxi"

# Patterns alone. A graph is the adjacency lists of a symmetric pattern, in any order, with or
# without the diagonal.
include "patterns.pxi"
include "ordering.pxi"
include "elimination.pxi"

# Values.
include "gram.pxi"
include "supernodal.pxi"
include "triangular.pxi"
