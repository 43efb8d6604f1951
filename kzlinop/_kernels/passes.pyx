"""The row kernels as Python objects. Each checks its arrays and fills in its job."""

cimport numpy as cnp
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arrays cimport Batch, Matrix, address, new_zeros
from .formulas cimport Mixing, block_mixing, keeping_v, note_gap, note_pass, step_rate
from .jobs cimport (
    DENSE, MEASURE, MIX, SOUND, CachedJob, ColumnJob, Cycle, Equations, Importance, MomentumJob,
    ProductJob, Scales, ScanJob, Schedule, SelectiveJob, SweepJob, Task, Vectors,
)
from .kernel cimport Kernel
from .steps cimport Estimates

cnp.import_array()

cdef enum:
    PAGE = 4096  # a load waits for an earlier store whose address is the same within a page


cdef class Scan(Kernel):
    """Checks a matrix, and writes its row norms to `norms` if that is given."""

    cdef ScanJob job

    def __init__(self, Batch batch not None, cnp.ndarray norms):
        self.prepare(batch)
        self.job.norms = self.hold_doubles(norms, batch.m, True)
        self.job.findings = <int64_t*>self.allocate(batch.parts, sizeof(int64_t))

    cdef void visit(self, Task* task) noexcept nogil:
        cdef ScanJob structure = ScanJob(NULL, self.job.findings)
        if task.group:
            return
        if task.origin < 0:
            task.order = NULL
        if not self.scaled:
            self.table.scan(&self.job, task)
            return
        # Scaling follows the indices, so they are checked first.
        self.table.scan(&structure, task)
        if self.job.norms != NULL and self.job.findings[task.part] == SOUND:
            Kernel.visit(self, task)

    cdef void work(self, Task* task) noexcept nogil:
        cdef ScanJob norms = ScanJob(self.job.norms, NULL)
        self.table.scan(&norms, task)

    cdef void end(self) noexcept nogil:
        cdef Py_ssize_t part
        cdef bint whole = self.cuts[self.batch.parts] - self.cuts[0] == self.matrix.block.rows
        for part in range(1, self.batch.parts):
            self.job.findings[0] = max(self.job.findings[0], self.job.findings[part])
        if whole and self.job.norms != NULL and self.job.findings[0] == SOUND:
            self.matrix.look_for_runs()

    @property
    def finding(self):
        return ("sound", "unsorted", "bad index", "bad offset")[self.job.findings[0]]


cdef class ColumnSquares(Kernel):
    """Adds the squared norm of each column to `out`, in double precision.

    With `largest`, it raises `out` to the column's largest |real part| or |imaginary part|.
    """

    cdef ColumnJob job
    cdef double* copies  # of `out`, for each further part

    def __init__(self, Batch batch not None, cnp.ndarray out not None, bint largest=False):
        self.prepare(batch)
        self.job.totals = self.hold_doubles(out, batch.n, True)
        self.job.largest = largest
        self.copies = <double*>self.allocate((batch.parts - 1) * batch.n, sizeof(double))

    cdef int set_scales(self, Scales scales) except -1:
        self.job.scales = scales  # a chunk would round the entries to their own type
        return 0

    cdef void begin(self) noexcept nogil:
        memset(self.copies, 0, (self.batch.parts - 1) * self.batch.n * sizeof(double))

    cdef void work(self, Task* task) noexcept nogil:
        cdef ColumnJob job = self.job
        if task.part:
            job.totals = self.copies + (task.part - 1) * self.batch.n
        if task.group == 0:
            self.table.measure_columns(&job, task)

    cdef void end(self) noexcept nogil:
        cdef Py_ssize_t part, j, n = self.batch.n
        cdef double* totals = self.job.totals
        cdef double other
        for part in range(self.batch.parts - 1):
            for j in range(n):
                other = self.copies[part * n + j]
                totals[j] = max(totals[j], other) if self.job.largest else totals[j] + other


