# The Gram matrix of a matrix in CSR form with sorted rows.

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void*)

cdef enum:
    AHEAD = 8  # a column's rows lie far apart in memory, so they are fetched this many early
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
    ndarray indptr, ndarray indices, ndarray data, ndarray scale, int64_t long_row, ndarray out, /,
):
    """Add (BD)ᴴ(BD) to the upper triangle of `out`, by the BLAS for the long rows."""
    cdef int64_t m = size_of(indptr) - 1, n = size_of(scale)
    cdef ndarray work = allocate((1 + LONG_ROWS_AT_ONCE) * n, PyArray_TYPE(data))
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


def survey_columns(ndarray indices, ndarray data, ndarray counts, ndarray largest, /):
    """Accumulate each column's number of entries and, within √2, its largest magnitude."""
    cdef int64_t k, steps = 0
    cdef int32_t j
    cdef double size
    cdef bint complex_data = is_complex(data)
    cdef int32_t* columns = indices_of(indices)
    cdef int64_t* count = offsets_of(counts)
    cdef double* most = doubles_of(largest)
    with nogil:
        for k in range(size_of(indices)):
            j = columns[k]
            if complex_data:
                size = magnitude(complexes_of(data)[k])
            else:
                size = magnitude(doubles_of(data)[k])
            count[j] += 1
            most[j] = max(most[j], size)
            poll(&steps, 1)


def list_column_rows(ndarray indptr, ndarray indices, ndarray ends, ndarray rows, /):
    """Transpose a pattern. `ends` comes in as the start of each column in `rows`."""
    cdef int64_t i, k, steps = 0
    cdef int64_t* starts = offsets_of(indptr)
    cdef int64_t* end = offsets_of(ends)
    cdef int32_t* columns = indices_of(indices)
    cdef int32_t* out = indices_of(rows)
    with nogil:
        for i in range(size_of(indptr) - 1):
            for k in range(starts[i], starts[i + 1]):
                out[end[columns[k]]] = i
                end[columns[k]] += 1
            poll(&steps, starts[i + 1] - starts[i] + 1)


cdef struct Product:
    int32_t n
    int64_t capacity
    int64_t* row_ends
    int64_t* cursors  # in each row, the first entry whose column is not yet done
    int32_t* indices
    int64_t* column_starts
    int32_t* column_rows
    double* scale
    int64_t* out_indptr
    int32_t* out_indices
    int32_t* seen


cdef int32_t multiply_columns(
    Product* p, int32_t j, scalar* data, scalar* out, scalar* sums,
) except -1 nogil:
    cdef int64_t a, k, start, end, steps = 0, used = p.out_indptr[j]
    cdef int32_t i, c
    cdef int32_t* pattern = p.out_indices
    cdef int32_t* indices = p.indices
    cdef int32_t* seen = p.seen
    cdef scalar entry
    while j < p.n and used + p.n - j < p.capacity:
        pattern[used] = j
        seen[j] = j + 1
        used += 1
        for a in range(p.column_starts[j], p.column_starts[j + 1]):
            if a + 2 * AHEAD < p.column_starts[p.n]:
                prefetch(p.cursors + p.column_rows[a + 2 * AHEAD])
                prefetch(p.row_ends + p.column_rows[a + 2 * AHEAD])
                start = p.cursors[p.column_rows[a + AHEAD]]
                prefetch(data + start)
                prefetch(indices + start)
            i = p.column_rows[a]
            start = p.cursors[i]
            end = p.row_ends[i]
            p.cursors[i] = start + 1
            entry = data[start] * p.scale[j]
            for k in range(start, end):
                c = indices[k]
                sums[c] += conj(data[k]) * entry
                pattern[used] = c
                used += seen[c] != j + 1
                seen[c] = j + 1
            poll(&steps, end - start)
        for k in range(p.out_indptr[j], used):
            c = pattern[k]
            out[k] = sums[c] * p.scale[c]
            sums[c] = 0
        j += 1
        p.out_indptr[j] = used
    return j


def lower_gram(
    ndarray indptr, ndarray indices, ndarray data, ndarray scale, ndarray column_starts,
    ndarray column_rows, ndarray cursors, int32_t column, ndarray out_indptr, ndarray out_indices,
    ndarray out_data, /,
):
    """Form the lower triangle of (BD)ᴴ(BD) by columns, each with its diagonal entry first.

    Starts at `column`, and returns the first column that might not fit in the output.
    """
    cdef int32_t n = size_of(scale)
    cdef ndarray seen = allocate(n, NPY_INT32), sums = allocate(n, PyArray_TYPE(data))
    cdef Product p = Product(
        n, size_of(out_indices), offsets_of(indptr) + 1, offsets_of(cursors), indices_of(indices),
        offsets_of(column_starts), indices_of(column_rows), doubles_of(scale),
        offsets_of(out_indptr), indices_of(out_indices), indices_of(seen),
    )
    with nogil:
        if is_complex(data):
            column = multiply_columns(
                &p, column, complexes_of(data), complexes_of(out_data), complexes_of(sums)
            )
        else:
            column = multiply_columns(
                &p, column, doubles_of(data), doubles_of(out_data), doubles_of(sums)
            )
    return column


cdef int mirror_entries(
    int32_t n, int64_t* indptr, int32_t* indices, scalar* data, int64_t* out_indptr,
    int32_t* out_indices, scalar* out, int64_t* cursor,
) except -1 nogil:
    cdef int64_t k, steps = 0
    cdef int32_t i, j
    for j in range(n):
        for k in range(indptr[j] + 1, indptr[j + 1]):
            cursor[indices[k]] += 1
        out_indptr[j + 1] = out_indptr[j] + cursor[j] + indptr[j + 1] - indptr[j]
        cursor[j] = out_indptr[j]
    for j in range(n):
        for k in range(indptr[j], indptr[j + 1]):
            out_indices[cursor[j]] = i = indices[k]
            out[cursor[j]] = data[k]
            cursor[j] += 1
            if i != j:
                out_indices[cursor[i]] = j
                out[cursor[i]] = conj(data[k])
                cursor[i] += 1
        poll(&steps, indptr[j + 1] - indptr[j])
    return 0


def mirror(
    ndarray indptr, ndarray indices, ndarray data, ndarray out_indptr, ndarray out_indices,
    ndarray out_data, /,
):
    """Complete the Hermitian matrix of which `lower_gram` made a triangle."""
    cdef int32_t n = size_of(indptr) - 1
    cdef ndarray cursors = allocate(n, NPY_INT64)
    offsets_of(out_indptr)[0] = 0
    with nogil:
        if is_complex(data):
            mirror_entries(
                n, offsets_of(indptr), indices_of(indices), complexes_of(data),
                offsets_of(out_indptr), indices_of(out_indices), complexes_of(out_data),
                offsets_of(cursors),
            )
        else:
            mirror_entries(
                n, offsets_of(indptr), indices_of(indices), doubles_of(data),
                offsets_of(out_indptr), indices_of(out_indices), doubles_of(out_data),
                offsets_of(cursors),
            )
