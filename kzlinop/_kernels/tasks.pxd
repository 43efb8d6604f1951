from .arrays cimport Batch
from .jobs cimport Update, Vectors
from .steps cimport Step


cdef class Tasks(Step):
    cdef readonly Batch batch
    cdef void perform(self, Py_ssize_t task) noexcept nogil
    cdef void perform_all(self, Py_ssize_t count) noexcept nogil


cdef class Updater(Tasks):
    cdef Update kind
    cdef Vectors u, v, w
    cdef Py_ssize_t start, stop
    cdef const double* a
    cdef const double* b
    cdef double* partial
    cdef void apply(self, Py_ssize_t start, Py_ssize_t stop, double* sums) noexcept nogil
    cdef void measure(
        self, Vectors u, Py_ssize_t start, Py_ssize_t stop, double* sums
    ) noexcept nogil
    cdef void add(
        self, Vectors u, const double* a, Vectors v, Py_ssize_t start, Py_ssize_t stop,
        double* sums,
    ) noexcept nogil
    cdef void turn(
        self, Vectors u, const double* a, Vectors v, Vectors w, const double* b, Py_ssize_t stop,
        bint copy,
    ) noexcept nogil
