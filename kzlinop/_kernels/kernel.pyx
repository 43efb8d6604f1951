"""What every pass over rows shares: which rows to visit, their split among threads, their
scaling, and staying interruptible."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .arrays cimport CACHE_LINE, Batch, Matrix, address, aligned
from .jobs cimport DENSE, ChunkJob, Scales, Task, Vectors, share
from .tasks cimport Tasks, Updater

cnp.import_array()

cdef enum:
    # Entries between two looks for Ctrl-C: some ten milliseconds from memory.
    ROUND = 1 << 23
    ROW_COST = 4  # of starting on a row, in entries
    # Scaled rows are written out in chunks that stay in the second-level cache...
    CHUNK_ENTRIES = 4096
    CHUNK_ROWS = 1024
    # ...but dense loops take several rows at once, so a chunk may grow to hold this many.
    DENSE_CHUNK_ROWS = 16
    DENSE_CHUNK_ENTRIES = 32768


cdef class Kernel(Tasks):
    """A job for the rows of a matrix. `aim` says which rows; calling it does the work."""

    cdef int prepare(self, Batch batch) except -1:
        self.batch = batch
        self.alive = []
        self.cuts = <Py_ssize_t*>self.allocate(batch.parts + 1, sizeof(Py_ssize_t))
        return 0

    cdef Vectors hold(self, cnp.ndarray array, Py_ssize_t length, bint written) except *:
        if array is not None:
            self.alive.append(array)
        return self.batch.vectors(array, length, written)

    cdef double* hold_doubles(self, cnp.ndarray array, Py_ssize_t size, bint written) except? NULL:
        if array is not None:
            self.alive.append(array)
        return <double*>address(array, cnp.NPY_FLOAT64, size, written)

    cdef Vectors hold_output(self, cnp.ndarray array, Py_ssize_t length, bint summed) except *:
        cdef Py_ssize_t k, columns = self.batch.groups * self.batch.lanes
        cdef double* ones
        self.output = self.hold(array, length, True)
        self.length = length
        if array is not None and self.batch.parts > 1:
            copies = self.batch.zeros(length * (self.batch.parts - 1))
            self.alive.append(copies)
            self.output.copies = <char*>cnp.PyArray_DATA(copies)
            if summed:
                self.adder = Updater(self.batch)
                ones = <double*>self.allocate(columns, sizeof(double))
                for k in range(columns):
                    ones[k] = 1
                self.ones = ones
        return self.output

    def scale(self, cnp.ndarray rows, cnp.ndarray columns):
        """Work on `diag(rows) @ A @ diag(columns)`, where None is the identity.

        Call it once at most, before `aim`, and do not change the arrays afterwards.
        """
        cdef Scales scales
        if rows is None and columns is None:
            return self
        if self.scaled or self.matrix is not None:
            raise ValueError("a kernel is scaled once, before it is aimed")
        scales.rows = self.hold_doubles(rows, self.batch.m, False)
        scales.columns = self.hold_doubles(columns, self.batch.n, False)
        self.set_scales(scales)
        self.scaled = True
        return self

    cdef int set_scales(self, Scales scales) except -1:
        """Arrange for `work` to be given chunks of scaled rows, as blocks with an origin."""
        cdef Py_ssize_t task, tasks = self.batch.groups * self.batch.parts, n = self.batch.n
        cdef Py_ssize_t entries = min(DENSE_CHUNK_ROWS * n, <Py_ssize_t>DENSE_CHUNK_ENTRIES)
        cdef ChunkJob* chunks = <ChunkJob*>self.allocate(tasks, sizeof(ChunkJob))
        cdef ChunkJob* chunk
        entries = max(entries, <Py_ssize_t>CHUNK_ENTRIES, n)
        for task in range(tasks):
            chunk = chunks + task
            chunk.scales, chunk.most_rows, chunk.most_entries = scales, CHUNK_ROWS, entries
            chunk.values = aligned(self.allocate(entries + CACHE_LINE, self.batch.itemsize))
            chunk.columns = self.allocate(entries, sizeof(int64_t))
            chunk.starts = self.allocate(CHUNK_ROWS + 1, sizeof(int64_t))
        self.chunks = chunks
        return 0

    def aim(
        self, Matrix matrix not None, cnp.ndarray order, cuts,
        Py_ssize_t origin=-1, bint opens=True, bint closes=True,
    ):
        """Have part p visit the rows `order[cuts[p]:cuts[p + 1]]`.

        With an `origin`, `matrix` holds just the rows `order[origin:]`, as many as it has.
        A pass made of several such blocks `opens` with the first and `closes` with the last.
        """
        cdef Py_ssize_t part, cut, parts = self.batch.parts, first = max(origin, 0)
        cdef Py_ssize_t stop = self.batch.m if order is None else cnp.PyArray_SIZE(order)
        cdef double entries = matrix.block.entries / <double>max(matrix.block.rows, 1)
        if (
            matrix.type_num != self.batch.type_num
            or matrix.block.n != self.batch.n
            or (origin < 0 and matrix.block.rows != self.batch.m)
            or not self.accepts(matrix, stop)
        ):
            raise ValueError("the matrix does not fit the kernel")
        if origin >= 0:
            stop = min(stop, origin + matrix.block.rows)
        for part in range(parts + 1):
            cut = cuts[part]
            if not first <= cut <= stop:
                raise ValueError("the cuts do not fit the rows")
            self.cuts[part] = first = cut
        self.matrix, self.order, self.opens, self.closes = matrix, order, opens, closes
        self.table = self.batch.dense_table if matrix.block.layout == DENSE else self.batch.table
        self.plan.A = matrix.block
        self.plan.order = NULL
        if order is not None:
            self.plan.order = <const Py_ssize_t*>address(
                order, cnp.NPY_INTP, cnp.PyArray_SIZE(order), False
            )
        self.plan.origin = origin
        self.plan.direction = -1 if self.backward else 1
        self.plan.lanes = self.batch.lanes
        self.rounds = 1 + <Py_ssize_t>(
            (self.cuts[parts] - self.cuts[0]) * (entries + self.cost + ROW_COST)
            * self.batch.groups / parts / ROUND
        )
        return self

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return positions <= self.batch.m

    cdef void begin(self) noexcept nogil:
        pass

    cdef void visit(self, Task* task) noexcept nogil:
        cdef ChunkJob chunk
        cdef Task scaled
        if self.chunks == NULL:
            self.work(task)
            return
        chunk = self.chunks[task.group * self.batch.parts + task.part]
        chunk.visit = &scaled
        while task.first != task.stop and not task.fault:
            self.table.scale_chunk(&chunk, task)
            if not task.fault:
                self.work(&scaled)
                task.fault = scaled.fault

    cdef void work(self, Task* task) noexcept nogil:
        pass

    cdef void end(self) noexcept nogil:
        pass

    cdef void perform(self, Py_ssize_t number) noexcept nogil:
        cdef Task task = self.plan
        task.group = number // self.batch.parts
        task.part = number % self.batch.parts
        cdef Py_ssize_t start = self.cuts[task.part], size = self.cuts[task.part + 1] - start
        if self.backward:
            start += size - 1
        task.first = start + task.direction * (size * self.round // self.rounds)
        task.stop = start + task.direction * (size * (self.round + 1) // self.rounds)
        if self.opens and self.round == 0 and self.output.data != NULL:
            if self.initial.data == NULL:
                memset(share(self.output, &task), 0, self.output.group_bytes)
            elif task.part:
                memcpy(
                    share(self.output, &task), share(self.initial, &task), self.output.group_bytes
                )
        self.visit(&task)
        if task.fault:
            self.fault = True

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t turn, part
        cdef Vectors copy = self.output
        if self.rounds == 0:
            with gil:
                raise ValueError("a kernel must be aimed before it runs")
        if self.opens:
            self.begin()
        for turn in range(self.rounds):
            if turn:
                with gil:
                    PyErr_CheckSignals()
            self.round = turn
            self.perform_all(self.batch.groups * self.batch.parts)
        if self.fault:
            with gil:
                raise IndexError("bounds check: a kernel was given an index out of range")
        if self.closes:
            if self.ones != NULL:
                for part in range(self.batch.parts - 1):
                    copy.data = copy.copies + part * copy.part_bytes
                    self.adder.add(self.output, self.ones, copy, 0, self.length, NULL)
            self.end()
        return 0
