# Copies CSR rows into chunks, with each row's entries sorted out by the part that owns them.

from libc.stdint cimport uint32_t

from ..packed_jobs cimport CHUNK, LINE, PackJob, Piece, Route, Trays
from .chunks cimport chunk, convert_eight


cdef inline void pack_rows(
    const PackJob* shared, Py_ssize_t first, Py_ssize_t stop, const Trays* own, chunk* chunks,
    bint split,
) noexcept nogil:
    # Each tray starts with a chunk of zero values, from which its padding is taken.
    cdef PackJob job = shared[0]
    cdef Trays trays = own[0]
    cdef Route route
    cdef double value, scale
    cdef uint32_t column
    cdef size_t i, k, j, part, room, start, end = 0, length, parts = job.parts if split else 1
    for i in range(first, stop):
        for part in range(parts):
            end = trays.ends[part] = part * trays.capacity + CHUNK
        scale = job.row_scales[i]
        for k in range(job.starts[i] - job.origin, job.starts[i + 1] - job.origin):
            j, value = <uint32_t>job.columns[k], job.values[k] * scale
            if job.column_scales != NULL:
                value *= job.column_scales[j]
            route = job.routes[j // LINE]
            if split:
                end = trays.ends[route.part]
                trays.ends[route.part] = end + 1
            trays.values[end], trays.columns[end] = value, route.start + j % LINE
            end += 1
        room = job.rooms[i]
        for part in range(parts):
            start = part * trays.capacity + CHUNK
            if split:
                end = trays.ends[part]
            # One shared column for all padding would make each step wait for the one before.
            column = trays.columns[start]
            for k in range(CHUNK):
                trays.columns[start - CHUNK + k] = column
            length = max(end - start, <size_t>1)
            job.pieces[part * job.m + i] = Piece(room, length)
            k = end - (length + CHUNK - 1) // CHUNK * CHUNK
            while k < end:
                convert_eight(chunks[room].values, trays.values + k)
                convert_eight(chunks[room].columns, trays.columns + k)
                k += CHUNK
                room += 1
