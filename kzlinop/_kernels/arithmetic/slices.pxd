# A product with a matrix in sliced ELLPACK form (Kreutzer et al.): the rows of a slice have one
# length and their entries alternate, so each row has a lane of the vector registers.
#
#     q = A @ x
#     if t is given:  t += A.conj().T @ q

from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy

from ..jobs cimport CHECKED, SLICE_ROWS, DiagonalJob, SliceJob, Task, share
from .lanes cimport IS_REAL, IS_SINGLE, Slice, prefetch, scalar

cdef enum:
    FAR_BYTES = 4_000_000  # of values, from which prefetching repays its loads
    LEAD = 384  # entries that hide the latency of memory

ctypedef fused packed_index:
    uint16_t
    uint32_t


cdef inline void load_entries(
    Slice[scalar]* entries, const void* values, Py_ssize_t k, bint single
) noexcept nogil:
    if single:
        entries.load_single(<const float*>values + k)
    else:
        entries.load(<const scalar*>values + k)


cdef inline void multiply_slices_by(
    const SliceJob* shared_job, Task* task, const packed_index* columns
) noexcept nogil:
    cdef SliceJob job = shared_job[0]
    cdef const void* values = job.values
    cdef bint single = IS_REAL and not IS_SINGLE and job.single
    cdef Py_ssize_t itemsize = sizeof(float) if single else sizeof(scalar)
    cdef const scalar* x = <const scalar*>share(job.x, task)
    cdef scalar* q = <scalar*>share(job.q, task)
    cdef scalar* t = <scalar*>share(job.t, task)
    cdef Slice[scalar] total, entries, other
    cdef Py_ssize_t number, lane, start, stop, k = job.starts[task.first]
    cdef bint far = t == NULL and task.A.entries * itemsize > FAR_BYTES
    for number in range(task.first, task.stop):
        start, stop = k, job.starts[number + 1]
        total.clear()
        while k < stop:
            if CHECKED:
                for lane in range(SLICE_ROWS):
                    if k + lane >= task.A.entries or columns[k + lane] >= task.A.n:
                        task.fault = True
                        return
            if far:
                prefetch(values, (k + LEAD) * itemsize)
                prefetch(columns, (k + LEAD) * sizeof(packed_index))
            load_entries(&entries, values, k, single)
            other.collect(x, columns + k)
            total.add_product(entries, other)
            k += SLICE_ROWS
        total.distribute(q, job.rows + number * SLICE_ROWS)
        if t == NULL:
            continue
        total = total * -1
        k = start
        while k < stop:
            # This slice is in the cache by now, so memory is free to deliver the next.
            prefetch(values, (k + stop - start) * itemsize)
            prefetch(columns, (k + stop - start) * sizeof(packed_index))
            load_entries(&entries, values, k, single)
            other.clear()
            other.subtract_conjugate_product(entries, total)
            other.add_at(t, columns + k)
            k += SLICE_ROWS


cdef inline void multiply_slices(SliceJob* job, Task* task) noexcept nogil:
    if job.narrow:
        multiply_slices_by(job, task, <const uint16_t*>job.columns)
    else:
        multiply_slices_by(job, task, <const uint32_t*>job.columns)


cdef inline void multiply_diagonals(DiagonalJob* shared_job, Task* task) noexcept nogil:
    """`q = weight * A @ x`, where each slice is a few diagonals, so that x needs no gathering."""
    cdef DiagonalJob job = shared_job[0]
    cdef const scalar* values = <const scalar*>job.values
    cdef const scalar* x = <const scalar*>share(job.x, task)
    cdef scalar* q = <scalar*>share(job.q, task)
    cdef Slice[scalar] total, entries, other
    cdef scalar[SLICE_ROWS] last
    cdef uint32_t[SLICE_ROWS] columns
    cdef Py_ssize_t number, lane, k, stop, row, m = task.A.rows, n = task.A.n
    for number in range(task.first, task.stop):
        total.clear()
        k, stop = job.starts[number], job.starts[number + 1]
        while k < stop and 0 <= job.diagonals[k].first <= n - SLICE_ROWS:
            entries.load(values + <Py_ssize_t>job.diagonals[k].block * SLICE_ROWS)
            other.load(x + job.diagonals[k].first)
            total.add_product(entries, other)
            k += 1
        while k < stop:  # at an edge of the matrix, beyond which the lanes hold zeros
            for lane in range(SLICE_ROWS):
                columns[lane] = min(max(job.diagonals[k].first + lane, 0), n - 1)
            entries.load(values + <Py_ssize_t>job.diagonals[k].block * SLICE_ROWS)
            other.collect(x, <const uint32_t*>columns)
            total.add_product(entries, other)
            k += 1
        total, row = total * job.weight, number * SLICE_ROWS
        if row + SLICE_ROWS <= m:
            total.store(q + row)
        else:
            total.store(last)
            memcpy(q + row, last, (m - row) * sizeof(scalar))
