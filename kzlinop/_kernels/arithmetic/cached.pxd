# Accelerated Kaczmarz with cached updates (Algorithm 4, SARK).
#
# Within a cycle x = U + e*D + z and v - x = c*(D + w). The paper caches x and y, whose
# difference is lost to rounding when alpha is small; these are the same iterates. The
# caches z and w hold only the columns that the cycle's rows have touched, packed in the
# order of their first use. Keeping c apart spares a step, and a flush, half of its stores.

from libc.stdint cimport int64_t

from ..jobs cimport CachedJob, Cycle, Equations, Schedule, Task, share
from .lanes cimport Dense, One, Pack, Sixteen, index, out_of_line, prefetch, scalar, width
from .momentum cimport FOLD_BELOW, advance_schedule, fold
from .row cimport (
    block_row, dot, far_apart, following, gather, lines_to_prefetch, locate, prefetch_rows,
    prefetch_span, row_at, scatter, subtract,
)


cdef inline int64_t claim_slot(
    Cycle* cycle, int64_t* slot_of, int64_t* column_of, Py_ssize_t column
) noexcept nogil:
    # Written without a branch, which would be taken at random.
    cdef int64_t slot = slot_of[column]
    cdef bint fresh = slot < 0
    slot += fresh * (cycle.filled + 1)
    slot_of[column] = slot
    column_of[slot] = column
    cycle.filled += fresh
    return slot


cdef inline void add_multiple(
    scalar* y, const scalar* x, Py_ssize_t count, double a
) noexcept nogil:
    # y += a * x
    cdef Pack[scalar, Sixteen] xs, ys
    cdef Pack[scalar, One] one_x, one_y
    cdef Py_ssize_t k = 0
    while k + 16 <= count:
        xs.load(x + k)
        ys.load(y + k)
        (ys + xs * a).store(y + k)
        k += 16
    while k < count:
        one_x.load(x + k)
        one_y.load(y + k)
        (one_y + one_x * a).store(y + k)
        k += 1


cdef inline void flush(
    const CachedJob* job, const Task* task, Schedule* at, Cycle* cycle,
    width* _width,
) noexcept nogil:
    # U += e*D + z;  D += w;  z = w = 0
    cdef Pack[scalar, width] value, cache, zero
    cdef Py_ssize_t slot, j, lanes = value.lanes()
    cdef scalar* U = <scalar*>share(job.base.U, task)
    cdef scalar* D = <scalar*>share(job.base.D, task)
    cdef scalar* z = <scalar*>share(job.z, task)
    cdef scalar* w = <scalar*>share(job.w, task)
    cdef int64_t* slot_of = <int64_t*>share(job.slot_of, task)
    cdef const int64_t* column_of = <const int64_t*>share(job.column_of, task)
    out_of_line(add_multiple, U, D, job.base.length * lanes, at.e)
    zero.clear()
    for slot in range(cycle.filled):
        j = column_of[slot]
        slot_of[j] = -1
        value.load(U + j * lanes)
        cache.load(z + slot * lanes)
        (value + cache).store(U + j * lanes)
        value.load(D + j * lanes)
        cache.load(w + slot * lanes)
        (value + cache).store(D + j * lanes)
        zero.store(z + slot * lanes)
        zero.store(w + slot * lanes)
    at.e = 0
    cycle.steps = 0
    cycle.filled = 0


