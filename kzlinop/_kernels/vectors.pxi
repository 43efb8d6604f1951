# Vector updates with a real coefficient for each column. A vector is read as plain
# reals, in which the columns repeat every 1, 2, 8 or 16, so one loop serves all types.

cdef enum Update:
    MEASURE  # sums += |u|**2
    ADD  # u += a * v;  sums += |u|**2
    TURN  # u += a * v;  v = w + b * v
    TURN_AND_COPY  # the same, and then w = v


cdef void update_reals(
    Update kind, floating* u, floating* v, floating* w, Py_ssize_t count,
    const double* a, const double* b, double* sums, int lanes, int period,
) noexcept nogil:
    cdef floating[16] a_pattern, b_pattern, squares
    cdef double[16] totals
    cdef Pack[floating, Sixteen] a_pack, b_pack, u_pack, v_pack, w_pack, total
    cdef Py_ssize_t stop, j, k = 0
    cdef int shift = period != lanes
    for j in range(16):
        a_pattern[j] = 0 if kind == MEASURE else a[(j & (period - 1)) >> shift]
        b_pattern[j] = b[(j & (period - 1)) >> shift] if kind >= TURN else 0
        totals[j] = 0
    a_pack.load(a_pattern)
    b_pack.load(b_pattern)
    while k + 16 <= count:
        # Short runs, because a long float32 sum stops growing.
        stop = min(k + 4096, count) - 15
        total.clear()
        if kind == MEASURE:
            while k < stop:
                u_pack.load(u + k)
                total = total + u_pack.times(u_pack)
                k += 16
        elif kind == ADD:
            while k < stop:
                u_pack.load(u + k)
                v_pack.load(v + k)
                u_pack = u_pack + v_pack.times(a_pack)
                u_pack.store(u + k)
                total = total + u_pack.times(u_pack)
                k += 16
        else:
            while k < stop:
                u_pack.load(u + k)
                v_pack.load(v + k)
                w_pack.load(w + k)
                (u_pack + v_pack.times(a_pack)).store(u + k)
                v_pack = w_pack + v_pack.times(b_pack)
                v_pack.store(v + k)
                if kind == TURN_AND_COPY:
                    v_pack.store(w + k)
                k += 16
        total.store(squares)
        for j in range(16):
            totals[j] += squares[j]
    for j in range(count - k):
        if kind != MEASURE:
            u[k + j] += a_pattern[j] * v[k + j]
        if kind >= TURN:
            v[k + j] = w[k + j] + b_pattern[j] * v[k + j]
        if kind == TURN_AND_COPY:
            w[k + j] = v[k + j]
        totals[j] += <double>u[k + j] * u[k + j]
    for j in range(16):
        sums[(j & (period - 1)) >> shift] += totals[j]


cdef class Updater(Tasks):
    """Runs an update over entries [start, stop) of every group, a slice to each part."""

    cdef Update kind
    cdef Vectors u, v, w
    cdef Py_ssize_t start, stop
    cdef const double* a
    cdef const double* b
    cdef cnp.ndarray store
    cdef double* partial

    def __init__(self, Batch batch not None):
        self.batch = batch
        self.store = new_zeros(batch.groups * batch.parts * 8, cnp.NPY_FLOAT64)
        self.partial = <double*>cnp.PyArray_DATA(self.store)

    cdef void perform(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t parts = self.batch.parts, group = task // parts, part = task % parts
        cdef int lanes = self.batch.lanes
        cdef int period = lanes * (self.batch.itemsize // self.batch.real_size)
        cdef Py_ssize_t first = self.start + (self.stop - self.start) * part // parts
        cdef Py_ssize_t last = self.start + (self.stop - self.start) * (part + 1) // parts
        cdef Py_ssize_t offset = group * self.u.group_bytes + first * lanes * self.batch.itemsize
        cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
        if self.batch.real_size == 8:
            update_reals[double](
                self.kind, <double*>(self.u.data + offset), <double*>(self.v.data + offset),
                <double*>(self.w.data + offset), (last - first) * period,
                self.a + group * lanes, self.b + group * lanes, sums, lanes, period,
            )
        else:
            update_reals[float](
                self.kind, <float*>(self.u.data + offset), <float*>(self.v.data + offset),
                <float*>(self.w.data + offset), (last - first) * period,
                self.a + group * lanes, self.b + group * lanes, sums, lanes, period,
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
