# Kaczmarz projections (Algorithm 1): the kernel of rk, and both halves of cgmn.
#
#     for i in order:
#         s = relax * (w[i] * (A[i] @ x) - rhs[i])
#         x -= s * w[i] * A[i].conj()

from ..jobs cimport SweepJob, Task, share
from .dense cimport Pair, correct_second, finish_pairs, start_pair
from .lanes cimport IS_REAL, TUNED, Dense, One, Pack, index, prefetch, scalar, width
from .row cimport (
    MOST_KEPT, Span, block_row, dot, dot_and_keep, far_apart, following, gather, lean_loops,
    lines_to_prefetch, locate, prefetch_rows, prefetch_span, row_at, scatter,
    subtract_and_prefetch, subtract_from_kept,
)


cdef inline void gather_clipped(
    Pack[scalar, width]* total, const scalar* a, const index* cols, Py_ssize_t k, const scalar* x,
    const scalar* lower, const scalar* upper, Py_ssize_t spacing,
) noexcept nogil:
    cdef Pack[scalar, width] value, entry
    cdef Py_ssize_t j = (k if index is Dense else <Py_ssize_t>cols[k]) * value.lanes()
    value.load(x + j)
    value.clip(lower + j * spacing, upper + j * spacing)
    entry.spread(a + k)
    total.add_product(entry, value)


cdef inline void dot_clipped(
    Pack[scalar, width]* out, const scalar* a, const index* cols, Py_ssize_t count,
    const scalar* x, const scalar* lower, const scalar* upper, Py_ssize_t spacing,
) noexcept nogil:
    # out = a @ clip(x)[cols], where a spacing of 0 gives all unknowns the first one's bounds
    cdef Pack[scalar, width] even, odd
    cdef Py_ssize_t k = 0
    even.clear()
    odd.clear()
    while k + 2 <= count:
        gather_clipped[width, index](&even, a, cols, k, x, lower, upper, spacing)
        gather_clipped[width, index](&odd, a, cols, k + 1, x, lower, upper, spacing)
        k += 2
    if k < count:
        gather_clipped[width, index](&even, a, cols, k, x, lower, upper, spacing)
    out[0] = even + odd


cdef inline void clip_one(
    Pack[scalar, width]* step, const scalar* a, const index* cols, Py_ssize_t k, scalar* x,
    const scalar* lower, const scalar* upper,
) noexcept nogil:
    cdef Pack[scalar, width] value, entry
    cdef Py_ssize_t j = (k if index is Dense else <Py_ssize_t>cols[k]) * value.lanes()
    value.load(x + j)
    entry.spread(a + k)
    value.subtract_conjugate_product(entry, step[0])
    value.clip(lower, upper)
    value.store(x + j)


cdef inline void subtract_and_clip(
    Pack[scalar, width]* step, const scalar* a, const index* cols, Py_ssize_t count, scalar* x,
    const scalar* lower, const scalar* upper,
) noexcept nogil:
    cdef Py_ssize_t k, j
    for k in range(count):
        j = (k if index is Dense else <Py_ssize_t>cols[k]) * step.lanes()
        clip_one[width, index](step, a, cols, k, x, lower + j, upper + j)


cdef inline void subtract_and_clip_alike(
    Pack[scalar, width]* step, const scalar* a, const index* cols, Py_ssize_t count, scalar* x,
    const scalar* lower, const scalar* upper,
) noexcept nogil:
    # Every unknown has the first one's bounds, which stay in registers and out of x's cache.
    cdef Pack[scalar, width] low, high
    cdef const scalar* lowest = <const scalar*>&low
    cdef const scalar* highest = <const scalar*>&high
    cdef Py_ssize_t k = 0
    low.load(lower)
    high.load(upper)
    while k + 4 <= count:
        clip_one[width, index](step, a, cols, k, x, lowest, highest)
        clip_one[width, index](step, a, cols, k + 1, x, lowest, highest)
        clip_one[width, index](step, a, cols, k + 2, x, lowest, highest)
        clip_one[width, index](step, a, cols, k + 3, x, lowest, highest)
        k += 4
    while k < count:
        clip_one[width, index](step, a, cols, k, x, lowest, highest)
        k += 1


# A short row leaves no time to test options. So the loop below is inlined once for each
# common use, with a constant here that lets the compiler drop what that use never needs.
cdef enum Use:
    ANY
    KACZMARZ
    FORWARD
    BACKWARD