cdef class Product(Kernel):
    """`q = W A x` (or `rhs` minus that) if x is given, then `t = (W A)^H q` if t is given."""

    cdef ProductJob job
    cdef Vectors x  # the caller's; under column scales, the job reads a scaled copy
    cdef const double* column_scales

    def __init__(
        self, Batch batch not None, weights, cnp.ndarray x, cnp.ndarray q not None,
        cnp.ndarray t, cnp.ndarray rhs=None,
    ):
        self.prepare(batch)
        if isinstance(weights, float):
            self.job.weight = weights
        else:
            self.job.weights = self.hold_doubles(weights, batch.m, False)
        self.x = self.job.x = self.hold(x, batch.n, False)
        self.job.q = self.hold(q, batch.m, x is not None)
        self.job.t = self.hold_output(t, batch.n, True)
        self.job.rhs = self.hold(rhs, batch.m, False)

    cdef int set_scales(self, Scales scales) except -1:
        # Scaling the vectors costs O(m + n), where scaling the rows would cost a pass.
        cdef Py_ssize_t i
        cdef double* weights
        if scales.rows != NULL:
            weights = <double*>self.allocate(self.batch.m, sizeof(double))
            for i in range(self.batch.m):
                weights[i] = scales.rows[i] * (
                    self.job.weight if self.job.weights == NULL else self.job.weights[i]
                )
            self.job.weights = weights
        if scales.columns != NULL and self.x.data != NULL:
            self.job.x = self.hold(self.batch.zeros(self.batch.n), self.batch.n, True)
        self.column_scales = scales.columns
        return 0

    cdef void begin(self) noexcept nogil:
        if self.column_scales != NULL and self.x.data != NULL:
            self.batch.scale(self.job.x, self.column_scales, self.x, self.batch.n)

    cdef void work(self, Task* task) noexcept nogil:
        self.table.multiply(&self.job, task)

    cdef void end(self) noexcept nogil:
        if self.column_scales != NULL and self.job.t.data != NULL:
            self.batch.scale(self.job.t, self.column_scales, self.job.t, self.batch.n)


cdef class RowSteps(Kernel):
    """Steps on the equations `weights[i] * [A[i], damp * e_i] @ x = rhs[i]`."""

    cdef Estimates estimates
    cdef Equations system
    cdef Py_ssize_t unknowns
    cdef public double memory  # an estimate falls by no more than this factor in a pass
    cdef Vectors position  # x with the slack variables, or a point near it
    cdef int position_lanes
    cdef double gap_unit, gain

    cdef int set_system(
        self, Batch batch, cnp.ndarray weights, cnp.ndarray rhs, double damp, Estimates estimates
    ) except -1:
        self.prepare(batch)
        self.unknowns = batch.n + (batch.m if damp else 0)
        self.system.weights = self.hold_doubles(weights, batch.m, False)
        self.system.rhs = self.hold(rhs, batch.m, False)
        self.system.damp = damp
        self.estimates = estimates
        if estimates is not None:
            if batch.parts != 1 or estimates.size != batch.groups * batch.lanes:
                raise ValueError("the estimates do not fit the batch")
            self.system.squares = <double*>self.allocate(estimates.size, sizeof(double))
            self.system.visited = <double*>self.allocate(2 * batch.groups, sizeof(double))
        return 0

    cdef int set_coupling(self, cnp.ndarray coupling) except -1:
        """Of shape (m, 2, rank), as `Equations` describes it; or None."""
        cdef Py_ssize_t m = self.batch.m
        if coupling is None:
            return 0
        if self.system.damp == 0:
            raise ValueError("a coupling needs damping")
        self.alive.append(coupling)
        self.system.tail = self.unknowns
        self.system.rank = cnp.PyArray_SIZE(coupling) // (2 * m or 1)
        self.system.coupling = address(
            coupling, self.batch.type_num, 2 * m * self.system.rank, False
        )
        self.unknowns += self.system.rank
        return 0

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return True  # an order may name a row many times

    cdef void begin(self) noexcept nogil:
        if self.system.squares != NULL:
            memset(self.system.squares, 0, self.estimates.size * sizeof(double))

    cdef void end(self) noexcept nogil:
        cdef Py_ssize_t column
        if self.system.squares == NULL:
            return
        for column in range(self.estimates.size):
            note_pass(self.estimates.columns + column, self.system.squares[column], self.memory)
        if self.gain:
            self.estimate_fit()

    def follow_gap(self, double gap_unit, double gain):
        """With damping, estimate the damped residual, and in place of a gradient, the root of
        the duality gap over it.

        That root is `gap_unit` times the norm of the residuals that a pass meets. The least
        residual is `gain` times the norm of the solution, with its slack variables.
        """
        if self.position.data == NULL or self.system.damp == 0:
            raise ValueError("this kernel has no duality gap")
        self.gap_unit, self.gain = gap_unit, gain

    cdef void estimate_fit(self) noexcept nogil:
        cdef Py_ssize_t group, lane, lanes = self.batch.lanes
        cdef double[8] sizes
        cdef double gap
        cdef char* x
        for group in range(self.batch.groups):
            x = self.position.data + group * self.position.group_bytes
            memset(sizes, 0, sizeof(sizes))
            self.batch.table.update(
                MEASURE, x, x, x, self.batch.n + self.batch.m, NULL, NULL, sizes,
                self.position_lanes,
            )
            for lane in range(lanes):
                gap = self.gap_unit * sqrt(self.system.squares[group * lanes + lane])
                note_gap(
                    self.estimates.columns + group * lanes + lane, gap,
                    self.gain * sqrt(sizes[lane]),
                )

    @property
    def visited(self):
        """Matrix entries read so far, and entries of other vectors updated, by one column."""
        if self.system.visited == NULL:
            raise ValueError("only a kernel with estimates counts its work")
        return self.system.visited[0], self.system.visited[1]


