# The row kernels as Python objects. Each checks its arrays and fills in its job.

cdef class Scan(Kernel):
    """Checks a matrix, and writes its row norms to `norms` if that is given."""

    cdef ScanJob job

    def __init__(self, Batch batch not None, cnp.ndarray norms):
        self.prepare(batch)
        self.job.norms = <double*>self.hold_weights(norms)
        self.job.findings = <int64_t*>self.scratch(batch.parts, cnp.NPY_INT64)

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.job, task)

    cdef void end(self) noexcept nogil:
        cdef Py_ssize_t part
        cdef Block* A = &self.matrix.block
        for part in range(1, self.batch.parts):
            self.job.findings[0] = max(self.job.findings[0], self.job.findings[part])
        if self.job.norms != NULL and self.job.findings[0] == SOUND:
            if A.layout == CSR32:
                A.runs = mostly_runs(A, <const int32_t*>A.starts)
            elif A.layout == CSR64:
                A.runs = mostly_runs(A, <const int64_t*>A.starts)

    @property
    def finding(self):
        return ("sound", "unsorted", "bad index", "bad offset")[self.job.findings[0]]


cdef class Product(Kernel):
    """`q = W A x` (or `rhs` minus that) if x is given, then `t = (W A)^H q` if t is given."""

    cdef ProductJob job

    def __init__(
        self, Batch batch not None, weights, cnp.ndarray x, cnp.ndarray q not None,
        cnp.ndarray t, cnp.ndarray rhs=None,
    ):
        self.prepare(batch)
        if isinstance(weights, float):
            self.job.weight = weights
        else:
            self.job.weights = self.hold_weights(weights)
        self.job.x = self.hold(x, batch.n, False)
        self.job.q = self.hold(q, batch.m, x is not None)
        self.job.t = self.hold_output(t, batch.n, True)
        self.job.rhs = self.hold(rhs, batch.m, False)

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.job, task)


cdef class RowSteps(Kernel):
    """Steps on the equations `weights[i] * [A[i], damp * e_i] @ x = rhs[i]`."""

    cdef Gauge gauge
    cdef Equations system
    cdef Py_ssize_t unknowns
    cdef public double memory  # the gauge falls by no more than this factor in a pass

    cdef int set_system(
        self, Batch batch, cnp.ndarray weights, cnp.ndarray rhs, double damp, Gauge gauge
    ) except -1:
        self.prepare(batch)
        self.unknowns = batch.n + (batch.m if damp else 0)
        self.system.weights = self.hold_weights(weights)
        self.system.rhs = self.hold(rhs, batch.m, False)
        self.system.damp = damp
        self.gauge = gauge
        if gauge is not None:
            if batch.parts != 1 or gauge.size != batch.groups * batch.lanes:
                raise ValueError("the gauge does not fit the batch")
            self.system.energy = <double*>self.scratch(gauge.size, cnp.NPY_FLOAT64)
            self.system.visited = <double*>self.scratch(2 * batch.groups, cnp.NPY_FLOAT64)
        return 0

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return True  # an order may name a row many times

    cdef void begin(self) noexcept nogil:
        if self.system.energy != NULL:
            memset(self.system.energy, 0, self.gauge.size * sizeof(double))

    cdef void end(self) noexcept nogil:
        cdef Py_ssize_t column
        cdef Dial* dial
        if self.system.energy == NULL:
            return
        for column in range(self.gauge.size):
            dial = self.gauge.dials + column
            dial.energy += self.system.energy[column]
            dial.residual = max(sqrt(self.system.energy[column]), self.memory * dial.residual)
            # The right-hand side has a norm near 1.
            dial.ending = RUNNING if self.system.energy[column] < 1e16 else DIVERGED

    @property
    def visited(self):
        """Matrix entries read so far, and entries of other vectors updated, by one column."""
        if self.system.visited == NULL:
            raise ValueError("only a kernel with a gauge counts its work")
        return self.system.visited[0], self.system.visited[1]


cdef class Projections(RowSteps):
    """Kaczmarz steps that move `x`, and keep it between `lower` and `upper` if given."""

    cdef SweepJob job

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Gauge gauge not None, cnp.ndarray x not None, double relax,
        cnp.ndarray lower=None, cnp.ndarray upper=None,
    ):
        self.set_system(batch, weights, rhs, damp, gauge)
        self.job.system = self.system
        self.job.relax = relax
        self.job.x = self.hold(x, self.unknowns, True)
        if lower is not None and upper is not None:
            self.job.lower = self.hold(lower, batch.n, False)
            self.job.upper = self.hold(upper, batch.n, False)

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.job, task)


cdef class Sweep(RowSteps):
    """One Kaczmarz sweep by each part, with `weights` and `rhs` listed in the rows' order.

    A forward sweep writes its steps to `record`. It starts from zero, or from `start`, of
    which `x` must be a copy. A backward one starts from zero, and leaves the sum of the
    parts' vectors in `x`.
    """

    cdef SweepJob job

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs, double damp,
        cnp.ndarray x not None, double relax, cnp.ndarray start=None, cnp.ndarray record=None,
    ):
        self.set_system(batch, weights, rhs, damp, None)
        self.backward = record is None
        self.initial = self.hold(start, self.unknowns, False)
        self.job.system = self.system
        self.job.relax = relax
        self.job.by_position = True
        self.job.x = self.hold_output(x, self.unknowns, self.backward)
        self.job.record = self.hold(record, batch.m, True)

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return positions <= self.batch.m

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.job, task)