cdef inline void sweep_rows(
    const SweepJob* job, Task* shared, index* _index, width* _width,
    Use use, bint far,
) noexcept nogil:
    cdef Task task = shared[0]  # a local copy stays in registers across the stores to x
    cdef Pack[scalar, width] s, other, squares
    cdef Py_ssize_t lanes = s.lanes()
    cdef scalar* x = <scalar*>share(job.x, &task)
    cdef scalar* record = <scalar*>share(job.record, &task)
    cdef const scalar* rhs = <const scalar*>share(job.system.rhs, &task)
    cdef const double* weights = job.system.weights
    cdef double relax = job.relax, damp = job.system.damp if use == ANY else 0, w = 0
    cdef bint by_position = job.by_position if use == ANY else use != KACZMARZ
    cdef bint has_rhs = rhs != NULL if use == ANY else use != FORWARD
    cdef bint records = record != NULL if use == ANY else use == FORWARD
    cdef bint bounded = use == ANY and job.lower.data != NULL
    cdef bint clips_on_reading = IS_REAL and bounded and job.clips_on_reading
    cdef const scalar* lower = <const scalar*>share(job.lower, &task)
    cdef const scalar* upper = <const scalar*>share(job.upper, &task)
    cdef bint paired = index is Dense and TUNED and not bounded
    cdef Py_ssize_t k, rank = job.system.rank if use == ANY else 0
    cdef const scalar* coupling = NULL
    cdef Span ahead = Span(0, 0)
    cdef scalar[MOST_KEPT] kept
    cdef Py_ssize_t front = 0
    cdef bint keeps = far and lean_loops(_index, _width) and not (bounded or task.A.runs)
    cdef Pair pair
    cdef Pack[scalar, width] pending[2]
    cdef scalar overlap
    cdef int half = 0
    cdef const scalar* a
    cdef const index* cols
    cdef Py_ssize_t i, count, later, entries = 0, position = task.first
    cdef Py_ssize_t lines = lines_to_prefetch(&task, sizeof(scalar))

    if use != ANY:
        task.origin = -1
        task.direction = -1 if use == BACKWARD else 1
    squares.clear()
    s.clear()
    pending[0] = pending[1] = s
    pair.rows[0] = pair.rows[1] = NULL
    while position != task.stop:
        if far:
            later = prefetch_rows(&task, position, lines, _index)
            ahead = following(&task, position, _index)
            if not by_position:
                prefetch(weights, later * sizeof(double))
                prefetch(rhs, later * lanes * sizeof(scalar))
                if damp != 0:
                    prefetch(x, (task.A.n + later) * lanes * sizeof(scalar))
                if rank:
                    prefetch(job.system.coupling, later * 2 * rank * sizeof(scalar))
        i = position if by_position else row_at(&task, position)
        count = locate(&task, block_row(&task, position), &a, &cols)
        if paired:
            if half == 0:
                start_pair[width](
                    &pair, &task, position, &overlap, pending, x, pending, x, False
                )
            else:
                correct_second[width](pending, &pair, count, &overlap, w, weights[i])
            s = pending[half]
        elif clips_on_reading:
            dot_clipped[width, index](&s, a, cols, count, x, lower, upper, not job.bounds_alike)
        else:
            if width is One and index is not Dense:
                front = 0
                if keeps and ahead.stop:
                    front = dot_and_keep[index](&other, a, cols, count, x, kept, &task, &ahead)
            dot[width, index](&s, a + front, cols + front, count - front, x, task.A.runs)
            if front:
                s = s + other
        w = weights[i]
        if damp != 0:
            other.load(x + (task.A.n + i) * lanes)
            s = s + other * damp
            coupling = <const scalar*>job.system.coupling + 2 * rank * i
            for k in range(rank):
                gather[width](&s, coupling + k, x, job.system.tail + k)
        if has_rhs:
            other.load(rhs + i * lanes)
            s = s * w - other
        else:
            s = s * w
        if records:
            (s * relax).store(record + i * lanes)
        if not by_position:
            squares = squares + s.times(s)
            entries += count
        s = s * (relax * w)
        if damp != 0:
            other.load(x + (task.A.n + i) * lanes)
            (other - s * damp).store(x + (task.A.n + i) * lanes)
            for k in range(rank):
                scatter[width](&s, coupling + rank + k, x, job.system.tail + k)
        if paired:
            pending[half] = s
            half ^= 1
        elif bounded and not clips_on_reading:
            prefetch_span(&task, ahead, _index)
            if TUNED and IS_REAL and index is not Dense and job.bounds_alike:
                subtract_and_clip_alike[width, index](&s, a, cols, count, x, lower, upper)
            else:
                subtract_and_clip[width, index](&s, a, cols, count, x, lower, upper)
        else:
            if width is One and index is not Dense:
                if front:
                    subtract_from_kept[index](&s, a, cols, front, x, kept, &task, &ahead)
            subtract_and_prefetch[width, index](
                &s, a + front, cols + front, count - front, x, &task, ahead
            )
        position += task.direction
    if paired:
        finish_pairs[width](&pair, &task, pending, x)

    if not by_position:
        squares.tally(job.system.squares + task.group * lanes)
        job.system.visited[2 * task.group] += entries
    shared.fault = task.fault


cdef inline void sweep(
    const SweepJob* job, Task* task, index* _index, width* _width
) noexcept nogil:
    cdef bint far = far_apart(task, sizeof(scalar))
    if lean_loops(_index, _width):
        if task.origin >= 0 and job.by_position:
            # Only the offsets then need the row's number, so the block can pose as the matrix.
            task.A.starts = <const index*>task.A.starts - task.origin
            task.A.rows += task.origin
            task.order = NULL
            task.origin = -1
        if task.origin < 0 and job.system.damp == 0 and job.lower.data == NULL:
            if not job.by_position:
                sweep_rows(job, task, _index, _width, KACZMARZ, far)
                return
            if job.record.data == NULL:
                sweep_rows(job, task, _index, _width, BACKWARD, far)
                return
            if job.system.rhs.data == NULL:
                sweep_rows(job, task, _index, _width, FORWARD, far)
                return
    sweep_rows(job, task, _index, _width, ANY, far)
