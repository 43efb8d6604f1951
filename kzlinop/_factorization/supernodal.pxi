# Left-looking supernodal factorization A = L Kᴴ, with L and K lower triangular and of one
# pattern. For Cholesky they are one array. A supernode is stored by rows, so that the BLAS sees its
# transpose; its square top is a lower triangle, above which nothing is read.

cdef enum:
    CHUNK = 256  # rows in one call of the BLAS, and no fewer than a supernode's columns
    BLOCK = 16  # columns that are factored together without the BLAS
    SMALL = 400  # multiplications that take less time than a call of the BLAS
    PROBES = 4  # random vectors that estimate each pivot's rounding error


cdef struct Layout:
    int32_t n
    int32_t supernodes
    int32_t widest
    int32_t* order
    int32_t* position
    int32_t* bounds
    int32_t* owner
    int64_t* row_starts
    int32_t* rows
    int64_t* value_starts


cdef struct Supernode:
    int32_t first
    int64_t width
    int64_t height
    int64_t offset
    int32_t* rows


cdef struct Columns:
    int64_t* indptr
    int32_t* indices
    void* data


cdef struct Pivoting:
    double* noise  # Cholesky: the rounding error of each diagonal entry of A
    uint8_t* removed
    double budget  # for the sum of the pivots' relative errors
    double spent
    double least  # LU: smaller pivots are raised to this


cdef Layout layout_of(arrays) except *:
    cdef Layout layout = Layout(
        size_of(arrays[0]), size_of(arrays[2]) - 1, 0, indices_of(arrays[0]),
        indices_of(arrays[1]), indices_of(arrays[2]), indices_of(arrays[3]),
        offsets_of(arrays[4]), indices_of(arrays[5]), offsets_of(arrays[6]),
    )
    layout.widest = arrays[7]
    return layout


cdef Columns columns_of(arrays) except *:
    return Columns(offsets_of(arrays[0]), indices_of(arrays[1]), doubles_of(arrays[2]))


cdef inline Supernode supernode(Layout* f, int32_t s) noexcept nogil:
    return Supernode(
        f.bounds[s], f.bounds[s + 1] - f.bounds[s], f.row_starts[s + 1] - f.row_starts[s],
        f.value_starts[s], f.rows + f.row_starts[s],
    )


cdef inline scalar dot(scalar* x, scalar* y, int64_t count) noexcept nogil:
    """The sum of x times the conjugate of y."""
    cdef scalar total = 0
    cdef int64_t k
    for k in range(count):
        total += x[k] * conj(y[k])
    return total


cdef void assemble(
    Layout* f, Supernode* t, int32_t* local, Columns* a, double* scale, scalar* panel,
) noexcept nogil:
    cdef int64_t c, k
    cdef int32_t i, j
    memset(panel, 0, t.width * t.height * sizeof(scalar))
    for c in range(t.width):
        j = f.order[t.first + c]
        for k in range(a.indptr[j], a.indptr[j + 1]):
            i = f.position[a.indices[k]]
            if i >= t.first + c:
                panel[local[i] * t.width + c] = (
                    (<scalar*>a.data)[k] * (scale[a.indices[k]] * scale[j])
                )