cdef inline void accelerate_cached(
    const CachedJob* job, Task* task, index* _index, width* _width
) noexcept nogil:
    cdef const Equations* system = &job.base.system
    cdef Schedule at = job.base.schedules[task.group]
    cdef Cycle cycle = job.cycles[task.group]
    cdef Pack[scalar, width] u, d, s, other, squares
    cdef Py_ssize_t lanes = s.lanes()
    cdef scalar* U = <scalar*>share(job.base.U, task)
    cdef scalar* D = <scalar*>share(job.base.D, task)
    cdef const scalar* rhs = <const scalar*>share(system.rhs, task)
    cdef scalar* z = <scalar*>share(job.z, task)
    cdef scalar* w = <scalar*>share(job.w, task)
    cdef int64_t* slot_of = <int64_t*>share(job.slot_of, task)
    cdef int64_t* column_of = <int64_t*>share(job.column_of, task)
    cdef int64_t* slots = <int64_t*>share(job.slots, task)
    cdef const scalar* a
    cdef const index* cols
    cdef double damp = system.damp, weight, before
    cdef Py_ssize_t i, k, count, position, later, slot, slack = 0, entries = 0, updated = 0
    cdef Py_ssize_t lines = lines_to_prefetch(task, sizeof(scalar))
    cdef bint far = index is not Dense and far_apart(task, sizeof(scalar))

    squares.clear()
    for position in range(task.first, task.stop):
        if far:
            later = prefetch_rows(task, position, lines, _index)
            prefetch_span(task, following(task, position, _index), _index)
            prefetch(system.weights, later * sizeof(double))
            prefetch(rhs, later * lanes * sizeof(scalar))
        i = row_at(task, position)
        count = locate(task, block_row(task, position), &a, &cols)
        before = at.c
        advance_schedule(&at)
        # The caches' unused entries are zero, so whole registers may be taken.
        k = min((cycle.filled * lanes + 15) & -16, job.base.length * lanes)
        out_of_line(add_multiple, z, w, k, at.alpha * before)
        updated += cycle.filled
        if at.c < FOLD_BELOW:
            out_of_line(fold, U, D, job.base.length * lanes, 1, at.e, at.c)
            out_of_line(fold, z, w, cycle.filled * lanes, 1, 0.0, at.c)
            at.c = 1
            at.e = 0

        if index is Dense:
            # The first row of a cycle fills every column, in order.
            if cycle.filled == 0:
                for k in range(count):
                    column_of[k] = k
                cycle.filled = count
            dot[width, Dense](&s, a, cols, count, z, False)
            dot[width, Dense](&u, a, cols, count, U, False)
            dot[width, Dense](&d, a, cols, count, D, False)
        else:
            s.clear()
            u = d = s
            for k in range(count):
                gather[width](&u, a + k, U, cols[k])
                gather[width](&d, a + k, D, cols[k])
                slots[k] = slot = claim_slot(&cycle, slot_of, column_of, cols[k])
                gather[width](&s, a + k, z, slot)
        s = s + u + d * at.e
        if damp != 0:
            slack = claim_slot(&cycle, slot_of, column_of, task.A.n + i) * lanes
            u.load(U + (task.A.n + i) * lanes)
            d.load(D + (task.A.n + i) * lanes)
            other.load(z + slack)
            s = s + (other + u + d * at.e) * damp

        weight = system.weights[i]
        other.load(rhs + i * lanes)
        s = s * weight - other
        squares = squares + s.times(s)
        u = s * weight
        d = u * ((at.gamma - 1) / at.c)
        if index is Dense:
            subtract[width, Dense](&u, a, cols, count, z, False)
            subtract[width, Dense](&d, a, cols, count, w, False)
        else:
            for k in range(count):
                slot = slots[k]
                scatter[width](&u, a + k, z, slot)
                scatter[width](&d, a + k, w, slot)
        if damp != 0:
            other.load(z + slack)
            (other - u * damp).store(z + slack)
            other.load(w + slack)
            (other - d * damp).store(w + slack)

        entries += count
        cycle.steps += 1
        if cycle.steps >= job.cycle_length:
            updated += job.base.length + cycle.filled
            flush[width](job, task, &at, &cycle, _width)

    job.base.schedules[task.group] = at
    job.cycles[task.group] = cycle
    squares.tally(system.squares + task.group * lanes)
    system.visited[2 * task.group] += entries
    system.visited[2 * task.group + 1] += updated
