"""The kernels, for any CPU."""
include "all.pxi"
