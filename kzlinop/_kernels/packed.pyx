"""A copy of a real CSR matrix that is laid out for row steps.

Its columns are dealt out among parts, so that each thread can own a part of x. A part's entries
of a row lie together in whole chunks of eight, with the narrowest indices that reach.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from .arrays cimport CACHE_LINE, Batch, Matrix, Workspace, address, aligned
from .cores cimport share_out
from .jobs cimport CHECKED
from .packed_jobs cimport CHUNK, LINE, LONGEST_BATCH, PackedTable, Piece, Route, Trays

import numpy as np

cnp.import_array()

cdef enum:
    PAGE_LINES = 64  # lines of x that fall into different sets of the first-level cache
    ROUND = 1 << 21  # entries that are packed between two looks for Ctrl-C

CHUNK_ENTRIES = CHUNK
MOST_CHUNKS = (<int64_t>1 << 32) // LONGEST_BATCH  # that a `ChunkList` can name
MOST_COLUMNS = 1 << 30


cdef inline uint64_t scrambled(uint64_t k) noexcept:
    k = (k + 1) * 0x9E3779B97F4A7C15ULL
    return (k ^ (k >> 32)) * 0x9E3779B97F4A7C15ULL >> 40


def chunks_by_row(lengths, Py_ssize_t parts):
    """The most that rows of these lengths can need."""
    return np.maximum(lengths - 1, 0) // CHUNK + parts


cdef void pack_share(void* rows, Py_ssize_t k) noexcept nogil:
    cdef const Py_ssize_t* cuts = (<PackedRows>rows).cuts
    (<PackedRows>rows).table.pack(
        &(<PackedRows>rows).job, cuts[k], cuts[k + 1], (<PackedRows>rows).trays + k
    )


cdef class PackedRows(Workspace):
    """Of `diag(rows) @ A @ diag(columns)`, where the columns' scales may be None.

    The values are stored over `unit`, and with `single` they are rounded to single precision.
    With several `parts`, steps go in batches of that many rows, on up to that many `threads`.
    """

    def __init__(
        self, Batch doubles not None, table, Matrix A not None, cnp.ndarray rows not None,
        cnp.ndarray columns, *, double unit, bint single, Py_ssize_t parts, Py_ssize_t batch,
        int threads,
    ):
        values, indices, starts = A.arrays
        self.m, self.n, self.entries = A.block.rows, A.block.n, A.block.entries
        if (
            indices is None or values.dtype.kind != "f" or doubles.type_num != cnp.NPY_FLOAT64
            or min(parts, threads) < 1 or not 1 <= batch <= LONGEST_BATCH
            or self.n > MOST_COLUMNS
        ):
            raise ValueError("these rows cannot be packed so")
        self.parts, self.threads = parts, min(threads, parts)
        self.doubles, self.unit, self.single, self.batch = doubles, unit, single, batch
        self.table = <PackedTable*>PyCapsule_GetPointer(table, "kzlinop.PackedTable")
        self.lay_out_columns()

        starts = np.asarray(starts, np.int64)
        counts = chunks_by_row(np.diff(starts), parts)
        rooms = np.cumsum(counts) - counts
        self.longest = counts.max(initial=1)
        if (count := int(counts.sum())) > MOST_CHUNKS:
            raise ValueError("these rows are too many to pack")
        self.job.format.single, self.job.format.narrow = single, self.width <= 1 << 16
        self.job.format.short_rows = 2 * count < 3 * self.m
        self.nbytes = count * CHUNK * ((4 if single else 8) + (2 if self.job.format.narrow else 4))
        self.chunks = np.empty(self.nbytes + CACHE_LINE, np.uint8)
        self.pieces = np.empty((parts, self.m, 2), np.uint32)
        scales = rows / unit
        self.job.row_scales = <double*>address(scales, cnp.NPY_FLOAT64, self.m, False)
        self.job.column_scales = <double*>address(columns, cnp.NPY_FLOAT64, self.n, False)
        self.job.rooms = <int64_t*>address(rooms, cnp.NPY_INT64, self.m, False)
        self.job.chunks = <char*>aligned(cnp.PyArray_DATA(self.chunks))
        self.job.pieces = <Piece*>cnp.PyArray_DATA(self.pieces)
        self.job.m, self.job.parts = self.m, parts
        self.fill(values, indices, starts)

    cdef int lay_out_columns(self) except -1:
        """Deal out lines of x in turn, and rotate each page of them, both from random starts.

        Columns at any fixed stride, such as those down an image, then spread evenly over the
        parts and over the sets of the cache.
        """
        cdef Py_ssize_t line, turn, part, place, parts = self.parts
        cdef Py_ssize_t count = (self.n + LINE - 1) // LINE
        cdef Route* routes = <Route*>self.allocate(count, sizeof(Route))
        self.width = max((count + parts * PAGE_LINES - 1) // (parts * PAGE_LINES), 1) * PAGE_LINES
        self.width *= LINE
        self.lines = <int64_t*>self.allocate(parts * self.width // LINE, sizeof(int64_t))
        memset(self.lines, -1, parts * self.width // LINE * sizeof(int64_t))
        for line in range(count):
            turn = line // parts
            part = (line + scrambled(turn)) % parts
            place = turn - turn % PAGE_LINES + (turn + scrambled(turn // PAGE_LINES)) % PAGE_LINES
            routes[line] = Route(part, place * LINE)
            self.lines[part * self.width // LINE + place] = line
        self.job.routes = routes
        return 0

    cdef int fill(self, values, columns, cnp.ndarray starts) except -1:
        cdef Py_ssize_t part, first = 0, parts = self.parts
        cdef Py_ssize_t capacity = min(self.longest * CHUNK, self.width) + 2 * CHUNK
        self.job.starts = <int64_t*>address(starts, cnp.NPY_INT64, self.m + 1, False)
        self.cuts = <Py_ssize_t*>self.allocate(parts + 1, sizeof(Py_ssize_t))
        self.trays = <Trays*>self.allocate(parts, sizeof(Trays))
        for part in range(parts):
            self.trays[part] = Trays(
                <double*>self.allocate_apart(parts * capacity * sizeof(double)),
                <uint32_t*>self.allocate_apart(parts * capacity * sizeof(uint32_t)),
                <size_t*>self.allocate_apart(parts * sizeof(size_t)), capacity,
            )
        while first < self.m:
            origin = self.job.origin = self.job.starts[first]
            size = min(self.entries - origin, ROUND)
            cuts = np.searchsorted(starts, origin + size * np.arange(parts + 1) // parts, "right")
            for part in range(parts + 1):
                self.cuts[part] = min(cuts[part], self.m) if part else first
            first = self.cuts[parts]
            # Other types are converted a round at a time, which spares copies of the loop.
            some_values = np.asarray(values[origin : self.job.starts[first]], np.float64)
            some_columns = np.asarray(columns[origin : self.job.starts[first]], np.int32)
            if CHECKED and (some_columns.view(np.uint32) >= self.n).any():
                raise IndexError("bounds check: a kernel was given an index out of range")
            self.job.values = <double*>cnp.PyArray_DATA(some_values)
            self.job.columns = <int32_t*>cnp.PyArray_DATA(some_columns)
            with nogil:
                share_out(pack_share, <void*>self, parts, self.threads)
            PyErr_CheckSignals()
        return 0

    def owners(self):
        """The part of each column."""
        return np.array([self.job.routes[j // LINE].part for j in range(self.n)], np.intp)

    cdef void load(
        self, Py_ssize_t part, const double* whole, double* own, Py_ssize_t stride
    ) noexcept nogil:
        """Copy a part's columns from a vector of length n."""
        cdef const int64_t* lines = self.lines + part * self.width // LINE
        cdef Py_ssize_t k, place, start
        for place in range(self.width // LINE):
            start = lines[place] * LINE
            if stride == 1 and 0 <= start <= self.n - LINE:
                memcpy(own + place * LINE, whole + start, LINE * sizeof(double))
            elif start >= 0:
                for k in range(min(self.n - start, <Py_ssize_t>LINE)):
                    own[(place * LINE + k) * stride] = whole[start + k]

    cdef void store(
        self, Py_ssize_t part, double* whole, const double* own, Py_ssize_t stride
    ) noexcept nogil:
        cdef const int64_t* lines = self.lines + part * self.width // LINE
        cdef Py_ssize_t k, place, start
        for place in range(self.width // LINE):
            start = lines[place] * LINE
            if stride == 1 and 0 <= start <= self.n - LINE:
                memcpy(whole + start, own + place * LINE, LINE * sizeof(double))
            elif start >= 0:
                for k in range(min(self.n - start, <Py_ssize_t>LINE)):
                    whole[start + k] = own[(place * LINE + k) * stride]
