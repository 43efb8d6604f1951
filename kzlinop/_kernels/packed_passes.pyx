"""The row kernels on `PackedRows`, for one right-hand side, always in double precision.

Each behaves as its namesake in passes.pyx, but for one thing. With several parts, the rows go in
batches, and the dot products of one batch with A's columns are taken while x moves by the batch
before the last. The batches begin anew after each mixing, and at each call.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport uint32_t

from .arrays cimport address
from .formulas cimport Mixing, block_mixing, keeping_v, note_gap, note_pass, step_rate
from .jobs cimport MEASURE, MIX, Importance
from .packed cimport PackedRows
from .packed_jobs cimport CHUNK, LAG, LINE, LIST_BURST, LISTS, Part, StepJob
from .steps cimport Estimates
from .team cimport Team

import numpy as np

cnp.import_array()

cdef enum:
    ROUND = 1 << 23  # entries of a part between two looks for Ctrl-C
    ROW_COST = 16  # in entries


cdef class PackedSteps(Team):
    """Steps on the equations `weights[i] * [A[i], damp * e_i] @ x = rhs[i]`."""

    cdef readonly PackedRows rows
    cdef StepJob job
    cdef Part** own
    cdef Estimates estimates
    cdef list alive
    cdef cnp.ndarray order
    cdef const Py_ssize_t* positions
    cdef Py_ssize_t count, position, block, lanes, tail, length, updated
    cdef double gap_unit, gain
    cdef double* images  # while it only multiplies
    cdef public double memory

    cdef int set_system(
        self, PackedRows rows, cnp.ndarray weights, cnp.ndarray rhs, double damp,
        Estimates estimates, cnp.ndarray coupling, Py_ssize_t lanes,
    ) except -1:
        cdef Py_ssize_t part, m = rows.m
        if estimates.size != 1 or (coupling is not None and damp == 0):
            raise ValueError("packed rows take one right-hand side, and a coupling needs damping")
        self.assemble(rows.parts, rows.threads)
        self.rows, self.estimates, self.lanes = rows, estimates, lanes
        self.alive = [weights, rhs, coupling]
        self.job.format, self.job.chunks = rows.job.format, rows.job.chunks
        self.job.unit, self.job.width, self.job.m = rows.unit, rows.width, m
        self.job.weights = <double*>address(weights, cnp.NPY_FLOAT64, m, False)
        self.job.rhs = <double*>address(rhs, cnp.NPY_FLOAT64, m, False)
        self.job.damp, self.job.damped, self.job.batch = damp, damp != 0, rows.batch
        if coupling is not None:
            self.job.rank = cnp.PyArray_SIZE(coupling) // (2 * m or 1)
            self.job.coupling = <double*>address(
                coupling, cnp.NPY_FLOAT64, 2 * m * self.job.rank, False
            )
        self.tail = m + self.job.rank if damp else 0
        self.length = rows.width + self.tail + (-self.tail & (LINE - 1))
        self.block = 1 << 62
        self.own = <Part**>self.allocate(self.parts, sizeof(Part*))
        for part in range(self.parts):
            self.own[part] = self.new_part(part)
        return 0

    cdef double* new_vector(self, Py_ssize_t length) except NULL:
        return <double*>self.allocate_apart(length * sizeof(double))

    cdef Part* new_part(self, Py_ssize_t number) except NULL:
        cdef Part* part = <Part*>self.allocate_apart(sizeof(Part))
        cdef Py_ssize_t k, room = self.rows.batch * self.rows.longest + LIST_BURST
        part.pieces = self.rows.job.pieces + number * self.job.m
        part.x = self.new_vector(2 * self.length)  # two lanes, or x and then its anchor
        part.c = 1
        if self.parts == 1:
            part.kept = self.new_vector(self.rows.longest * CHUNK)
        for k in range(LISTS):
            part.lists[k].items = <uint32_t*>self.allocate_apart(room * sizeof(uint32_t))
        return part

    def aim(self, cnp.ndarray order not None):
        """Have each call visit the rows that `order` then names."""
        self.count = cnp.PyArray_SIZE(order)
        self.positions = <const Py_ssize_t*>address(order, cnp.NPY_INTP, self.count, False)
        self.order = order
        return self

    def follow_gap(self, double gap_unit, double gain):
        self.gap_unit, self.gain = gap_unit, gain

    @property
    def visited(self):
        return sum([self.own[part].entries for part in range(self.parts)]), self.updated

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t part, most = 1 + <Py_ssize_t>(
            ROUND / (self.rows.entries / (self.job.m + 1.0) / self.parts + ROW_COST)
        )
        cdef double size = 0
        if self.positions == NULL:
            with gil:
                raise ValueError("a kernel must be aimed before it runs")
        for part in range(self.parts):
            self.own[part].squares = 0
        self.position = 0
        while self.position < self.count:
            self.job.order = self.positions + self.position
            self.job.readable = self.count - self.position
            self.job.steps = min(self.job.readable, most, self.block - self.position % self.block)
            if self.parts == 1:
                self.enter(0)
                self.rows.table.sweep(&self.job, self.own[0])
                self.leave(0)
            else:
                self.play_batches()
            self.position += self.job.steps
            if self.job.steps == most:
                with gil:
                    PyErr_CheckSignals()
        note_pass(self.estimates.columns, self.own[0].squares, self.memory)
        if self.gain:
            for part in range(self.parts):
                size += self.own[part].size
            note_gap(
                self.estimates.columns, self.gap_unit * sqrt(self.own[0].squares),
                self.gain * sqrt(size),
            )
        return 0

    cdef void play_batches(self) noexcept nogil:
        cdef Py_ssize_t batch = self.job.batch
        self.play((self.job.steps + batch - 1) // batch + LAG, batch * self.lanes)

    cdef void take_turn(
        self, Py_ssize_t part, Py_ssize_t turn, const double* totals, double* message
    ) noexcept nogil:
        cdef Py_ssize_t k, first = (turn - LAG) * self.job.batch
        if self.images != NULL:
            self.rows.table.take_turn(&self.job, self.own[part], turn, NULL, message)
            if part == 0 and totals != NULL:
                for k in range(min(self.job.batch, self.job.steps - first) * self.lanes):
                    self.images[first * self.lanes + k] = totals[k] * self.job.unit
            return
        if turn == 0:
            self.enter(part)
        self.rows.table.take_turn(&self.job, self.own[part], turn, totals, message)
        if turn == self.turns - 1:
            self.leave(part)

    cdef void enter(self, Py_ssize_t part) noexcept nogil:
        """What a part's thread does before the steps from `position` on."""

    cdef void leave(self, Py_ssize_t part) noexcept nogil:
        """And after them."""
        cdef double[8] sizes = [0, 0, 0, 0, 0, 0, 0, 0]
        cdef double* x = self.own[part].x
        if self.gain and self.job.steps == self.job.readable:
            self.rows.doubles.table.update(
                MEASURE, x, x, x, self.job.width + (0 if part else self.job.m), NULL, NULL, sizes,
                self.lanes,
            )
            self.own[part].size = sizes[0]

    cdef cnp.ndarray multiply(self):
        """The packed A times each lane of x."""
        cdef cnp.ndarray order = np.arange(self.job.m, dtype=np.intp)
        cdef cnp.ndarray images = np.empty((self.job.m, self.lanes))
        self.job.order = <Py_ssize_t*>cnp.PyArray_DATA(order)
        self.job.steps = self.job.readable = self.job.m
        self.images = <double*>cnp.PyArray_DATA(images)
        with nogil:
            self.play_batches()
        self.images = NULL
        return images

    cdef void load(self, Py_ssize_t part, const double* whole, double* own) noexcept nogil:
        """Copy a part's share of a vector of all the unknowns."""
        cdef Py_ssize_t k, lanes = self.lanes
        self.rows.load(part, whole, own, lanes)
        whole, own = whole + self.rows.n, own + self.job.width * lanes
        for k in range(self.tail):
            own[k * lanes] = whole[k]

    cdef void store(self, Py_ssize_t part, double* whole, const double* own) noexcept nogil:
        cdef Py_ssize_t k, lanes = self.lanes
        self.rows.store(part, whole, own, lanes)
        whole, own = whole + self.rows.n, own + self.job.width * lanes
        for k in range(0 if part else self.tail):
            whole[k] = own[k * lanes]

    cdef int write(self, Py_ssize_t offset, x) except -1:
        """Set the vector that lies `offset` doubles into each part's x."""
        cdef cnp.ndarray whole = np.empty((1, self.rows.n + self.tail, 1))
        whole[...] = x
        for part in range(self.parts):
            self.load(part, <double*>cnp.PyArray_DATA(whole), self.own[part].x + offset)
        return 0

    cdef cnp.ndarray read(self, Py_ssize_t offset):
        cdef cnp.ndarray whole = np.empty((1, self.rows.n + self.tail, 1))
        for part in range(self.parts):
            self.store(part, <double*>cnp.PyArray_DATA(whole), self.own[part].x + offset)
        return whole