cdef bint is_constant(array) except -1:
    return array.size and array.min() == array.max()


cdef class Projections(RowSteps):
    """Kaczmarz steps that move `x`, and keep it between `lower` and `upper` if given.

    With damping, `x` itself is left unclipped, and the iterate is its clipped value. That is
    coordinate descent on the dual of the bounded problem, so it tends to the bounded minimum.
    """

    cdef SweepJob job

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, cnp.ndarray x not None, double relax,
        cnp.ndarray lower=None, cnp.ndarray upper=None, *, cnp.ndarray coupling=None,
    ):
        self.set_system(batch, weights, rhs, damp, estimates)
        self.set_coupling(coupling)
        self.job.system = self.system
        self.job.relax = relax
        self.position = self.job.x = self.hold(x, self.unknowns, True)
        self.position_lanes = batch.lanes
        if lower is not None and upper is not None:
            self.job.lower = self.hold(lower, batch.n, False)
            self.job.upper = self.hold(upper, batch.n, False)
            self.job.bounds_alike = is_constant(lower) and is_constant(upper)
            self.job.clips_on_reading = damp != 0

    cdef void work(self, Task* task) noexcept nogil:
        self.table.sweep(&self.job, task)


cdef class SelectedProjections(RowSteps):
    """Kaczmarz steps onto the farthest of every `sample` rows, for a batch of single lanes.

    Rows whose squared distance exceeds their column's `reach` are skipped, as are the
    `one_sided` ones that hold. Each visit notes the row's entry of `squared_distances`.
    """

    cdef SelectiveJob job

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, cnp.ndarray x not None, double relax,
        cnp.ndarray lower=None, cnp.ndarray upper=None, *, Py_ssize_t sample,
        cnp.ndarray reach not None, cnp.ndarray squared_distances, cnp.ndarray one_sided,
        double one_sided_relax,
    ):
        if batch.lanes != 1 or sample < 1:
            raise ValueError("selection needs single lanes, and a sample of at least one row")
        self.set_system(batch, weights, rhs, damp, estimates)
        self.job.system = self.system
        self.job.relax, self.job.one_sided_relax = relax, one_sided_relax
        self.job.m, self.job.sample = batch.m, sample
        self.job.x = self.hold(x, self.unknowns, True)
        if lower is not None and upper is not None:
            self.job.lower = self.hold(lower, batch.n, False)
            self.job.upper = self.hold(upper, batch.n, False)
        self.job.reach = self.hold_doubles(reach, batch.groups, False)
        self.job.squared_distances = self.hold_doubles(
            squared_distances, batch.groups * batch.m, True
        )
        self.alive.append(one_sided)
        self.job.one_sided = <unsigned char*>address(one_sided, cnp.NPY_BOOL, batch.m, False)

    cdef void work(self, Task* task) noexcept nogil:
        self.table.sweep_selected(&self.job, task)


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
        self.table.sweep(&self.job, task)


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
        self.base.schedules = <Schedule*>self.allocate(batch.groups, sizeof(Schedule))
        if side_by_side:
            both = batch.zeros(2 * size)
            self.U, self.D = both[:, ::2], both[:, 1::2]
            self.base.U = self.hold(both, 2 * size, True)
        else:
            # Half a page apart, so that loads from D never look like stores to U.
            gap = size + ((PAGE // 2 - size * entry) & (PAGE - 1)) // entry
            both = batch.zeros(gap + size)
            self.U, self.D = both[:, :size], both[:, gap:]
            self.base.U = self.base.D = self.hold(both, gap + size, True)
            self.base.D.data += gap * entry
        self.position, self.position_lanes = self.base.U, 2 if side_by_side else batch.lanes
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
        cdef double rate = step_rate(lam, leverage, self.rows)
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
    """ARK steps. `rows` is the paper's m: the number of rows that are not zero.

    Under importance sampling, `importance[i]` holds row i's own gamma, and the factor on its
    residual in the estimates. It needs damping and `settle`, and may be changed between passes.
    """

    cdef bint dense

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, Py_ssize_t rows, bint dense, *,
        cnp.ndarray coupling=None, cnp.ndarray importance=None,
    ):
        self.set_system(batch, weights, rhs, damp, estimates)
        self.set_coupling(coupling)
        self.base.importance = <Importance*>self.hold_doubles(importance, 2 * batch.m, False)
        self.dense = dense
        self.set_vectors(rows, batch.lanes == 1 and not dense)

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return self.dense == (matrix.block.layout == DENSE)

    cdef void work(self, Task* task) noexcept nogil:
        self.table.accelerate(&self.base, task)


cdef class BlockMomentum(Projections):
    """ARK at its limiting coefficients, with x and v mixed only before every `block` steps.

    Between two mixings v - x = (gamma - 1) * (x - anchor) for a fixed anchor, so the steps are
    plain projections of x, and cost no more.
    """

    cdef readonly object x, anchor
    cdef Vectors anchors
    cdef Py_ssize_t block
    cdef double rows
    cdef Mixing mixing

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, Py_ssize_t rows, Py_ssize_t block, *,
        cnp.ndarray coupling=None,
    ):
        cdef Py_ssize_t unknowns = batch.n + (batch.m if damp else 0)
        if coupling is not None:
            unknowns += cnp.PyArray_SIZE(coupling) // (2 * batch.m or 1)
        self.x, self.anchor = batch.zeros(unknowns), batch.zeros(unknowns)
        Projections.__init__(
            self, batch, weights, rhs, damp, estimates, self.x, 1.0, coupling=coupling
        )
        self.anchors = self.hold(self.anchor, unknowns, True)
        self.rows, self.block = rows, max(block, 1)

    def settle(self, double lam, double leverage=1):
        """As for `Accelerated`."""
        cdef Mixing mixing = block_mixing(lam, leverage, self.rows, self.block)
        if mixing.push != self.mixing.push:
            for group in range(self.batch.groups):
                self.mix(group, keeping_v(self.mixing.push, mixing.push))
        self.mixing = mixing

    cdef void mix(self, Py_ssize_t group, Mixing mixing) noexcept nogil:
        cdef double[8] ahead, behind, unused
        cdef Py_ssize_t lane, offset = group * self.anchors.group_bytes
        for lane in range(8):
            ahead[lane], behind[lane], unused[lane] = mixing.ahead, mixing.behind, 0
        self.batch.table.update(
            MIX, self.job.x.data + offset, self.anchors.data + offset, NULL, self.unknowns,
            ahead, behind, unused, self.batch.lanes,
        )
        self.system.visited[2 * group + 1] += self.unknowns

    cdef void work(self, Task* task) noexcept nogil:
        cdef Py_ssize_t first = task.first, stop = task.stop
        while first < stop and not task.fault:
            if first % self.block == 0 and self.mixing.push:
                self.mix(task.group, self.mixing)
            task.first = first
            task.stop = first = min(first + self.block - first % self.block, stop)
            self.table.sweep(&self.job, task)

    def iterate(self):
        return self.x.copy()

    def restart(self, x):
        """Set both x and v."""
        self.x[...] = x
        self.anchor[...] = x


