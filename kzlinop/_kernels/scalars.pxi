# Plain loops on real or complex numbers in double precision.

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t

from .arrays cimport address

cnp.import_array()

ctypedef fused scalar:
    double
    double complex


cdef inline double square(scalar value) noexcept nogil:
    if scalar is double:
        return value * value
    else:
        return value.real * value.real + value.imag * value.imag


cdef struct Compressed:
    int64_t count  # of rows or columns
    const int64_t* starts
    const int32_t* indices
    const void* values
    int dtype


cdef Compressed compressed(matrix) except *:
    """Of a `_factorization.arrays.Compressed`, whose indices are trusted."""
    cdef Compressed out
    out.count = len(matrix.indptr) - 1
    out.dtype = cnp.NPY_COMPLEX128 if matrix.data.dtype.kind == "c" else cnp.NPY_FLOAT64
    out.starts = <int64_t*>address(matrix.indptr, cnp.NPY_INT64, out.count + 1, False)
    out.indices = <int32_t*>address(matrix.indices, cnp.NPY_INT32, out.starts[out.count], False)
    out.values = address(matrix.data, out.dtype, out.starts[out.count], False)
    return out
