"""Steps: the pieces of an iteration, bound to their arrays once and then run without the GIL."""

from libc.math cimport INFINITY

from .arrays cimport Batch, Workspace

from enum import IntEnum

Termination = IntEnum(
    "Termination",
    {"RUNNING": RUNNING, "ROUNDING": ROUNDING, "ORTHOGONAL": ORTHOGONAL, "DIVERGED": DIVERGED},
    module=__name__,
)


cdef class Estimates(Workspace):
    """A method's own estimates for each column, and the thresholds at which a check is due."""

    def __init__(self, Batch batch not None):
        self.size = batch.groups * batch.lanes
        self.columns = <Estimate*>self.allocate(self.size, sizeof(Estimate))

    cdef Estimate* column(self, Py_ssize_t column) except NULL:
        if not 0 <= column < self.size:
            raise IndexError(column)
        return self.columns + column

    cdef bint is_due(self, Py_ssize_t column) noexcept nogil:
        cdef const Estimate* estimate = self.columns + column
        return estimate.watched and (
            estimate.termination != RUNNING
            or estimate.residual <= estimate.residual_threshold
            or estimate.gradient < estimate.gradient_threshold
        )

    def watch(self, Py_ssize_t column, double residual, double gradient):
        cdef Estimate* estimate = self.column(column)
        estimate.residual_threshold, estimate.gradient_threshold = residual, gradient
        estimate.watched = True

    def release(self, Py_ssize_t column):
        self.column(column).watched = False

    def reset(self, Py_ssize_t column, double residual):
        cdef Estimate* estimate = self.column(column)
        estimate.residual, estimate.gradient, estimate.termination = residual, INFINITY, RUNNING

    def read(self, Py_ssize_t column):
        cdef const Estimate* estimate = self.column(column)
        return estimate.residual, estimate.gradient, <int>estimate.termination

    def thresholds(self, Py_ssize_t column):
        cdef const Estimate* estimate = self.column(column)
        return estimate.residual_threshold, estimate.gradient_threshold

    def watched(self):
        return [column for column in range(self.size) if self.columns[column].watched]

    def due(self):
        return [column for column in range(self.size) if self.is_due(column)]

    def take_squared_residuals(self):
        """Each watched column's summed squared residuals since the last call."""
        sums = {column: self.columns[column].squared_residuals for column in self.watched()}
        for column in range(self.size):
            self.columns[column].squared_residuals = 0
        return sums


cdef class Step(Workspace):
    cdef int run(self) except -1 nogil:
        return 0

    def __call__(self):
        with nogil:
            self.run()

    def repeat(self, Py_ssize_t limit, Estimates estimates not None):
        """Run until a check is due, at most `limit` times; return the count."""
        cdef Py_ssize_t column, done = 0
        cdef bint due = False
        with nogil:
            while done < limit and not due:
                self.run()
                done += 1
                for column in range(estimates.size):
                    due |= estimates.is_due(column)
        return done


cdef class Call(Step):
    """A step written in Python."""

    cdef object function

    def __init__(self, function):
        self.function = function

    cdef int run(self) except -1 nogil:
        with gil:
            self.function()
        return 0


cdef class Chain(Step):
    cdef Step first, second

    def __init__(self, Step first not None, Step second not None):
        self.first, self.second = first, second

    cdef int run(self) except -1 nogil:
        self.first.run()
        return self.second.run()
