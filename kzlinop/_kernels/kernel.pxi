# What every pass over rows shares: which rows to visit, their split among threads,
# and staying interruptible.

cdef enum:
    # Entries between two looks for Ctrl-C: some ten milliseconds from memory.
    ROUND = 1 << 23


cdef class Kernel(Tasks):
    """A job for the rows of a matrix. `aim` says which rows; calling it does the work."""

    cdef Task plan
    cdef Matrix matrix
    cdef cnp.ndarray order, cut_store
    cdef Py_ssize_t* cuts
    cdef Py_ssize_t round, rounds
    cdef bint opens, closes, fault
    cdef readonly bint backward
    cdef double cost  # of a row step beyond its entries, in entries
    cdef list alive

    # An output with a copy for each further part. A pass starts them at zero, or if there
    # is an `initial`, at that, which the output itself must hold already.
    cdef Vectors output, initial
    cdef Py_ssize_t length
    cdef Updater adder
    cdef const double* ones

    cdef int prepare(self, Batch batch) except -1:
        self.batch = batch
        self.alive = []
        self.cut_store = new_zeros(batch.parts + 1, cnp.NPY_INTP)
        self.cuts = <Py_ssize_t*>cnp.PyArray_DATA(self.cut_store)
        return 0

    cdef Vectors hold(self, cnp.ndarray array, Py_ssize_t length, bint written) except *:
        self.alive.append(array)
        return self.batch.vectors(array, length, written)

    cdef void* scratch(self, Py_ssize_t size, int dtype) except NULL:
        array = new_zeros(max(size, 1), dtype)
        self.alive.append(array)
        return cnp.PyArray_DATA(array)

    cdef const double* hold_weights(self, cnp.ndarray weights) except? NULL:
        self.alive.append(weights)
        return <const double*>address(weights, cnp.NPY_FLOAT64, self.batch.m, False)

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
                ones = <double*>self.scratch(columns, cnp.NPY_FLOAT64)
                for k in range(columns):
                    ones[k] = 1
                self.ones = ones
        return self.output

    def aim(
        self, Matrix matrix not None, cnp.ndarray order, cuts,
        Py_ssize_t origin=-1, bint opens=True, bint closes=True,
    ):
        """Have part p visit the rows `order[cuts[p]:cuts[p + 1]]`.

        With an `origin`, `matrix` holds just the rows `order[origin:]`, as many as it has.
        A pass made of several such blocks `opens` with the first and `closes` with the last.
        """
        cdef Py_ssize_t part, parts = self.batch.parts, first = max(origin, 0)
        cdef Py_ssize_t stop = self.batch.m if order is None else cnp.PyArray_SIZE(order)
        cdef double entries = matrix.block.entries / <double>max(matrix.block.rows, 1)
        if (
            matrix.block.dtype != self.batch.type_num
            or matrix.block.n != self.batch.n
            or (origin < 0 and matrix.block.rows != self.batch.m)
            or not self.accepts(matrix, stop)
        ):
            raise ValueError("the matrix does not fit the kernel")
        if origin >= 0:
            stop = min(stop, origin + matrix.block.rows)
        for part in range(parts + 1):
            if not first <= cuts[part] <= stop:
                raise ValueError("the cuts do not fit the rows")
            self.cuts[part] = first = cuts[part]
        self.matrix, self.order, self.opens, self.closes = matrix, order, opens, closes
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
            (self.cuts[parts] - self.cuts[0]) * (entries + self.cost + 4)
            * self.batch.groups / parts / ROUND
        )
        return self

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return positions <= self.batch.m

    cdef void begin(self) noexcept nogil:
        pass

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
        self.work(&task)
        if task.fault:
            self.fault = True

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t turn, part
        cdef Vectors copy = self.output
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