cdef int update(
    Supernode* t, scalar* panel, int32_t* local, int32_t* rows, int64_t height, int64_t inside,
    int64_t width, scalar* left, scalar* right, scalar* buffer, int64_t* steps,
) except -1 nogil:
    """Subtract left · rightᴴ, from a descendant whose first `inside` rows are the columns of t."""
    cdef int64_t i, j, count, stride, top = 0
    cdef scalar* target
    cdef scalar* x
    cdef scalar a, b, c
    cdef double sign, keep
    cdef bint direct, adjacent = rows[inside - 1] - rows[0] == inside - 1
    if width <= 3 or width * inside * height <= SMALL:
        for i in range(height):
            target = panel + local[rows[i]] * t.width - t.first
            x = left + i * width
            count = min(i + 1, inside)
            a = x[0]
            if width == 1:
                for j in range(count):
                    target[rows[j]] -= a * conj(right[j])
            elif width == 3:
                b = x[1]
                c = x[2]
                for j in range(count):
                    x = right + 3 * j
                    target[rows[j]] -= a * conj(x[0]) + b * conj(x[1]) + c * conj(x[2])
            else:
                for j in range(count):
                    target[rows[j]] -= dot(x, right + j * width, width)
        return poll(steps, width * inside * height)
    while top < height:
        count = min(height - top, <int64_t>CHUNK)
        if top == 0 and left == right and inside >= 2 * BLOCK:
            count = inside
        direct = adjacent and local[rows[top + count - 1]] - local[rows[top]] == count - 1
        if direct:
            target = panel + local[rows[top]] * t.width + rows[0] - t.first
            stride, sign, keep = t.width, -1, 1
        else:
            target = buffer
            stride, sign, keep = inside, 1, 0
        if top == 0 and left == right and inside >= 2 * BLOCK:
            herk(c'C', inside, width, sign, right, width, keep, target, stride)
        else:
            a, b = sign, keep
            gemm(
                c'C', c'N', inside, count, width, a, right, width, left + top * width, width, b,
                target, stride,
            )
        if not direct:
            for i in range(top, top + count):
                target = panel + local[rows[i]] * t.width - t.first
                x = buffer + (i - top) * inside
                for j in range(min(i + 1, inside)):
                    target[rows[j]] -= x[j]
        poll(steps, count * inside * (1 + width // BLAS_SPEEDUP))
        top += count
    return 0


cdef inline void carry_probes(
    scalar* row, int64_t count, scalar* solved, scalar* probes,
) noexcept nogil:
    """One row's part of the forward substitution of the probes."""
    cdef scalar sums[PROBES]
    cdef int64_t k
    cdef int p
    for p in range(PROBES):
        sums[p] = probes[p]
    for k in range(count):
        for p in range(PROBES):
            sums[p] -= row[k] * solved[k * PROBES + p]
    for p in range(PROBES):
        probes[p] = sums[p]


cdef inline void cholesky_pivot(
    scalar* row, int64_t c, int32_t j, Pivoting* rule, scalar* probes,
) noexcept nogil:
    """Take the root of pivot j, or remove its variable if it is no more than rounding.

    The pivot is zᴴAz for a vector z with z[j] = 1, so its error is about the noise weighted by
    |z|². That is the variance of entry j of the probes, after their forward substitution.
    The relative errors add up to the noise times the inverse's trace, so their sum also shows a
    small eigenvalue that has grown over many pivots, as along a beam.
    """
    cdef scalar* own = probes + <int64_t>j * PROBES
    cdef double root, inverse = 0, error = rule.noise[j], pivot = real(row[c])
    cdef int p
    carry_probes(row, c, own - c * PROBES, own)
    for p in range(PROBES):
        error += abs2(own[p]) / PROBES
    if pivot > error and rule.spent <= rule.budget:
        rule.spent += error / pivot
        root = sqrt(pivot)
        inverse = 1 / root
        row[c] = root
    else:
        rule.removed[j] = True
        if pivot > error:
            rule.spent = 0
        row[c] = 1
    for p in range(PROBES):
        own[p] *= inverse


cdef inline void lu_pivot(scalar* lower, scalar* upper, Pivoting* rule) noexcept nogil:
    cdef scalar pivot = lower[0]
    cdef double size = magnitude(pivot)
    if not size >= rule.least:
        size = rule.least
        pivot = size if real(pivot) >= 0 else -size
    size = sqrt(size)
    lower[0] = size
    upper[0] = conj(pivot) * (1 / size)


cdef inline void substitute(
    scalar* row, scalar* triangle, int64_t count, int64_t width, scalar* inverses,
) noexcept nogil:
    cdef int64_t c
    for c in range(count):
        row[c] = (row[c] - dot(row, triangle + c * width, c)) * inverses[c]


cdef int finish_block(
    Supernode* t, int64_t start, int64_t end, scalar* panel, scalar* other, scalar* inverses,
    int64_t* steps,
) except -1 nogil:
    """Compute columns start:end of `panel` below their diagonal block."""
    cdef int64_t i, c, w = t.width, count = end - start, top = end, rows
    cdef scalar* triangle = other + start * w + start
    if count <= 3 or count * count * (t.height - end) <= 2 * SMALL:
        for i in range(end, t.height):
            substitute(panel + i * w + start, triangle, count, w, inverses)
        return poll(steps, count * t.height)
    while top < t.height:
        rows = min(t.height - top, <int64_t>CHUNK)
        trsm(c'L', c'C', count, rows, triangle, w, panel + top * w + start, w)
        poll(steps, count * rows * (1 + end // BLAS_SPEEDUP))
        top += rows
    for c in range(count):
        if inverses[c] == 0:
            for i in range(end, t.height):
                panel[i * w + start + c] = 0
    return 0


cdef int factor_panel(
    Supernode* t, scalar* lower, scalar* upper, Pivoting* rule, scalar* probes, int64_t* steps,
) except -1 nogil:
    cdef int64_t i, c, end, start = 0, w = t.width
    cdef int side, sides = 1 if lower == upper else 2
    cdef scalar* panels[2]
    cdef scalar inverses[2][BLOCK]  # what the columns of each panel are multiplied by
    cdef scalar one = 1
    cdef scalar* row
    panels[0], panels[1] = lower, upper
    while start < w:
        end = min(start + BLOCK, w)
        if start:
            for side in range(sides):
                gemm(
                    c'C', c'N', end - start, t.height - start, start, -one,
                    panels[1 - side] + start * w, w, panels[side] + start * w, w, one,
                    panels[side] + start * w + start, w,
                )
        for i in range(start, end):
            c = i - start
            for side in range(sides):
                substitute(
                    panels[side] + i * w + start, panels[1 - side] + start * w + start, c, w,
                    inverses[side],
                )
            row = lower + i * w
            row[i] -= dot(row + start, upper + i * w + start, c)
            if sides == 1:
                cholesky_pivot(row, i, t.first + i, rule, probes)
                inverses[0][c] = 0 if rule.removed[t.first + i] else 1 / real(row[i])
            else:
                lu_pivot(row + i, upper + i * w + i, rule)
                inverses[0][c] = one / conj(upper[i * w + i])
                inverses[1][c] = 1 / real(row[i])
        for side in range(sides):
            finish_block(t, start, end, panels[side], panels[1 - side], inverses[side], steps)
        start = end
    if sides == 1:
        for i in range(w, t.height):
            carry_probes(
                lower + i * w, w, probes + <int64_t>t.first * PROBES,
                probes + <int64_t>t.rows[i] * PROBES,
            )
    return poll(steps, w * t.height)


cdef void draw_probes(int32_t n, double* noise, scalar* probes) noexcept nogil:
    """Uniform numbers whose variance is the noise, always the same."""
    cdef uint64_t state = 1
    cdef int64_t j
    cdef int p
    cdef double size
    for j in range(n):
        size = sqrt(3 * noise[j]) / 2147483648.0
        for p in range(PROBES):
            state = state * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's generator
            probes[j * PROBES + p] = size * <int32_t>(state >> 32)


cdef int factor_supernodes(
    Layout* f, Columns* a, Columns* adjoint, double* scale, double* shift, Pivoting* rule,
    scalar* lower, scalar* upper, scalar* buffer, int32_t* local,
) except -1 nogil:
    # Each supernode lists the descendants that update it next, and each of these its next row.
    cdef int32_t* waiting = local + f.n
    cdef int32_t* after = waiting + f.supernodes
    cdef int32_t* cursor = after + f.supernodes
    cdef scalar* probes = buffer + CHUNK * f.widest
    cdef int32_t s, d, following, parent
    cdef int64_t i, start, offset, steps = 0
    cdef Supernode t, u
    memset(waiting, NONE, f.supernodes * sizeof(int32_t))
    if lower == upper:
        draw_probes(f.n, rule.noise, probes)
    for s in range(f.supernodes):
        t = supernode(f, s)
        for i in range(t.height):
            local[t.rows[i]] = i
        assemble(f, &t, local, a, scale, lower + t.offset)
        if lower == upper:
            for i in range(t.width):
                lower[t.offset + i * t.width + i] += shift[t.first + i]
        else:
            assemble(f, &t, local, adjoint, scale, upper + t.offset)
        d = waiting[s]
        while d != NONE:
            following = after[d]
            u = supernode(f, d)
            start = i = cursor[d]
            while i < u.height and u.rows[i] < t.first + t.width:
                i += 1
            offset = u.offset + start * u.width
            update(
                &t, lower + t.offset, local, u.rows + start, u.height - start, i - start, u.width,
                lower + offset, upper + offset, buffer, &steps,
            )
            if lower != upper:
                update(
                    &t, upper + t.offset, local, u.rows + start, u.height - start, i - start,
                    u.width, upper + offset, lower + offset, buffer, &steps,
                )
            if i < u.height:
                parent = f.owner[u.rows[i]]
                cursor[d], after[d], waiting[parent] = i, waiting[parent], d
            d = following
        factor_panel(&t, lower + t.offset, upper + t.offset, rule, probes, &steps)
        if t.width < t.height:
            parent = f.owner[t.rows[t.width]]
            cursor[s], after[s], waiting[parent] = t.width, waiting[parent], s
    return 0


cdef int run_factorization(
    layout, matrix, adjoint, ndarray scale, double* shift, Pivoting* rule,
    ndarray lower, ndarray upper,
) except -1:
    cdef Layout f = layout_of(layout)
    cdef Columns a = columns_of(matrix), b = columns_of(adjoint)
    cdef int64_t n = f.n, supernodes = f.supernodes
    cdef ndarray buffer = allocate(CHUNK * f.widest + PROBES * n, PyArray_TYPE(lower))
    cdef ndarray work = allocate(n + 3 * supernodes, NPY_INT32)
    with nogil:
        if is_complex(lower):
            factor_supernodes(
                &f, &a, &b, doubles_of(scale), shift, rule, complexes_of(lower),
                complexes_of(upper), complexes_of(buffer), indices_of(work),
            )
        else:
            factor_supernodes(
                &f, &a, &b, doubles_of(scale), shift, rule, doubles_of(lower), doubles_of(upper),
                doubles_of(buffer), indices_of(work),
            )
    return 0


def cholesky(
    layout, matrix, ndarray scale, ndarray shift, ndarray noise, double budget, ndarray lower,
    ndarray removed, /,
):
    """Factor diag(scale) A diag(scale) + diag(shift) into `lower`.

    A variable whose pivot is lost in rounding is marked in `removed`, and gets a column of the
    identity. `scale` is in the order of A; `shift`, `noise` and `removed` are in the factor's.
    """
    cdef Pivoting rule = Pivoting(doubles_of(noise), <uint8_t*>PyArray_DATA(removed), budget, 0, 0)
    run_factorization(layout, matrix, matrix, scale, doubles_of(shift), &rule, lower, lower)


def lu(layout, matrix, adjoint, ndarray scale, double least_pivot, ndarray lower, ndarray upper, /):
    """Factor diag(scale) A diag(scale) as lower · upperᴴ, with its pivots on the diagonal."""
    cdef Pivoting rule = Pivoting(NULL, NULL, 0, 0, least_pivot)
    run_factorization(layout, matrix, adjoint, scale, NULL, &rule, lower, upper)
