"""The arithmetic of the factorizations: Gram matrices, supernodal factors and their solves."""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

include "support.pxi"
include "blas.pxi"
include "gram.pxi"
include "supernodal.pxi"
include "triangular.pxi"
