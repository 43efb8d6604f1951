# Solves with a supernodal triangle, in place, for the k columns of a C-ordered matrix.

cdef extern from * nogil:
    int leading_zeros "__builtin_clzll"(uint64_t)


cdef inline void conjugate(scalar* x, int64_t count) noexcept nogil:
    cdef int64_t i
    if scalar is not double:
        for i in range(count):
            x[i] = conj(x[i])


cdef void forward_vector(Supernode* t, scalar* panel, scalar* x, scalar* buffer) noexcept nogil:
    cdef int64_t i, c, w = t.width
    cdef scalar* own = x + t.first
    cdef scalar total, one = 1, zero = 0
    if w > 3 and w * t.height > SMALL // 2:
        trsv(c'T', w, panel, own)
        gemv(c'T', w, t.height - w, one, panel + w * w, own, zero, buffer)
        for i in range(w, t.height):
            x[t.rows[i]] -= buffer[i - w]
    elif w == 1:
        own[0] = total = own[0] / panel[0]
        for i in range(1, t.height):
            x[t.rows[i]] -= panel[i] * total
    else:
        for i in range(t.height):
            total = x[t.rows[i]]
            for c in range(min(i, w)):
                total -= panel[i * w + c] * own[c]
            x[t.rows[i]] = total * (one / panel[i * w + i]) if i < w else total


cdef void backward_vector(Supernode* t, scalar* panel, scalar* x, scalar* buffer) noexcept nogil:
    cdef int64_t i, c, w = t.width
    cdef scalar* own = x + t.first
    cdef scalar total, one = 1
    if w > 3 and w * t.height > SMALL // 2:
        for i in range(w, t.height):
            buffer[i - w] = conj(x[t.rows[i]])
        conjugate(own, w)
        gemv(c'N', w, t.height - w, -one, panel + w * w, buffer, one, own)
        trsv(c'N', w, panel, own)
        conjugate(own, w)
    else:
        for c in range(w - 1, -1, -1):
            total = own[c]
            for i in range(t.height - 1, c, -1):
                total -= conj(panel[i * w + c]) * x[t.rows[i]]
            own[c] = total * (one / conj(panel[c * w + c]))


cdef inline void subtract_multiple(scalar* y, scalar a, scalar* x, int64_t k) noexcept nogil:
    cdef int64_t j
    for j in range(k):
        y[j] -= a * x[j]


cdef void solve_narrow(
    Supernode* t, scalar* panel, bint adjoint, scalar* x, int64_t k,
) noexcept nogil:
    cdef int64_t i, j, c, step, w = t.width
    cdef scalar* own
    cdef scalar inverse, one = 1
    for step in range(w):
        c = w - 1 - step if adjoint else step
        own = x + (t.first + c) * k
        inverse = one / panel[c * w + c]
        if adjoint:
            inverse = conj(inverse)
            for i in range(c + 1, t.height):
                subtract_multiple(own, conj(panel[i * w + c]), x + t.rows[i] * k, k)
        for j in range(k):
            own[j] *= inverse
        if not adjoint:
            for i in range(c + 1, t.height):
                subtract_multiple(x + t.rows[i] * k, panel[i * w + c], own, k)


