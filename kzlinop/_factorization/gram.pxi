# The Gram matrix of a matrix in CSR form with sorted rows.

cdef enum:
    LONG_ROWS_AT_ONCE = 64  # enough for the BLAS to run near its peak


cdef int add_outer_products(
    int64_t m, int64_t n, int64_t* indptr, int32_t* indices, scalar* data, double* scale,
    int64_t long_row, scalar* out, scalar* row, scalar* panel,
) except -1 nogil:
    cdef int64_t i, a, b, length, steps = 0
    cdef int waiting = 0
    cdef int32_t* columns
    cdef scalar* target
    cdef scalar entry
    for i in range(m):
        columns = indices + indptr[i]
        length = indptr[i + 1] - indptr[i]
        if length >= long_row:
            target = panel + waiting * n
            memset(target, 0, n * sizeof(scalar))
            for a in range(length):
                target[columns[a]] = conj(data[indptr[i] + a]) * scale[columns[a]]
            waiting += 1
        else:
            for a in range(length):
                entry = data[indptr[i] + a] * scale[columns[a]]
                row[a] = conj(entry)
                target = out + columns[a] * n
                for b in range(a + 1):
                    target[columns[b]] += row[b] * entry
            poll(&steps, length * length // 2 + 1)
        if waiting == LONG_ROWS_AT_ONCE or (waiting and i == m - 1):
            herk(c'N', n, waiting, 1, panel, n, 1, out, n)
            poll(&steps, waiting * n * n // BLAS_SPEEDUP)
            waiting = 0
    return 0


def add_dense_gram(
    cnp.ndarray indptr, cnp.ndarray indices, cnp.ndarray data, cnp.ndarray scale,
    int64_t long_row, cnp.ndarray out,
):
    """Add (BD)ᴴ(BD) to the upper triangle of `out`, by the BLAS for the long rows."""
    cdef int64_t m = cnp.PyArray_SIZE(indptr) - 1, n = cnp.PyArray_SIZE(scale)
    cdef cnp.ndarray work = allocate((1 + LONG_ROWS_AT_ONCE) * n, cnp.PyArray_TYPE(data))
    with nogil:
        if is_complex(data):
            add_outer_products(
                m, n, offsets_of(indptr), indices_of(indices), complexes_of(data),
                doubles_of(scale), long_row, complexes_of(out), complexes_of(work),
                complexes_of(work) + n,
            )
        else:
            add_outer_products(
                m, n, offsets_of(indptr), indices_of(indices), doubles_of(data),
                doubles_of(scale), long_row, doubles_of(out), doubles_of(work),
                doubles_of(work) + n,
            )
