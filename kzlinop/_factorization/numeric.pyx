"""The arithmetic of the factorizations: Gram matrices, supernodal factors and their solves."""

from libc.math cimport fabs

include "support.pxi"
include "blas.pxi"
include "gram.pxi"