cdef int solve_wide(
    Supernode* t, scalar* panel, bint adjoint, scalar* x, int64_t k, scalar* buffer,
    int64_t* steps,
) except -1 nogil:
    cdef int64_t i, count, w = t.width, top = t.width
    cdef scalar* own = x + t.first * k
    cdef scalar one = 1, zero = 0
    if not adjoint:
        trsm(c'R', c'N', k, w, panel, w, own, k)
    while top < t.height:
        count = min(t.height - top, <int64_t>CHUNK)
        if adjoint:
            for i in range(count):
                memcpy(buffer + i * k, x + t.rows[top + i] * k, k * sizeof(scalar))
            gemm(c'N', c'C', k, w, count, -one, buffer, k, panel + top * w, w, one, own, k)
        else:
            gemm(c'N', c'N', k, count, w, one, own, k, panel + top * w, w, zero, buffer, k)
            for i in range(count):
                subtract_multiple(x + t.rows[top + i] * k, one, buffer + i * k, k)
        poll(steps, k * count * (1 + w // BLAS_SPEEDUP))
        top += count
    if adjoint:
        trsm(c'R', c'C', k, w, panel, w, own, k)
    return 0


cdef int solve_supernodes(
    Layout* f, scalar* values, bint adjoint, scalar* x, int64_t k, scalar* buffer,
) except -1 nogil:
    cdef int32_t s
    cdef int64_t steps = 0
    cdef Supernode t
    for s in range(f.supernodes):
        t = supernode(f, f.supernodes - 1 - s if adjoint else s)
        if k == 1 and adjoint:
            backward_vector(&t, values + t.offset, x, buffer)
        elif k == 1:
            forward_vector(&t, values + t.offset, x, buffer)
        elif t.width <= 2 or t.width * t.height * k <= 2 * SMALL:
            solve_narrow(&t, values + t.offset, adjoint, x, k)
        else:
            solve_wide(&t, values + t.offset, adjoint, x, k, buffer, &steps)
        poll(&steps, t.width * t.height * k)
    return 0


def solve_triangle(layout, ndarray values, bint adjoint, ndarray x, /):
    """Overwrite x, which is in the factor's order, with L⁻¹x or L⁻ᴴx."""
    cdef Layout f = layout_of(layout)
    cdef int64_t k = PyArray_DIM(x, 1) if PyArray_NDIM(x) == 2 else 1
    cdef int64_t tallest = layout[8]
    cdef ndarray buffer = allocate(
        tallest if k == 1 else k * min(tallest, <int64_t>CHUNK), PyArray_TYPE(values)
    )
    with nogil:
        if is_complex(values):
            solve_supernodes(
                &f, complexes_of(values), adjoint, complexes_of(x), k, complexes_of(buffer)
            )
        else:
            solve_supernodes(&f, doubles_of(values), adjoint, doubles_of(x), k, doubles_of(buffer))


cdef struct SparseSolves:
    int64_t* starts  # for each row of the triangle, of its supernodes in `holders`
    int32_t* holders
    uint64_t* pending  # a bit for each supernode
    double drop
    int64_t capacity
    int64_t* indptr
    int32_t* indices
    int64_t steps


cdef int solve_unit_vector(
    Layout* f, SparseSolves* p, int64_t column, int32_t j, scalar* values, scalar* x, scalar* out,
) except -1 nogil:
    """Visit, from the top down, only the supernodes that hold a row where x is not zero."""
    cdef int64_t k, used = p.indptr[column]
    cdef int32_t i, s = f.owner[j], word = s // 64, left = 1
    cdef double largest = 1
    cdef Supernode t
    x[j] = 1
    p.pending[word] = 1ULL << (s % 64)
    while left:
        while p.pending[word] == 0:
            word -= 1
        s = 64 * word + 63 - leading_zeros(p.pending[word])
        t = supernode(f, s)
        backward_vector(&t, values + t.offset, x, x + f.n)
        for i in range(t.first + t.width - 1, t.first - 1, -1):
            largest = max(largest, magnitude(x[i]))
            if i != j and not magnitude(x[i]) > p.drop * largest:
                x[i] = 0
                continue
            p.indices[used] = i
            used += 1
            for k in range(p.starts[i], p.starts[i + 1]):
                left += (~p.pending[p.holders[k] // 64] >> (p.holders[k] % 64)) & 1
                p.pending[p.holders[k] // 64] |= 1ULL << (p.holders[k] % 64)
        p.pending[word] ^= 1ULL << (s % 64)
        left -= 1
        poll(&p.steps, t.width * t.height + 1)
    for k in range(p.indptr[column], used):
        out[k] = x[p.indices[k]]
        x[p.indices[k]] = 0
    p.indptr[column + 1] = used
    return 0


def inverse_columns(
    layout, ndarray values, ndarray starts, ndarray holders, ndarray variables, double drop,
    int64_t column, ndarray indptr, ndarray indices, ndarray data, /,
):
    """The columns of L⁻ᴴ for these variables, less the entries below `drop` times the largest.

    Starts at variables[column], and returns the first column that might not fit in the output.
    """
    cdef Layout f = layout_of(layout)
    cdef ndarray x = allocate(2 * <int64_t>f.n, PyArray_TYPE(values))
    cdef ndarray pending = allocate(f.supernodes // 64 + 1, NPY_INT64)
    cdef SparseSolves p = SparseSolves(
        offsets_of(starts), indices_of(holders), <uint64_t*>offsets_of(pending), drop,
        size_of(indices), offsets_of(indptr), indices_of(indices), 0,
    )
    cdef int32_t j
    with nogil:
        while column < size_of(variables) and p.indptr[column] + f.n <= p.capacity:
            j = offsets_of(variables)[column]
            if is_complex(values):
                solve_unit_vector(
                    &f, &p, column, j, complexes_of(values), complexes_of(x), complexes_of(data)
                )
            else:
                solve_unit_vector(
                    &f, &p, column, j, doubles_of(values), doubles_of(x), doubles_of(data)
                )
            column += 1
    return column
