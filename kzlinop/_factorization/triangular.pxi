# Solves with a supernodal triangle, in place, for the k columns of a C-ordered matrix.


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


def solve_triangle(tuple layout, cnp.ndarray values, bint adjoint, cnp.ndarray x):
    """Overwrite x, which is in the factor's order, with L⁻¹x or L⁻ᴴx."""
    cdef Layout f = layout_of(layout)
    cdef int64_t k = cnp.PyArray_DIM(x, 1) if cnp.PyArray_NDIM(x) == 2 else 1
    cdef int64_t tallest = layout[8]
    cdef cnp.ndarray buffer = allocate(
        tallest if k == 1 else k * min(tallest, <int64_t>CHUNK), cnp.PyArray_TYPE(values)
    )
    with nogil:
        if is_complex(values):
            solve_supernodes(
                &f, complexes_of(values), adjoint, complexes_of(x), k, complexes_of(buffer)
            )
        else:
            solve_supernodes(&f, doubles_of(values), adjoint, doubles_of(x), k, doubles_of(buffer))
