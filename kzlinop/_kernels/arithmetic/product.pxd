# Products with the weighted matrix W @ A and its adjoint, in one reading of A.
#
#     if x is given:  q = W @ (A @ x), or without t, rhs minus that
#     if t is given:  t += (W @ A).conj().T @ q

from ..jobs cimport ProductJob, Task, share
from .dense cimport out_of_cache
from .lanes cimport TUNED, Dense, One, Pack, Strip, index, prefetch, scalar, width
from .row cimport dot, gather, lean_loops, locate, scatter, subtract

cdef enum:
    # Short rows are prefetched four rows ahead. Longer ones would leave the cache before use.
    SHORT_ROW_BYTES = 8192
    LONG_ROW_LEAD_BYTES = 512


cdef inline void finish_row(
    Pack[scalar, width]* s, const ProductJob* job, Py_ssize_t i, const scalar* rhs, scalar* q,
    bint forward,
) noexcept nogil:
    """Turn the dot product s into q[i], and then into the multiple of row i to subtract."""
    cdef Pack[scalar, width] other
    cdef double w = job.weight if job.weights == NULL else job.weights[i]
    if forward:
        s[0] = s[0] * w
        if rhs != NULL:
            other.load(rhs + i * s.lanes())
            s[0] = other - s[0]
        s.store(q + i * s.lanes())
    else:
        s.load(q + i * s.lanes())
    s[0] = s[0] * -w


cdef inline void step_four(
    Pack[scalar, width]* s, Py_ssize_t n, const scalar* previous, scalar* t,
    const scalar* a, const scalar* x, bint adjoint, bint forward, Py_ssize_t ahead,
) noexcept nogil:
    # if adjoint:  t -= previous.reshape(4, n).conj().T @ s[:4]
    # if forward:  s[:4] = a.reshape(4, n) @ x
    cdef Strip[scalar, width] value, entries, c0, c1, c2, c3, s0, s1, s2, s3
    cdef Pack[scalar, width] rest
    cdef Py_ssize_t row, j, k = 0, span = value.columns(), lanes = s.lanes()
    c0.fill(s[0])
    c1.fill(s[1])
    c2.fill(s[2])
    c3.fill(s[3])
    s0.clear()
    s1 = s2 = s3 = s0
    while k + span <= n:
        if ahead and k * sizeof(scalar) % 64 == 0:
            prefetch(a, (k + ahead) * sizeof(scalar))
            prefetch(a, (k + ahead + n) * sizeof(scalar))
            prefetch(a, (k + ahead + 2 * n) * sizeof(scalar))
            prefetch(a, (k + ahead + 3 * n) * sizeof(scalar))
        if forward:
            value.load(x + k * lanes)
            entries.spread(a + k)
            s0.add_product(entries, value)
            entries.spread(a + n + k)
            s1.add_product(entries, value)
            entries.spread(a + 2 * n + k)
            s2.add_product(entries, value)
            entries.spread(a + 3 * n + k)
            s3.add_product(entries, value)
        if adjoint:
            value.load(t + k * lanes)
            entries.spread(previous + k)
            value.subtract_conjugate_product(entries, c0)
            entries.spread(previous + n + k)
            value.subtract_conjugate_product(entries, c1)
            entries.spread(previous + 2 * n + k)
            value.subtract_conjugate_product(entries, c2)
            entries.spread(previous + 3 * n + k)
            value.subtract_conjugate_product(entries, c3)
            value.store(t + k * lanes)
        k += span
    for row in range(4):
        rest.clear()
        for j in range(k, n):
            if adjoint:
                scatter[width](s + row, previous + row * n + j, t, j)
            if forward:
                gather[width](&rest, a + row * n + j, x, j)
        s[row] = rest
    s[0] = s[0] + s0.total()
    s[1] = s[1] + s1.total()
    s[2] = s[2] + s2.total()
    s[3] = s[3] + s3.total()


cdef inline Py_ssize_t multiply_fours(
    const ProductJob* job, Task* task, width* _width
) noexcept nogil:
    """Dense rows, four at a time. Returns the first row that is left over."""
    cdef Pack[scalar, width] s[4]
    cdef const scalar* x = <const scalar*>share(job.x, task)
    cdef const scalar* rhs = <const scalar*>share(job.rhs, task)
    cdef scalar* q = <scalar*>share(job.q, task)
    cdef scalar* t = <scalar*>share(job.t, task)
    cdef const scalar* a
    cdef const Dense* cols
    cdef Py_ssize_t row, n = task.A.n, i = task.first, ahead = 0
    # The update of t shares the next four rows' loop, where registers allow.
    cdef bint fused = width is One and x != NULL and t != NULL
    if out_of_cache(task, sizeof(scalar)):
        ahead = LONG_ROW_LEAD_BYTES // sizeof(scalar)
        if n * sizeof(scalar) < SHORT_ROW_BYTES:
            ahead = 4 * n
    for row in range(4):
        s[row].clear()
    while i + 4 <= task.stop:
        locate(task, i + 3 - max(task.origin, 0), &a, &cols)
        if task.fault:
            return task.stop
        a -= 3 * n
        if fused and i > task.first:
            step_four[width](s, n, a - 4 * n, t, a, x, True, True, ahead)
        elif x != NULL:
            step_four[width](s, n, a, t, a, x, False, True, ahead)
        for row in range(4):
            finish_row[width](s + row, job, i + row, rhs, q, x != NULL)
        i += 4
        if t != NULL and not (fused and i + 4 <= task.stop):
            step_four[width](s, n, a, t, a, x, True, False, ahead if x == NULL else 0)
    return i


cdef inline void multiply_rows(
    const ProductJob* shared_job, Task* shared, index* _index, width* _width,
    bint forward, bint adjoint, bint weighted,
) noexcept nogil:
    cdef Task task = shared[0]
    cdef ProductJob job = shared_job[0]
    cdef Pack[scalar, width] s
    cdef const scalar* x = <const scalar*>share(job.x, &task)
    cdef const scalar* rhs = <const scalar*>share(job.rhs, &task)
    cdef scalar* q = <scalar*>share(job.q, &task)
    cdef scalar* t = <scalar*>share(job.t, &task)
    cdef const scalar* a
    cdef const index* cols
    cdef Py_ssize_t count, i = task.first, origin = max(task.origin, 0)

    if adjoint:
        rhs = NULL
    if not weighted:
        job.weights = NULL
    s.clear()
    if index is Dense:
        if TUNED:
            i = multiply_fours(&job, &task, _width)
    while i < task.stop:
        count = locate(&task, i - origin, &a, &cols)
        if forward:
            dot[width, index](&s, a, cols, count, x, task.A.runs)
        finish_row[width](&s, &job, i, rhs, q, forward)
        if adjoint:
            subtract[width, index](&s, a, cols, count, t, task.A.runs)
        i += 1
    shared.fault = task.fault


cdef inline void multiply(
    const ProductJob* job, Task* task, index* _index, width* _width
) noexcept nogil:
    # As in `sweep`, constant arguments make a lean copy of the loop for each common use.
    cdef bint forward = job.x.data != NULL, adjoint = job.t.data != NULL
    if lean_loops(_index, _width):
        if job.weights == NULL:
            if forward and adjoint:
                multiply_rows(job, task, _index, _width, True, True, False)
            elif forward:
                multiply_rows(job, task, _index, _width, True, False, False)
            else:
                multiply_rows(job, task, _index, _width, False, adjoint, False)
            return
    multiply_rows(job, task, _index, _width, forward, adjoint, True)
