"""Lists the loops over packed rows in a table, and picks each one's copy for a job."""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int64_t

from ..packed_jobs cimport Format, PackedTable, PackJob, Part, StepJob
from .chunks cimport DoubleNarrow, DoubleWide, SingleNarrow, SingleWide, chunk
from .lanes cimport One, Two, flattened
from .packed_steps cimport measure_batch, move_batch, sweep_rows
from .packing cimport pack_rows

# The arguments of each function of the table.
cdef struct Packing:
    const PackJob* job
    Py_ssize_t first
    Py_ssize_t stop
    int64_t* cursors

cdef struct Sweeping:
    const StepJob* job
    Part* part

cdef struct Measuring:
    const StepJob* job
    Part* part
    Py_ssize_t batch
    double* dots

cdef struct Moving:
    const StepJob* job
    Part* part
    Py_ssize_t batch
    const double* dots

ctypedef fused call:
    Packing
    Sweeping
    Measuring
    Moving


cdef inline void with_chunks(call* c, chunk* chunks) noexcept nogil:
    # Constant arguments make a lean copy of each loop for each use.
    if call is Packing:
        if c.job.parts == 1:
            pack_rows(c.job, c.first, c.stop, c.cursors, chunks, False)
        else:
            pack_rows(c.job, c.first, c.stop, c.cursors, chunks, True)
    elif call is Sweeping:
        if c.job.importance != NULL:
            sweep_rows(c.job, c.part, chunks, <Two*>NULL, False)
        elif c.job.bounded:
            sweep_rows(c.job, c.part, chunks, <One*>NULL, True)
        else:
            sweep_rows(c.job, c.part, chunks, <One*>NULL, False)
    elif call is Measuring:
        if c.job.importance != NULL:
            measure_batch(c.job, c.part, c.batch, c.dots, chunks, <Two*>NULL, False)
        elif c.job.bounded:
            measure_batch(c.job, c.part, c.batch, c.dots, chunks, <One*>NULL, True)
        else:
            measure_batch(c.job, c.part, c.batch, c.dots, chunks, <One*>NULL, False)
    elif c.job.importance != NULL:
        move_batch(c.job, c.part, c.batch, c.dots, chunks, <Two*>NULL)
    else:
        move_batch(c.job, c.part, c.batch, c.dots, chunks, <One*>NULL)


cdef inline void dispatch(call* c) noexcept nogil:
    cdef Format format = c.job.format
    if format.single and format.narrow:
        flattened(with_chunks[call, SingleNarrow], c, <SingleNarrow*>c.job.chunks)
    elif format.single:
        flattened(with_chunks[call, SingleWide], c, <SingleWide*>c.job.chunks)
    elif format.narrow:
        flattened(with_chunks[call, DoubleNarrow], c, <DoubleNarrow*>c.job.chunks)
    else:
        flattened(with_chunks[call, DoubleWide], c, <DoubleWide*>c.job.chunks)


cdef void pack(
    const PackJob* job, Py_ssize_t first, Py_ssize_t stop, int64_t* cursors
) noexcept nogil:
    cdef Packing arguments = Packing(job, first, stop, cursors)
    dispatch(&arguments)


cdef void sweep(const StepJob* job, Part* part) noexcept nogil:
    cdef Sweeping arguments = Sweeping(job, part)
    dispatch(&arguments)


cdef void measure(const StepJob* job, Part* part, Py_ssize_t batch, double* dots) noexcept nogil:
    cdef Measuring arguments = Measuring(job, part, batch, dots)
    dispatch(&arguments)


cdef void move(
    const StepJob* job, Part* part, Py_ssize_t batch, const double* dots
) noexcept nogil:
    cdef Moving arguments = Moving(job, part, batch, dots)
    dispatch(&arguments)


cdef PackedTable table = PackedTable(pack, sweep, measure, move)

TABLE = PyCapsule_New(&table, "kzlinop.PackedTable", NULL)
