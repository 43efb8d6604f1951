# Copies CSR rows into chunks, with each row's entries sorted out by the part that owns them.

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from ..packed_jobs cimport CHUNK, LINE, WORD, PackJob, Piece
from .chunks cimport chunk


cdef inline void pack_rows(
    const PackJob* shared, Py_ssize_t first, Py_ssize_t stop, int64_t* cursors, chunk* chunks,
    bint split,
) noexcept nogil:
    cdef PackJob job = shared[0]
    cdef const double* values
    cdef const int32_t* columns
    cdef chunk* head
    cdef Piece* piece
    cdef double value, scale
    cdef size_t i, k, j, at = 0, room, part, length, count, parts = job.parts
    for i in range(first, stop):
        values = job.values + (job.starts[i] - job.origin)
        columns = job.columns + (job.starts[i] - job.origin)
        count, room, scale = job.starts[i + 1] - job.starts[i], job.rooms[i], job.row_scales[i]
        for part in range(parts):
            cursors[part] = 0 if split else count
        if split:
            for k in range(count):
                cursors[job.owners[<size_t>columns[k] // LINE]] += 1
        for part in range(parts):
            length = max(cursors[part], 1)
            job.pieces[part * job.m + i] = Piece(room * (sizeof(chunk) // WORD), length)
            memset(chunks + room, 0, sizeof(chunk))
            room += (length + CHUNK - 1) // CHUNK
            at = cursors[part] = room * CHUNK - length
        for k in range(count):
            j, value = columns[k], values[k] * scale
            if job.column_scales != NULL:
                value *= job.column_scales[j]
            if split:
                at = cursors[job.owners[j // LINE]]
                cursors[job.owners[j // LINE]] = at + 1
            chunks[at // CHUNK].values[at % CHUNK] = value
            chunks[at // CHUNK].columns[at % CHUNK] = job.places[j // LINE] + j % LINE
            at += 1
        # One shared column for all padding would make each step wait for the one before.
        for part in range(parts):
            piece = job.pieces + part * job.m + i
            head = <chunk*>(<char*>chunks + <size_t>piece.start * WORD)
            at = -<size_t>piece.length % CHUNK
            j = head.columns[at]
            for k in range(CHUNK):
                head.columns[k] = j if k < at else head.columns[k]
