from libc.stdint cimport int64_t

from .steps cimport Step


cdef struct Progress:
    int64_t sent  # turns
    int64_t received
    double busy  # seconds that the thread of the same number has worked in this call


cdef class Team(Step):
    cdef readonly Py_ssize_t parts
    cdef readonly int threads
    cdef int playing
    cdef Py_ssize_t turns, message_length
    cdef int64_t played  # turns of all earlier calls
    cdef char* mail
    cdef int64_t* disbanded

    cdef int assemble(self, Py_ssize_t parts, int threads) except -1
    cdef void play(self, Py_ssize_t turns, Py_ssize_t message_length) noexcept nogil

    # For a subclass to override.
    cdef void send(self, Py_ssize_t part, Py_ssize_t turn, double* message) noexcept nogil
    cdef void receive(self, Py_ssize_t part, Py_ssize_t turn, const double* totals) noexcept nogil

    cdef Progress* progress(self, Py_ssize_t part) noexcept nogil
    cdef int64_t* box(self, Py_ssize_t part, Py_ssize_t turn) noexcept nogil
    cdef bint gather(self, Py_ssize_t turn, double* totals, double* waited) noexcept nogil
    cdef void take_turns(self, Py_ssize_t thread) noexcept nogil
