from .arrays cimport Workspace


cdef enum Reason:
    RUNNING  # no reason to stop
    ROUNDING  # the recurrence has nothing left but rounding error
    ORTHOGONAL  # the residual is orthogonal to the range of the matrix
    DIVERGED

cdef struct Estimate:
    double residual
    double gradient  # the norm of the normal equations' residual, relative to `residual`
    double squared_residuals  # summed since they were last taken
    double residual_threshold
    double gradient_threshold
    Reason termination
    bint watched


cdef class Estimates(Workspace):
    cdef Estimate* columns
    cdef Py_ssize_t size
    cdef Estimate* column(self, Py_ssize_t column) except NULL
    cdef bint is_due(self, Py_ssize_t column) noexcept nogil


cdef class Step(Workspace):
    cdef int run(self) except -1 nogil
