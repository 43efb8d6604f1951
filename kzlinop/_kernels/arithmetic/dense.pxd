# Dense rows are taken two at a time. One reading of the vector applies the last pair's
# steps and takes this pair's dot products. The second row's is then corrected for the
# first row's step through the two rows' overlap, so the iterates are those of single steps.

from ..jobs cimport Task
from .lanes cimport (
    IS_REAL, IS_SINGLE, TUNED, Dense, One, Pack, Strip, out_of_line, prefetch, scalar, width,
)
from .row cimport block_row, gather, locate, scatter, subtract

cdef enum:
    SHARED_CACHE_BYTES = 12_000_000  # a larger matrix comes from memory, so prefetching pays
    LEAD_BYTES = 2048  # of prefetching, enough to hide the latency of memory

cdef struct Pair:
    const void* previous[2]
    const void* rows[2]
    const void* following[2]


cdef inline bint out_of_cache(const Task* task, Py_ssize_t itemsize) noexcept nogil:
    return task.A.entries * itemsize > SHARED_CACHE_BYTES


cdef inline void next_pair(
    Pair* pair, Task* task, Py_ssize_t position
) noexcept nogil:
    """Move on to the rows at `position`. Past the end, the last row stands in."""
    cdef const scalar* a
    cdef const Dense* cols
    cdef Py_ssize_t k, left = (task.stop - position) * task.direction - 1
    for k in range(2):
        pair.previous[k] = pair.rows[k]
        locate(task, block_row(task, position + min(k, left) * task.direction), &a, &cols)
        pair.rows[k] = a
        if pair.previous[k] == NULL:
            pair.previous[k] = a
        locate(task, block_row(task, position + min(k + 2, left) * task.direction), &a, &cols)
        pair.following[k] = a


