"""Work that is split among threads."""

cimport cython
from libc.string cimport memcpy

from .arrays cimport Batch
from .cores cimport share_out
from .jobs cimport ADD, MEASURE, TURN, TURN_AND_COPY, Vectors
from .steps cimport Step


cdef void perform_one(void* tasks, Py_ssize_t task) noexcept nogil:
    (<Tasks>tasks).perform(task)


cdef class Tasks(Step):
    """A step made of tasks that may run at the same time."""

    cdef void perform(self, Py_ssize_t task) noexcept nogil:
        pass

    cdef void perform_all(self, Py_ssize_t count) noexcept nogil:
        share_out(perform_one, <void*>self, count, min(count, self.batch.threads))


@cython.final
cdef class Updater(Tasks):
    """Runs an update over entries [start, stop) of every group, a slice to each part."""

    def __init__(self, Batch batch not None):
        self.batch = batch
        self.partial = <double*>self.allocate(batch.groups * batch.parts * 8, sizeof(double))

    cdef void perform(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t parts = self.batch.parts, group = task // parts, part = task % parts
        cdef int lanes = self.batch.lanes
        cdef Py_ssize_t first = self.start + (self.stop - self.start) * part // parts
        cdef Py_ssize_t last = self.start + (self.stop - self.start) * (part + 1) // parts
        cdef Py_ssize_t offset = group * self.u.group_bytes + first * lanes * self.batch.itemsize
        cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
        self.batch.table.update(
            self.kind, self.u.data + offset, self.v.data + offset, self.w.data + offset,
            last - first, self.a + group * lanes, self.b + group * lanes, sums, lanes,
        )
        memcpy(self.partial + 8 * task, sums, sizeof(sums))

    cdef void apply(self, Py_ssize_t start, Py_ssize_t stop, double* sums) noexcept nogil:
        cdef Py_ssize_t task, lane, lanes = self.batch.lanes
        if start == stop:
            return
        self.start, self.stop = start, stop
        self.perform_all(self.batch.groups * self.batch.parts)
        if sums != NULL:
            for task in range(self.batch.groups * self.batch.parts):
                for lane in range(lanes):
                    sums[task // self.batch.parts * lanes + lane] += self.partial[8 * task + lane]

    cdef void measure(
        self, Vectors u, Py_ssize_t start, Py_ssize_t stop, double* sums
    ) noexcept nogil:
        self.kind, self.u, self.v, self.w, self.a, self.b = MEASURE, u, u, u, sums, sums
        self.apply(start, stop, sums)

    cdef void add(
        self, Vectors u, const double* a, Vectors v, Py_ssize_t start, Py_ssize_t stop,
        double* sums,
    ) noexcept nogil:
        self.kind, self.u, self.v, self.w, self.a, self.b = ADD, u, v, v, a, a
        self.apply(start, stop, sums)

    cdef void turn(
        self, Vectors u, const double* a, Vectors v, Vectors w, const double* b, Py_ssize_t stop,
        bint copy,
    ) noexcept nogil:
        self.kind = TURN_AND_COPY if copy else TURN
        self.u, self.v, self.w, self.a, self.b = u, v, w, a, b
        self.apply(0, stop, NULL)