cdef class PackedProjections(PackedSteps):
    """Kaczmarz steps that move `x`, and read it clipped if there are bounds.

    Between two calls, `x`, `weights`, `rhs` and `damp` may be changed, and bounds set anew.
    """

    cdef double* x

    def __init__(
        self, PackedRows rows not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, cnp.ndarray x not None,
        cnp.ndarray lower=None, cnp.ndarray upper=None, *, cnp.ndarray coupling=None,
    ):
        self.set_system(rows, weights, rhs, damp, estimates, coupling, 1)
        self.x = <double*>address(x, cnp.NPY_FLOAT64, rows.n + self.tail, True)
        self.alive.append(x)
        if lower is not None and upper is not None:
            self.set_bounds(lower, upper)

    def set_bounds(self, cnp.ndarray lower not None, cnp.ndarray upper not None):
        cdef double* low = <double*>address(lower, cnp.NPY_FLOAT64, self.rows.n, False)
        cdef double* high = <double*>address(upper, cnp.NPY_FLOAT64, self.rows.n, False)
        cdef double* room
        cdef Part* own
        self.job.bounds_alike = self.rows.n and (lower == low[0]).all() and (upper == high[0]).all()
        for part in range(self.parts):
            own = self.own[part]
            room = <double*>own.lower if own.lower != NULL else self.new_vector(2 * self.job.width)
            own.lower, own.upper = room, room + self.job.width
            if self.job.bounds_alike:
                room[0], room[self.job.width] = low[0], high[0]
            else:
                self.rows.load(part, low, room, 1)
                self.rows.load(part, high, room + self.job.width, 1)
        self.job.bounded = True

    @property
    def damp(self):
        return self.job.damp

    @damp.setter
    def damp(self, double damp):
        if (damp == 0) != (not self.job.damped):
            raise ValueError("damping cannot be added or removed")
        self.job.damp = damp

    cdef void enter(self, Py_ssize_t part) noexcept nogil:
        if self.position == 0:
            self.load(part, self.x, self.own[part].x)

    cdef void leave(self, Py_ssize_t part) noexcept nogil:
        PackedSteps.leave(self, part)
        if self.job.steps == self.job.readable:
            self.store(part, self.x, self.own[part].x)