cdef class Accelerated(RowSteps):
    """The state that ARK and SARK share. It starts at x = v = 0."""

    cdef MomentumJob base
    cdef object U, D
    cdef double rows

    cdef int set_vectors(self, double rows, bint side_by_side) except -1:
        cdef Batch batch = self.batch
        cdef Py_ssize_t group, gap, size = self.unknowns, entry = batch.lanes * batch.itemsize
        self.rows = rows
        self.base.system = self.system
        self.base.length = self.unknowns
        self.base.schedules = <Schedule*>self.scratch(
            batch.groups * sizeof(Schedule), cnp.NPY_UINT8
        )
        if side_by_side:
            both = batch.zeros(2 * size)
            self.U, self.D = both[:, ::2], both[:, 1::2]
            self.base.U = self.hold(both, 2 * size, True)
        else:
            # Half a page apart, so that loads from D never look like stores to U.
            gap = size + ((2048 - size * entry) & 4095) // entry
            both = batch.zeros(gap + size)
            self.U, self.D = both[:, :size], both[:, gap:]
            self.base.U = self.base.D = self.hold(both, gap + size, True)
            self.base.D.data += gap * entry
        for group in range(batch.groups):
            self.base.schedules[group].c = 1
        self.follow_paper(0)
        return 0

    cdef void set_coefficients(
        self, double lam, double gamma, double alpha, double decay, bint settled
    ) noexcept:
        cdef Schedule* at
        cdef Py_ssize_t group
        for group in range(self.batch.groups):
            at = self.base.schedules + group
            at.m, at.lam, at.gamma, at.alpha = self.rows, lam, gamma, alpha
            at.decay, at.settled = decay, settled

    def follow_paper(self, double lam):
        """Use the paper's coefficients, from gamma = 0. Its first step sets x to v."""
        self.set_coefficients(lam, 0, 0, 0, False)

    def settle(self, double lam, double leverage=1):
        """Use the coefficients' limit for lam > 0, given a bound on the rows' leverage."""
        cdef double rate = min(sqrt(lam / leverage) / self.rows, 1)
        self.set_coefficients(
            lam, 1 / sqrt(lam * leverage), rate / (1 + rate), (1 - rate) / (1 + rate), True
        )

    def iterate(self):
        """x, with the damping's slack variables after it. Reading it changes nothing."""
        return self.U + self.base.schedules.e * self.D

    def restart(self, x):
        """Set both x and v."""
        cdef Py_ssize_t group
        self.U[...] = x
        self.D[...] = 0
        for group in range(self.batch.groups):
            self.base.schedules[group].c = 1
            self.base.schedules[group].e = 0


cdef class Momentum(Accelerated):
    """ARK steps. `rows` is the paper's m: the number of rows that are not zero."""

    cdef bint dense

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Gauge gauge not None, Py_ssize_t rows, bint dense,
    ):
        self.set_system(batch, weights, rhs, damp, gauge)
        self.dense = dense
        self.set_vectors(rows, batch.lanes == 1 and not dense)

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return self.dense == (matrix.block.layout == DENSE)

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.base, task)


cdef class CachedMomentum(Accelerated):
    """SARK steps, with a flush after every `cycle` of them."""

    cdef CachedJob job
    cdef object z, w, column_of

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Gauge gauge not None, Py_ssize_t rows, Py_ssize_t cycle,
    ):
        self.set_system(batch, weights, rhs, damp, gauge)
        self.set_vectors(rows, False)
        self.cost = self.unknowns
        self.z, self.w = batch.zeros(self.unknowns), batch.zeros(self.unknowns)
        self.job.base = self.base
        self.job.z = self.hold(self.z, self.unknowns, True)
        self.job.w = self.hold(self.w, self.unknowns, True)
        self.job.column_of = self.table(0)
        self.column_of = self.alive[len(self.alive) - 1]
        self.job.slot_of = self.table(-1)
        self.job.slots = self.table(0)
        self.job.cycles = <Cycle*>self.scratch(batch.groups * sizeof(Cycle), cnp.NPY_UINT8)
        self.job.cycle_length = cycle

    cdef Vectors table(self, int byte) except *:
        cdef Vectors view = Vectors(NULL, NULL, self.unknowns * sizeof(int64_t), 0)
        view.data = <char*>self.scratch(self.batch.groups * self.unknowns, cnp.NPY_INT64)
        memset(view.data, byte, self.batch.groups * view.group_bytes)
        return view

    cdef void work(self, Task* task) noexcept nogil:
        dispatch(&self.job, task)

    def iterate(self):
        x = Accelerated.iterate(self)
        filled = self.job.cycles.filled
        x[:, self.column_of[:filled]] += self.z[:, :filled]
        return x

    def restart(self, x):
        Accelerated.restart(self, x)
        self.z[...] = 0
        self.w[...] = 0
