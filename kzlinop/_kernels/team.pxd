from libc.stdint cimport int64_t

from .steps cimport Step


cdef struct Progress:
    int64_t turns  # that the part has taken in this call
    double busy  # seconds that the thread of the same number has worked in this call


cdef class Team(Step):
    cdef readonly Py_ssize_t parts
    cdef readonly int threads
    cdef int playing
    cdef Py_ssize_t turns, message_length
    cdef readonly int64_t played  # turns of all earlier calls
    cdef readonly int64_t shared  # those that the last part took on a thread of the team
    cdef char* mail
    cdef int64_t* disbanded

    cdef int assemble(self, Py_ssize_t parts, int threads) except -1
    cdef void play(self, Py_ssize_t turns, Py_ssize_t message_length) noexcept nogil

    # For a subclass to override.
    cdef void take_turn(
        self, Py_ssize_t part, Py_ssize_t turn, const double* totals, double* message
    ) noexcept nogil
