cimport numpy as cnp
from libc.stdint cimport int64_t

from .arrays cimport Batch, Workspace
from .packed_jobs cimport PackedTable, PackJob, Trays


cdef class PackedRows(Workspace):
    cdef readonly Batch doubles
    cdef readonly Py_ssize_t m, n, parts, width, batch, entries, nbytes
    cdef readonly int threads
    cdef readonly bint single
    cdef readonly double unit
    cdef Py_ssize_t longest  # row, in chunks
    cdef const PackedTable* table
    cdef PackJob job
    cdef object chunks, pieces
    cdef int64_t* lines  # by part and line of its x: the line of the caller's, or -1
    cdef Trays* trays  # for each part's thread
    cdef Py_ssize_t* cuts

    cdef int lay_out_columns(self) except -1
    cdef int fill(self, values, columns, cnp.ndarray starts) except -1
    cdef void load(
        self, Py_ssize_t part, const double* whole, double* own, Py_ssize_t stride
    ) noexcept nogil
    cdef void store(
        self, Py_ssize_t part, double* whole, const double* own, Py_ssize_t stride
    ) noexcept nogil
