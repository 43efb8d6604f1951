cimport numpy as cnp

from .jobs cimport Block, Table, Vectors


cdef enum:
    CACHE_LINE = 64


cdef inline void* aligned(void* start) noexcept:
    return <char*>start + (-<size_t>start & (CACHE_LINE - 1))


cdef void* address(cnp.ndarray array, int dtype, Py_ssize_t size, bint written) except? NULL
cdef cnp.ndarray new_zeros(Py_ssize_t size, int dtype)


cdef class Workspace:
    cdef void** blocks
    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL
    cdef void* allocate_apart(self, Py_ssize_t size) except NULL


cdef class Arithmetic:
    cdef readonly str name
    cdef const Table* tables[4]
    cdef const Table* dense_tables[4]


cdef class Matrix:
    cdef Block block
    cdef int type_num
    cdef readonly tuple arrays
    cdef void look_for_runs(self) noexcept nogil


cdef class Batch:
    cdef readonly Arithmetic arithmetic
    cdef readonly cnp.dtype dtype
    cdef readonly Py_ssize_t m, n, groups, parts
    cdef readonly int lanes, threads
    cdef const Table* table
    cdef const Table* dense_table
    cdef int type_num
    cdef Py_ssize_t itemsize, real_size
    cpdef cnp.ndarray zeros(self, Py_ssize_t length)
    cdef Vectors vectors(self, cnp.ndarray array, Py_ssize_t length, bint written) except *
    cdef void scale(
        self, Vectors out, const double* factors, Vectors v, Py_ssize_t length
    ) noexcept nogil
