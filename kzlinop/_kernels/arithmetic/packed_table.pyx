"""Lists the loops over packed rows in a table, and picks each one's copy for a job."""

from cpython.pycapsule cimport PyCapsule_New

from ..packed_jobs cimport Format, PackedTable, PackJob, Part, StepJob, Trays
from .chunks cimport DoubleNarrow, DoubleWide, SingleNarrow, SingleWide, chunk
from .lanes cimport One, Two, flattened
from .packed_steps cimport sweep_rows, sweep_short_rows, take_turn
from .packing cimport pack_rows

# The arguments of each function of the table.
cdef struct Packing:
    const PackJob* job
    Py_ssize_t first
    Py_ssize_t stop
    const Trays* trays

cdef struct Sweeping:
    const StepJob* job
    Part* part

cdef struct Turn:
    const StepJob* job
    Part* part
    Py_ssize_t number
    const double* whole
    double* dots

ctypedef fused call:
    Packing
    Sweeping
    Turn


cdef inline void with_chunks(call* c, chunk* chunks) noexcept nogil:
    # Constant arguments make a lean copy of each loop for each use.
    if call is Packing:
        if c.job.parts == 1:
            pack_rows(c.job, c.first, c.stop, c.trays, chunks, False)
        else:
            pack_rows(c.job, c.first, c.stop, c.trays, chunks, True)
    elif call is Sweeping:
        if c.job.importance != NULL:
            sweep_rows(c.job, c.part, chunks, <Two*>NULL, False)
        elif c.job.bounded:
            sweep_rows(c.job, c.part, chunks, <One*>NULL, True)
        elif not c.job.format.short_rows:
            sweep_rows(c.job, c.part, chunks, <One*>NULL, False)
        elif c.job.damped:
            sweep_short_rows(c.job, c.part, chunks, True)
        else:
            sweep_short_rows(c.job, c.part, chunks, False)
    elif c.job.importance != NULL:
        take_turn(c.job, c.part, c.number, c.whole, c.dots, chunks, <Two*>NULL, False)
    elif c.job.bounded:
        take_turn(c.job, c.part, c.number, c.whole, c.dots, chunks, <One*>NULL, True)
    else:
        take_turn(c.job, c.part, c.number, c.whole, c.dots, chunks, <One*>NULL, False)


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
    const PackJob* job, Py_ssize_t first, Py_ssize_t stop, const Trays* trays
) noexcept nogil:
    cdef Packing arguments = Packing(job, first, stop, trays)
    dispatch(&arguments)


cdef void sweep(const StepJob* job, Part* part) noexcept nogil:
    cdef Sweeping arguments = Sweeping(job, part)
    dispatch(&arguments)


cdef void turn(
    const StepJob* job, Part* part, Py_ssize_t number, const double* whole_dots, double* dots
) noexcept nogil:
    cdef Turn arguments = Turn(job, part, number, whole_dots, dots)
    dispatch(&arguments)


cdef PackedTable table = PackedTable(pack, sweep, turn)

TABLE = PyCapsule_New(&table, "kzlinop.PackedTable", NULL)
