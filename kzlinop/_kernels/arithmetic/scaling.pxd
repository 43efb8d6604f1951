# Diagonal scaling. The rows of diag(rows) @ A @ diag(columns) are written out a chunk at a
# time, while they fit the cache, so that every other loop can read them as a plain matrix.
# The products are taken in double precision, and the scales are never multiplied together.

from ..jobs cimport ChunkJob, Task
from .lanes cimport Dense, Eight, Pack, Wide, index, integer, scalar
from .row cimport (
    block_row, far_apart, following, lines_to_prefetch, locate, prefetch_rows, prefetch_span,
    row_at,
)


cdef inline void scale_run(
    scalar* out, const scalar* a, Py_ssize_t count, const double* factors, double common
) noexcept nogil:
    # out = a * factors * common
    cdef Wide[scalar] value, other
    cdef Py_ssize_t k = 0, span = value.columns()
    while factors != NULL and k + 2 * span <= count:
        value.load(a + k)
        other.load(a + k + span)
        value.scale(factors + k)
        other.scale(factors + k + span)
        (value * common).store(out + k)
        (other * common).store(out + k + span)
        k += 2 * span
    while factors == NULL and k + span <= count:
        value.load(a + k)
        (value * common).store(out + k)
        k += span
    while k < count:
        value.scale_one(out + k, a + k, 1 if factors == NULL else factors[k], common)
        k += 1


cdef inline void scale_sparse(
    scalar* out, integer* out_cols, const scalar* a, const integer* cols, Py_ssize_t count,
    const double* factors, double common,
) noexcept nogil:
    cdef Wide[scalar] value
    cdef Py_ssize_t j, k = 0
    while k + value.columns() <= count:
        value.load(a + k)
        if factors != NULL:
            value.scale_at(factors, cols + k)
        (value * common).store(out + k)
        if out_cols != NULL:
            value.copy_columns(out_cols + k, cols + k)
        k += value.columns()
    for j in range(k, count):
        value.scale_one(out + j, a + j, 1 if factors == NULL else factors[cols[j]], common)
        if out_cols != NULL:
            out_cols[j] = cols[j]


cdef inline void scale_neighbours(const ChunkJob* job, Task* task, integer* _index) noexcept nogil:
    """Scale the columns of rows that lie together, as one run. They keep A's own indices."""
    cdef const integer* starts = <const integer*>task.A.starts
    cdef Py_ssize_t step = task.direction, left = (task.stop - task.first) * step
    # Each row lies between two offsets. These are the chunk's outer ones.
    cdef Py_ssize_t near = block_row(task, task.first) + (step < 0), rows = 0, first, count
    while rows < left and (
        (starts[near + (rows + 1) * step] - starts[near]) * step <= job.most_entries
    ):
        rows += 1
    first = starts[min(near, near + rows * step)]
    count = (starts[near + rows * step] - starts[near]) * step
    scale_sparse(
        <scalar*>job.values, <integer*>NULL, <const scalar*>task.A.values + first,
        <const integer*>task.A.columns + first, count, job.scales.columns, 1,
    )
    job.visit[0] = task[0]
    job.visit.A.values = <const scalar*>job.values - first
    task.first = job.visit.stop = task.first + rows * step
    task.fault = rows == 0


cdef inline void scale_rows(const ChunkJob* job, Task* shared, index* _index) noexcept nogil:
    cdef Task task = shared[0]
    cdef scalar* values = <scalar*>job.values
    cdef index* columns = <index*>job.columns
    cdef index* starts = <index*>job.starts
    cdef const double* by_row = job.scales.rows
    cdef const double* by_column = job.scales.columns
    cdef const scalar* a
    cdef const index* cols
    cdef bint forward = task.direction > 0, far = far_apart(&task, sizeof(scalar))
    cdef Py_ssize_t lines = lines_to_prefetch(&task, sizeof(scalar))
    cdef Py_ssize_t limit = min((task.stop - task.first) * task.direction, job.most_rows)
    cdef Py_ssize_t count, place, rows = 0, used = 0, room = job.most_entries
    cdef Py_ssize_t position = task.first
    cdef double common
    # A backward task fills the chunk from its end, which keeps the rows in order of position.
    if index is not Dense:
        starts += 0 if forward else limit
        starts[0] = 0 if forward else room
    while rows < limit:
        if far:
            prefetch_rows(&task, position, lines, _index)
            prefetch_span(&task, following(&task, position, _index), _index)
        count = locate(&task, block_row(&task, position), &a, &cols)
        if used + count > room:
            break
        place = used if forward else room - used - count
        common = 1 if by_row == NULL else by_row[row_at(&task, position)]
        if index is Dense:
            scale_run(values + place, a, count, by_column, common)
        else:
            scale_sparse(values + place, columns + place, a, cols, count, by_column, common)
            starts += task.direction
            starts[0] = place + count if forward else place
        used += count
        rows += 1
        position += task.direction

    shared.first = position
    shared.fault = task.fault or rows == 0  # only repeated columns make a row too long
    task.stop = position
    task.origin = task.first if forward else position + 1
    task.A.rows = rows
    if index is Dense:
        task.A.values = values if forward else values + room - used
        task.A.entries = used
    else:
        task.A.values = values
        task.A.columns = columns
        task.A.starts = starts - rows if forward else starts
        task.A.entries = room
    job.visit[0] = task


cdef inline void scale_chunk(const ChunkJob* job, Task* task, index* _index) noexcept nogil:
    """Move as many of the task's first rows as fit to `job.visit`."""
    if index is not Dense:
        if job.scales.rows == NULL and (task.order == NULL or task.origin >= 0):
            scale_neighbours(job, task, _index)
            return
    scale_rows(job, task, _index)


cdef inline void scale_vector(
    void* out, const double* factors, const void* v, Py_ssize_t length, int lanes
) noexcept nogil:
    # out = factors[:, None] * v
    cdef Pack[scalar, Eight] value
    cdef Py_ssize_t j
    if lanes == 1:
        scale_run(<scalar*>out, <const scalar*>v, length, factors, 1)
        return
    for j in range(length):
        value.load(<const scalar*>v + 8 * j)
        (value * factors[j]).store(<scalar*>out + 8 * j)
