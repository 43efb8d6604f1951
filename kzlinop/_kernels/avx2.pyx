"""The kernels, for AVX2 and FMA."""
include "all.pxi"