cdef inline void step_pair(
    const Pair* pair, Py_ssize_t n, scalar* overlap,
    Pack[scalar, width]* u, scalar* U, Pack[scalar, width]* d, scalar* D, bint both, bint far,
) noexcept nogil:
    # U -= previous.conj().T @ u;  u = rows @ U;  if `both`, the same for d and D
    # overlap = -rows[1] @ rows[0].conj()
    cdef const scalar* p0 = <const scalar*>pair.previous[0]
    cdef const scalar* p1 = <const scalar*>pair.previous[1]
    cdef const scalar* a0 = <const scalar*>pair.rows[0]
    cdef const scalar* a1 = <const scalar*>pair.rows[1]
    cdef Strip[scalar, width] u_step0, u_step1, d_step0, d_step1, u0, u1, d0, d1, value
    cdef Strip[scalar, width] old0, old1, new0, new1, other
    cdef Strip[scalar, One] first, second, cross
    cdef Pack[scalar, One] first_entry, second_entry, cross_rest
    cdef Pack[scalar, width] u_rest0, u_rest1, d_rest0, d_rest1
    cdef Py_ssize_t j, k = 0, span = value.columns(), lanes = u.lanes()
    cdef Py_ssize_t ahead = min(<Py_ssize_t>(LEAD_BYTES // sizeof(scalar)), n)
    u_step0.fill(u[0])
    u_step1.fill(u[1])
    d_step0.fill(d[0])
    d_step1.fill(d[1])
    u0.clear()
    u1 = d0 = d1 = u0
    u_rest0.clear()
    u_rest1 = d_rest0 = d_rest1 = u_rest0
    cross.clear()
    cross_rest.clear()

    while k + span <= n:
        if far and k * sizeof(scalar) % 64 == 0:
            # Stay a fixed distance ahead, on into the next pair.
            if k + ahead < n:
                prefetch(a0, (k + ahead) * sizeof(scalar))
                prefetch(a1, (k + ahead) * sizeof(scalar))
            else:
                prefetch(pair.following[0], (k + ahead - n) * sizeof(scalar))
                prefetch(pair.following[1], (k + ahead - n) * sizeof(scalar))
        old0.spread(p0 + k)
        old1.spread(p1 + k)
        value.load(U + k * lanes)
        value.subtract_conjugate_product(old0, u_step0)
        value.subtract_conjugate_product(old1, u_step1)
        if both:
            other.load(D + k * lanes)
            other.subtract_conjugate_product(old0, d_step0)
            other.subtract_conjugate_product(old1, d_step1)
        new0.spread(a0 + k)
        new1.spread(a1 + k)
        value.store(U + k * lanes)
        u0.add_product(new0, value)
        u1.add_product(new1, value)
        if both:
            other.store(D + k * lanes)
            d0.add_product(new0, other)
            d1.add_product(new1, other)
        if width is One:
            cross.subtract_conjugate_product(new0, new1)
        k += span
    for j in range(k, n):
        scatter[width](u, p0 + j, U, j)
        scatter[width](u + 1, p1 + j, U, j)
        gather[width](&u_rest0, a0 + j, U, j)
        gather[width](&u_rest1, a1 + j, U, j)
        if both:
            scatter[width](d, p0 + j, D, j)
            scatter[width](d + 1, p1 + j, D, j)
            gather[width](&d_rest0, a0 + j, D, j)
            gather[width](&d_rest1, a1 + j, D, j)
    u[0] = u_rest0 + u0.total()
    u[1] = u_rest1 + u1.total()
    if both:
        d[0] = d_rest0 + d0.total()
        d[1] = d_rest1 + d1.total()

    if width is not One:
        k = 0
        while k + cross.columns() <= n:
            first.load(a0 + k)
            second.load(a1 + k)
            cross.subtract_conjugate_product(first, second)
            k += cross.columns()
    for j in range(k, n):
        first_entry.load(a0 + j)
        second_entry.load(a1 + j)
        cross_rest.subtract_conjugate_product(first_entry, second_entry)
    (cross_rest + cross.total()).store(overlap)


cdef inline void start_pair(
    Pair* pair, Task* task, Py_ssize_t position, scalar* overlap,
    Pack[scalar, width]* u, scalar* U, Pack[scalar, width]* d, scalar* D, bint both,
) noexcept nogil:
    next_pair(pair, task, position)
    cdef bint far = out_of_cache(task, sizeof(scalar))
    if width is One and TUNED and IS_REAL and not IS_SINGLE and not far:
        step_pair[width](pair, task.A.n, overlap, u, U, d, D, both, False)
    else:
        step_pair[width](pair, task.A.n, overlap, u, U, d, D, both, far)


cdef inline void correct_by_entries(
    Pack[scalar, width]* u, const Pair* pair, Py_ssize_t n
) noexcept nogil:
    cdef Pack[scalar, width] entry, change
    cdef Py_ssize_t j
    for j in range(n):
        change.clear()
        entry.spread(<const scalar*>pair.rows[0] + j)
        change.subtract_conjugate_product(entry, u[0])
        entry.spread(<const scalar*>pair.rows[1] + j)
        u[1].add_product(entry, change)


cdef inline void correct_second(
    Pack[scalar, width]* u, const Pair* pair, Py_ssize_t n, scalar* overlap,
    double first_weight, double weight,
) noexcept nogil:
    """Bring the dot product u[1] up to date with the first row's step, u[0]."""
    cdef Pack[scalar, width] factor
    cdef Pack[scalar, width] copy[2]
    # The type's range, less room for the overlap's digits.
    cdef double limit = 1e28 if IS_SINGLE else 1e250
    if 1 / limit < first_weight * weight < limit:
        factor.spread(overlap)
        u[1].add_product(factor, u[0])
    elif first_weight != 0 and weight != 0:
        # At such a scale the overlap has overflowed or underflowed.
        copy[0] = u[0]
        copy[1] = u[1]
        out_of_line(correct_by_entries[width], &copy[0], pair, n)
        u[1] = copy[1]


cdef inline void finish_pairs(
    const Pair* pair, const Task* task, Pack[scalar, width]* steps, scalar* x
) noexcept nogil:
    """Apply the steps of the last pair, which may have had one row only."""
    cdef Py_ssize_t k, count = (task.stop - task.first) * task.direction
    for k in range(min(count, 2 - count % 2)):
        subtract[width, Dense](
            steps + k, <const scalar*>pair.rows[k], NULL, task.A.n, x, False
        )
