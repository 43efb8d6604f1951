# Kaczmarz projections onto selected rows: the kernel of inequalities, outliers and greedy rows.
#
#     for rows in order, `sample` at a time:
#         s[i] = w[i] * (A[i] @ x) - rhs[i], or 0 if that is an inequality that holds
#         i = the row with the largest |s[i]| that is within reach
#         x -= relax * s[i] * w[i] * A[i].conj()
#
# Each right-hand side selects rows of its own, so there is one lane.

from ..jobs cimport SelectiveJob, Task, share
from .lanes cimport IS_REAL, Dense, One, Pack, index, prefetch, real, scalar
from .row cimport (
    block_row, dot, far_apart, following, lines_to_prefetch, locate, prefetch_rows, prefetch_span,
    row_at, subtract,
)


cdef inline void project(
    const SelectiveJob* job, Task* task, Py_ssize_t position, Pack[scalar, One] s, index* _index
) noexcept nogil:
    cdef scalar* x = <scalar*>share(job.x, task)
    cdef const scalar* lower = <const scalar*>share(job.lower, task)
    cdef const scalar* upper = <const scalar*>share(job.upper, task)
    cdef const scalar* a
    cdef const index* cols
    cdef Pack[scalar, One] value
    cdef Py_ssize_t j, k, i = row_at(task, position)
    cdef Py_ssize_t count = locate(task, block_row(task, position), &a, &cols)
    cdef bint one_sided = job.one_sided != NULL and job.one_sided[i]
    s = s * (job.system.weights[i] * (job.one_sided_relax if one_sided else job.relax))
    if job.system.damp != 0:
        value.load(x + task.A.n + i)
        (value - s * job.system.damp).store(x + task.A.n + i)
    subtract[One, index](&s, a, cols, count, x, False)
    if IS_REAL and lower != NULL:
        for k in range(count):
            j = k if index is Dense else <Py_ssize_t>cols[k]
            value.load(x + j)
            value.clip(lower + j, upper + j)
            value.store(x + j)
    job.system.visited[2 * task.group + 1] += count


cdef inline void sweep_selected(
    const SelectiveJob* job, Task* shared, index* _index
) noexcept nogil:
    cdef Task task = shared[0]  # a local copy stays in registers across the stores to x
    cdef Pack[scalar, One] s, other, farthest
    cdef const scalar* x = <const scalar*>share(job.x, &task)
    cdef const scalar* rhs = <const scalar*>share(job.system.rhs, &task)
    cdef const double* weights = job.system.weights
    cdef double reach = job.reach[task.group], square, largest = 0, squares = 0
    cdef real signed_distance
    cdef const scalar* a
    cdef const index* cols
    cdef Py_ssize_t i, count, later, position, chosen = 0, entries = 0, left = job.sample
    cdef Py_ssize_t lines = lines_to_prefetch(&task, sizeof(scalar))
    cdef bint far = far_apart(&task, sizeof(scalar))

    farthest.clear()
    for position in range(task.first, task.stop):
        if index is not Dense and far:
            later = prefetch_rows(&task, position, lines, _index)
            prefetch_span(&task, following(&task, position, _index), _index)
            prefetch(weights, later * sizeof(double))
            prefetch(rhs, later * sizeof(scalar))
        i = row_at(&task, position)
        count = locate(&task, block_row(&task, position), &a, &cols)
        entries += count
        dot[One, index](&s, a, cols, count, x, False)
        if job.system.damp != 0:
            other.load(x + task.A.n + i)
            s = s + other * job.system.damp
        other.load(rhs + i)
        s = s * weights[i] - other
        square = 0
        s.times(s).tally(&square)
        if IS_REAL and job.one_sided != NULL:
            s.store(<scalar*>&signed_distance)
            if job.one_sided[i] & (signed_distance < 0):
                square = 0
        if job.squared_distances != NULL:
            job.squared_distances[task.group * job.m + i] = square
        if not square > reach:  # so a NaN is counted, and ends the run
            squares += square
            if square > largest:
                largest, farthest, chosen = square, s, position
        left -= 1
        # The next block of rows may replace this one, so a sample ends with it.
        if left == 0 or position + 1 == task.stop:
            if largest > 0:
                project(job, &task, chosen, farthest, _index)
            largest, left = 0, job.sample

    job.system.squares[task.group] += squares
    job.system.visited[2 * task.group] += entries
    shared.fault = task.fault
