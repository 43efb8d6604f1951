# Scalars and the BLAS, under one name for real and complex. Matrices are in Fortran's order.

from scipy.linalg.cython_blas cimport (
    dgemm, dgemv, dsyrk, dtrsm, dtrsv, zgemm, zgemv, zherk, ztrsm, ztrsv,
)

include "blas_int.pxi"

ctypedef double complex complex128

ctypedef fused scalar:
    double
    complex128

cdef enum:
    BLAS_SPEEDUP = 16  # multiplications that the BLAS does in the time of one inner-loop step


cdef inline bint is_complex(ndarray array) noexcept nogil:
    return PyArray_TYPE(array) == NPY_COMPLEX128


cdef inline complex128* complexes_of(ndarray array) noexcept nogil:
    return <complex128*>PyArray_DATA(array)


cdef inline scalar conj(scalar x) noexcept nogil:
    if scalar is double:
        return x
    else:
        return x.conjugate()


cdef inline double real(scalar x) noexcept nogil:
    if scalar is double:
        return x
    else:
        return x.real


cdef inline double abs2(scalar x) noexcept nogil:
    if scalar is double:
        return x * x
    else:
        return x.real * x.real + x.imag * x.imag


cdef inline double magnitude(scalar x) noexcept nogil:
    """Within a factor √2 of |x|, and safe from overflow."""
    if scalar is double:
        return fabs(x)
    else:
        return max(fabs(x.real), fabs(x.imag))


cdef inline void gemm(
    char op_a, char op_b, blas_int m, blas_int n, blas_int k, scalar alpha, scalar* a, blas_int lda,
    scalar* b, blas_int ldb, scalar beta, scalar* c, blas_int ldc,
) noexcept nogil:
    if scalar is double:
        dgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)
    else:
        zgemm(&op_a, &op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc)


cdef inline void herk(
    char op, blas_int n, blas_int k, double alpha, scalar* a, blas_int lda,
    double beta, scalar* c, blas_int ldc,
) noexcept nogil:
    cdef char upper = c'U'
    if scalar is double:
        dsyrk(&upper, &op, &n, &k, &alpha, a, &lda, &beta, c, &ldc)
    else:
        zherk(&upper, &op, &n, &k, &alpha, a, &lda, &beta, c, &ldc)


cdef inline void trsm(
    char side, char op, blas_int m, blas_int n, scalar* a, blas_int lda, scalar* b, blas_int ldb,
) noexcept nogil:
    cdef char upper = c'U', general = c'N'
    cdef scalar one = 1
    if scalar is double:
        dtrsm(&side, &upper, &op, &general, &m, &n, &one, a, &lda, b, &ldb)
    else:
        ztrsm(&side, &upper, &op, &general, &m, &n, &one, a, &lda, b, &ldb)


cdef inline void gemv(
    char op, blas_int m, blas_int n, scalar alpha, scalar* a, scalar* x, scalar beta, scalar* y,
) noexcept nogil:
    cdef blas_int step = 1
    if scalar is double:
        dgemv(&op, &m, &n, &alpha, a, &m, x, &step, &beta, y, &step)
    else:
        zgemv(&op, &m, &n, &alpha, a, &m, x, &step, &beta, y, &step)


cdef inline void trsv(char op, blas_int n, scalar* a, scalar* x) noexcept nogil:
    cdef char upper = c'U', general = c'N'
    cdef blas_int step = 1
    if scalar is double:
        dtrsv(&upper, &op, &general, &n, a, &n, x, &step)
    else:
        ztrsv(&upper, &op, &general, &n, a, &n, x, &step)
