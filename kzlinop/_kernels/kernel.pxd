cimport numpy as cnp

from .arrays cimport Batch, Matrix
from .jobs cimport ChunkJob, Scales, Table, Task, Vectors
from .tasks cimport Tasks, Updater


cdef class Kernel(Tasks):
    cdef Task plan
    cdef const Table* table  # the arithmetic for this matrix
    cdef Matrix matrix
    cdef cnp.ndarray order
    cdef Py_ssize_t* cuts
    cdef Py_ssize_t round, rounds
    cdef bint opens, closes, scaled, fault
    cdef readonly bint backward
    cdef double cost  # of a row step beyond its entries, in entries
    cdef list alive

    # An output with a copy for each further part. A pass starts them at zero, or if there
    # is an `initial`, at that, which the output itself must hold already.
    cdef Vectors output, initial
    cdef Py_ssize_t length
    cdef Updater adder
    cdef const double* ones

    cdef ChunkJob* chunks  # one for each task, if the matrix is scaled

    # For a subclass's constructor.
    cdef int prepare(self, Batch batch) except -1
    cdef Vectors hold(self, cnp.ndarray array, Py_ssize_t length, bint written) except *
    cdef double* hold_doubles(self, cnp.ndarray array, Py_ssize_t size, bint written) except? NULL
    cdef Vectors hold_output(self, cnp.ndarray array, Py_ssize_t length, bint summed) except *

    # For a subclass to override. Most need only `work`.
    cdef int set_scales(self, Scales scales) except -1
    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept
    cdef void begin(self) noexcept nogil
    cdef void visit(self, Task* task) noexcept nogil
    cdef void work(self, Task* task) noexcept nogil
    cdef void end(self) noexcept nogil