cdef class PackedBlockMomentum(PackedSteps):
    """ARK with x and v mixed only before every `block` steps."""

    cdef double active
    cdef Mixing mixing

    def __init__(
        self, PackedRows packed not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, Py_ssize_t rows, Py_ssize_t block, *,
        cnp.ndarray coupling=None,
    ):
        self.set_system(packed, weights, rhs, damp, estimates, coupling, 1)
        self.active, self.block = rows, max(block, 1)

    def settle(self, double lam, double leverage=1):
        cdef Mixing mixing = block_mixing(lam, leverage, self.active, self.block)
        if mixing.push != self.mixing.push:
            for part in range(self.parts):
                self.mix(part, keeping_v(self.mixing.push, mixing.push))
        self.mixing = mixing

    cdef void mix(self, Py_ssize_t part, Mixing mixing) noexcept nogil:
        cdef double[8] unused = [0, 0, 0, 0, 0, 0, 0, 0]
        cdef double* x = self.own[part].x
        self.rows.doubles.table.update(
            MIX, x, x + self.length, NULL, self.length, &mixing.ahead, &mixing.behind, unused, 1
        )
        if part == 0:
            self.updated += self.rows.n + self.tail

    cdef void enter(self, Py_ssize_t part) noexcept nogil:
        if self.position % self.block == 0 and self.mixing.push:
            self.mix(part, self.mixing)

    def iterate(self):
        return self.read(0)

    def image(self):
        """The packed A times the iterate."""
        return self.multiply()[:, 0]

    def restart(self, x, anchor=None):
        """Set both x and v, or x and the anchor."""
        self.write(0, x)
        self.write(self.length, x if anchor is None else anchor)

    def shift(self, change):
        """Add it to both x and v."""
        self.restart(self.read(0) + change, self.read(self.length) + change)


cdef class PackedMomentum(PackedSteps):
    """Damped ARK under importance sampling, with x = U + e * D and v - x = c * D."""

    cdef double active

    def __init__(
        self, PackedRows packed not None, cnp.ndarray weights not None, cnp.ndarray rhs not None,
        double damp, Estimates estimates not None, Py_ssize_t rows, *,
        cnp.ndarray importance not None, cnp.ndarray coupling=None,
    ):
        self.set_system(packed, weights, rhs, damp, estimates, coupling, 2)
        self.job.importance = <Importance*>address(importance, cnp.NPY_FLOAT64, 2 * packed.m, False)
        self.alive.append(importance)
        self.active, self.job.decay = rows, 1

    def settle(self, double lam, double leverage=1):
        cdef double rate = step_rate(lam, leverage, self.active)
        self.job.alpha, self.job.decay = rate / (1 + rate), (1 - rate) / (1 + rate)

    cdef void enter(self, Py_ssize_t part) noexcept nogil:
        # With damping, c falls no more than twentyfold in a pass, so D can wait to be rescaled.
        cdef Part* own = self.own[part]
        cdef double* x = own.x
        cdef double c = own.c, shift = own.e + c / 2
        cdef Py_ssize_t k
        if c < 1e-2:
            for k in range(self.length):
                x[2 * k], x[2 * k + 1] = x[2 * k] + shift * x[2 * k + 1], c * x[2 * k + 1]
            own.c, own.e = 1, -0.5
            if part == 0:
                self.updated += self.rows.n + self.tail

    def iterate(self):
        return self.read(0) + self.own[0].e * self.read(1)

    def image(self):
        """The packed A times the iterate."""
        images = self.multiply()
        return images[:, 0] + self.own[0].e * images[:, 1]

    def restart(self, x):
        """Set both x and v."""
        self.write(0, x)
        self.write(1, 0)
        for part in range(self.parts):
            self.own[part].c, self.own[part].e = 1, 0

    def shift(self, change):
        """Add it to both x and v."""
        self.write(0, self.read(0) + change)