cdef class CachedMomentum(Accelerated):
    """SARK steps, with a flush after every `cycle` of them."""

    cdef CachedJob job
    cdef object z, w, column_of

    def __init__(
        self, Batch batch not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, Py_ssize_t rows, Py_ssize_t cycle,
    ):
        self.set_system(batch, weights, rhs, damp, estimates)
        self.set_vectors(rows, False)
        self.cost = self.unknowns
        self.z, self.w = batch.zeros(self.unknowns), batch.zeros(self.unknowns)
        self.job.base = self.base
        self.job.z = self.hold(self.z, self.unknowns, True)
        self.job.w = self.hold(self.w, self.unknowns, True)
        self.column_of = new_zeros(batch.groups * self.unknowns, cnp.NPY_INT64)
        self.job.slot_of = self.index_table(-1)
        self.job.slots = self.job.column_of = self.index_table(0)
        self.job.column_of.data = <char*>cnp.PyArray_DATA(self.column_of)
        self.job.cycles = <Cycle*>self.allocate(batch.groups, sizeof(Cycle))
        self.job.cycle_length = cycle

    cdef Vectors index_table(self, int byte) except *:
        cdef Vectors view = Vectors(NULL, NULL, self.unknowns * sizeof(int64_t), 0)
        view.data = <char*>self.allocate(self.batch.groups * self.unknowns, sizeof(int64_t))
        memset(view.data, byte, self.batch.groups * view.group_bytes)
        return view

    cdef void work(self, Task* task) noexcept nogil:
        self.table.accelerate_cached(&self.job, task)

    def iterate(self):
        x = Accelerated.iterate(self)
        filled = self.job.cycles.filled
        x[:, self.column_of[:filled]] += self.z[:, :filled]
        return x

    def restart(self, x):
        Accelerated.restart(self, x)
        self.z[...] = 0
        self.w[...] = 0
