"""Conjugate gradients for min |r - C x|**2 + |e - shift * x|**2, in the form of CGLS: the
recurrence of both cgnr and cgmn, which differ in C.

    s = C^H r + shift * e;  p = s + beta * p;  q = C p
    x += alpha * p;  r -= alpha * q;  e -= alpha * shift * p
"""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs, ldexp, sqrt
from libc.string cimport memcpy, memset

from .arrays cimport Batch, address, new_zeros
from .jobs cimport Vectors
from .ritz cimport RitzValues, extend_ritz_values
from .steps cimport DIVERGED, ORTHOGONAL, ROUNDING, RUNNING, Estimate, Estimates, Step
from .tasks cimport Updater

cnp.import_array()

# A norm that has risen this far above its least shows drift, not CG's usual wobble.
cdef double REBOUND = 10
# The gradient wobbles more, so it gets more room while it is this far above rounding level.
cdef double WIDE_REBOUND = 1000
cdef double NEAR_ROUNDING = 30
# |r|**2, relative to its start, below which it is seldom noise in the data.
cdef double LEAST_NOISE = 1e-12
# A fresh |s|**2 that differs by more from the recurred one has lost its conjugacy to p.
cdef double RESTART_MISMATCH = 0.1
# Until this iteration few rounding errors have built up in s.
cdef Py_ssize_t EARLY_ITERATIONS = 16

cdef struct Column:
    double gamma  # |s|**2
    double first  # |r|**2 at the start
    double least  # and at its smallest
    double least_ratio  # of |s| to |r|
    double quotient  # |C p|**2 / |s|**2, which is 1 / alpha
    double top  # the largest so far, a lower bound on |C|**2
    double gamma_peak  # since s was last computed afresh
    double recurred  # gamma, before s was computed afresh; or as a projection gives it
    double beta  # with which p was made
    double phi  # |s|**2 / |p|**2, in exact arithmetic
    bint reached  # whether the smoothed gradient has reached its aim
    RitzValues ritz


cdef class Cgls(Step):
    """One CG iteration for each watched column of the estimates, from x = 0.

    Where other processes hold more rows, `combine(sums, v)` must sum `sums` and, unless v
    is None, the first n entries of v over all of them.
    """

    cdef readonly cnp.ndarray x, p, s, r, q
    cdef readonly Py_ssize_t iterations, adjoints
    cdef public double orthogonality_tolerance
    # A check falls due, once, when the smoothed gradient over |r| comes below this.
    cdef public double smoothed_aim
    cdef Vectors X, P, S, R, Q, E
    cdef Batch batch
    cdef Estimates estimates
    cdef Updater update
    cdef Step forward, adjoint
    cdef object combine
    cdef bint alone
    cdef cnp.ndarray sums, store
    cdef Column* columns
    cdef double* first_sum
    cdef double* second_sum
    cdef double* alpha
    cdef double* factor
    cdef Py_ssize_t size, unknowns
    cdef double eps, null_level
    # The shift is `shift`, times `diagonal` if there is one.
    cdef double shift
    cdef const double* diagonal
    cdef Vectors shifted_p, spare

    def __init__(
        self, Batch batch not None, Estimates estimates not None, Py_ssize_t unknowns, combine
    ):
        cdef Py_ssize_t j
        self.size = batch.groups * batch.lanes
        if estimates.size != self.size or unknowns < batch.n:
            raise ValueError("the estimates do not fit the batch")
        self.batch, self.estimates, self.unknowns = batch, estimates, unknowns
        self.combine, self.alone = combine, combine is None
        self.eps = ldexp(1, -52 if batch.real_size == 8 else -23)
        # eps**(3/4): a smaller |s| / |r| may be rounding error, which leads into the null space.
        self.null_level = sqrt(self.eps * sqrt(self.eps))
        self.update = Updater(batch)
        self.x, self.p, self.s = batch.zeros(unknowns), batch.zeros(unknowns), batch.zeros(unknowns)
        self.r, self.q = batch.zeros(batch.m), batch.zeros(batch.m)
        self.X = batch.vectors(self.x, unknowns, True)
        self.P = batch.vectors(self.p, unknowns, True)
        self.S = batch.vectors(self.s, unknowns, True)
        self.R = batch.vectors(self.r, batch.m, True)
        self.Q = batch.vectors(self.q, batch.m, True)
        self.sums = new_zeros(2 * self.size, cnp.NPY_FLOAT64)
        self.first_sum = <double*>cnp.PyArray_DATA(self.sums)
        self.second_sum = self.first_sum + self.size
        self.store = new_zeros(2 * self.size, cnp.NPY_FLOAT64)
        self.alpha = <double*>cnp.PyArray_DATA(self.store)
        self.factor = self.alpha + self.size
        self.columns = <Column*>self.allocate(self.size, sizeof(Column))
        for j in range(self.size):
            self.columns[j].phi = 1
            self.columns[j].ritz.smallest = INFINITY

    def rayleigh_quotients(self, Py_ssize_t column):
        """The largest 1 / alpha so far, and the last: eigenvalues that CG is working on."""
        self.estimates.column(column)
        return self.columns[column].top, self.columns[column].quotient

    def extreme_eigenvalues(self, Py_ssize_t column):
        """Estimates, from within, of the smallest and largest Ritz value of C^H C + shift**2."""
        self.estimates.column(column)
        return self.columns[column].ritz.smallest, self.columns[column].ritz.largest

    def smoothed_gradient(self, Py_ssize_t column):
        """|s| sqrt(phi). Over the root of the smallest eigenvalue, it bounds |C (x - x*)|."""
        self.estimates.column(column)
        return sqrt(self.columns[column].gamma * self.columns[column].phi)

    cdef Vectors times_diagonal(self, Vectors v, Vectors room) noexcept nogil:
        if self.diagonal == NULL:
            return v
        self.batch.scale(room, self.diagonal, v, self.batch.n)
        return room

    cdef void set_beta(self, Py_ssize_t j, double beta) noexcept nogil:
        cdef Column* column = self.columns + j
        self.factor[j] = column.beta = beta
        column.phi = column.phi / (column.phi + beta) if beta else 1

    cdef bint active(self, Py_ssize_t j) noexcept nogil:
        cdef const Estimate* estimate = self.estimates.columns + j
        return estimate.watched and estimate.termination == RUNNING

    cdef void clear_sums(self) noexcept nogil:
        memset(self.first_sum, 0, 2 * self.size * sizeof(double))

    cdef int add_up_sums(self) except -1 nogil:
        if not self.alone:
            with gil:
                self.combine(self.sums, None)
        return 0

    cdef const double* factors(self, double constant, const double* by_column) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.factor[j] = constant * (1 if by_column == NULL else by_column[j])
        return self.factor

    cdef int finish_gradient(self) except -1 nogil:
        """Once `adjoint` has run: complete s, and set `second_sum` to |s|**2."""
        cdef Py_ssize_t n = self.batch.n
        cdef Vectors e
        self.adjoints += 1
        self.clear_sums()
        self.update.measure(self.S, n, self.unknowns, self.second_sum)
        if not self.alone:
            with gil:
                self.combine(self.sums, self.s)
        if self.shift:
            e = self.times_diagonal(self.E, self.spare)
            self.update.add(self.S, self.factors(self.shift, NULL), e, 0, n, self.second_sum)
        else:
            self.update.measure(self.S, 0, n, self.second_sum)
        return 0

    cdef int measure_start(self) except -1 nogil:
        cdef Py_ssize_t j
        self.clear_sums()
        self.update.measure(self.R, 0, self.batch.m, self.first_sum)
        self.add_up_sums()
        if self.shift:
            self.update.measure(self.E, 0, self.batch.n, self.first_sum)
        for j in range(self.size):
            self.columns[j].first = self.columns[j].least = self.first_sum[j]
            self.columns[j].least_ratio = self.estimates.columns[j].gradient = INFINITY
            self.judge_residual(j)
        return 0

    cdef void choose_steps(self) noexcept nogil:
        """Set alpha, given |q|**2 in `first_sum` and any |diagonal * p|**2 in `second_sum`."""
        cdef Py_ssize_t j
        cdef double curvature
        cdef Column* column
        for j in range(self.size):
            self.alpha[j] = 0
            if not self.active(j):
                continue
            column = self.columns + j
            curvature = self.first_sum[j] + self.shift * self.shift * self.second_sum[j]
            if 0 < curvature <= DBL_MAX:
                self.alpha[j] = column.gamma / curvature
                column.quotient = curvature / column.gamma
                column.top = max(column.top, column.quotient)
                extend_ritz_values(&column.ritz, column.quotient, column.beta)
            else:
                self.estimates.columns[j].termination = ROUNDING if curvature == 0 else DIVERGED

    cdef void judge_residual(self, Py_ssize_t j) noexcept nogil:
        """Report |r|, whose square is in `first_sum`."""
        cdef Column* column = self.columns + j
        cdef Estimate* estimate = self.estimates.columns + j
        cdef double squared = self.first_sum[j]
        column.least = min(column.least, squared)
        estimate.residual = sqrt(squared)
        if not squared <= REBOUND * REBOUND * column.least:  # in exact arithmetic it never rises
            estimate.termination = ROUNDING if column.least < self.eps * column.first else DIVERGED
        elif squared <= self.eps * self.eps * column.first:
            estimate.termination = ROUNDING

    cdef void judge_gradient(self, Py_ssize_t j) noexcept nogil:
        """Report |s| / |r|, and stop before CG on a singular system can drift."""
        cdef Column* column = self.columns + j
        cdef Estimate* estimate = self.estimates.columns + j
        cdef double squared = estimate.residual * estimate.residual, level = self.null_level
        cdef double rebound = REBOUND
        column.gamma = self.second_sum[j]
        estimate.gradient = sqrt(column.gamma / squared) if squared else 0
        column.least_ratio = min(column.least_ratio, estimate.gradient)
        if not column.reached and estimate.gradient * sqrt(column.phi) < self.smoothed_aim:
            column.reached, estimate.gradient_threshold = True, INFINITY
        if column.least_ratio > NEAR_ROUNDING * self.eps * sqrt(column.top):
            rebound = WIDE_REBOUND
        if squared > LEAST_NOISE * column.first:
            level = max(level, self.orthogonality_tolerance / (self.iterations + 1))
        if estimate.termination != RUNNING:
            return
        if not column.gamma <= DBL_MAX:
            estimate.termination = DIVERGED
        elif column.least_ratio <= level * sqrt(column.top) and (
            # A gradient threshold means that the caller wants to go as far as is safe.
            estimate.gradient_threshold == 0
            or estimate.gradient <= self.eps * sqrt(column.top)
            or estimate.gradient > rebound * column.least_ratio
        ):
            estimate.termination = ORTHOGONAL if squared > self.eps * column.first else ROUNDING


cdef class TwoPassCgls(Cgls):
    """For a C and a C^H that each take a pass. Each step of x is made in the next iteration,
    which reads p anyway."""

    def start(self, Step forward not None, Step adjoint not None):
        """`adjoint` must set `s = C^H r`. `forward` must set `q = C p`, and may use up s,
        in which it finds a copy of p. The caller has filled in r."""
        self.forward, self.adjoint = forward, adjoint
        with nogil:
            self.measure_start()

    def iterate(self):
        steps = self.store[: self.size].astype(self.x.real.dtype)
        return self.x + self.p * steps.reshape(self.batch.groups, 1, self.batch.lanes)

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t j, m = self.batch.m
        self.adjoint.run()
        self.finish_gradient()
        for j in range(self.size):
            self.factor[j] = 0
            if self.active(j):
                if self.iterations:
                    self.set_beta(j, self.second_sum[j] / self.columns[j].gamma)
                self.judge_gradient(j)
        self.update.turn(self.X, self.alpha, self.P, self.S, self.factor, self.unknowns, True)

        self.forward.run()
        self.clear_sums()
        self.update.measure(self.Q, 0, m, self.first_sum)
        self.add_up_sums()
        self.choose_steps()

        self.clear_sums()
        self.update.add(self.R, self.factors(-1, self.alpha), self.Q, 0, m, self.first_sum)
        self.add_up_sums()
        self.iterations += 1
        for j in range(self.size):
            if self.active(j):
                self.judge_residual(j)
        return 0


cdef class OnePassCgls(Cgls):
    """For a C whose one reading gives both q = C p and t = C^H q, so that s -= alpha * t.

    That loses accuracy as s shrinks, so s is computed afresh each time it has fallen by
    eps**(1/4), or by eps**(1/2) while few errors have built up. It is so in any case once
    |s|**2 has fallen to `refresh_share` of its peak.

    The shift is a number, or a diagonal given as n float64 values.
    """

    cdef readonly cnp.ndarray t, e
    cdef public double refresh_share
    cdef Vectors T
    cdef double* p_squares
    cdef tuple alive
    cdef bint two_passes
    cdef object project

    def __init__(self, Batch batch not None, Estimates estimates not None, combine, shift):
        Cgls.__init__(self, batch, estimates, batch.n, combine)
        self.p_squares = <double*>self.allocate(self.size, sizeof(double))
        if isinstance(shift, cnp.ndarray):
            self.shift = 1
            self.diagonal = <const double*>address(shift, cnp.NPY_FLOAT64, batch.n, False)
            self.alive = shift, batch.zeros(batch.n), batch.zeros(batch.n)
            self.shifted_p = batch.vectors(self.alive[1], batch.n, True)
            self.spare = batch.vectors(self.alive[2], batch.n, True)
        else:
            self.shift = shift
        self.t, self.e = batch.zeros(batch.n), batch.zeros(batch.n) if self.shift else None
        self.T, self.E = batch.vectors(self.t, batch.n, True), batch.vectors(self.e, batch.n, True)

    def start(self, Step forward not None, Step adjoint not None):
        """`forward` must set q and t, and `adjoint` `s = C^H r`. The caller has filled in r
        and, with a shift, e."""
        cdef Py_ssize_t j
        self.forward, self.adjoint = forward, adjoint
        with nogil:
            self.measure_start()
            self.adjoint.run()
            self.refresh()
            memcpy(self.P.data, self.S.data, self.S.part_bytes)
            for j in range(self.size):
                self.judge_gradient(j)

    def switch(self, Step forward not None, Step adjoint=None):
        """Go on with other steps. With an `adjoint`, every s is fresh, and t is not needed."""
        self.forward = forward
        if adjoint is not None:
            self.adjoint, self.two_passes = adjoint, True

    def reorthogonalize(self, project):
        """Take directions from t, which `project()` must fill with s, less its part along earlier
        gradients. It returns `s^H t` by column. None ends this."""
        if not self.two_passes:
            raise ValueError("the recurrence still needs t")
        self.project = project

    def iterate(self):
        return self.x

    cdef int take_projection(self) except -1:
        cdef Py_ssize_t j
        for j, gamma in self.project().items():
            self.estimates.column(j)
            self.columns[j].recurred = gamma
        return 0

    cdef int refresh(self) except -1 nogil:
        cdef Py_ssize_t j
        self.finish_gradient()
        for j in range(self.size):
            self.columns[j].gamma_peak = self.second_sum[j]
        return 0

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.batch.n, m = self.batch.m
        cdef double gamma, mismatch, shift = self.shift
        cdef double fall = sqrt(self.eps) if self.iterations >= EARLY_ITERATIONS else self.eps
        cdef Column* column
        cdef bint stale = False, projected = self.project is not None
        cdef Vectors twice, once = self.times_diagonal(self.P, self.shifted_p)

        # A product empties the cache, so all the work on a vector is kept to one side of it.
        memset(self.p_squares, 0, self.size * sizeof(double))
        if shift:
            self.update.measure(once, 0, n, self.p_squares)
        self.forward.run()
        self.clear_sums()
        self.update.measure(self.Q, 0, m, self.first_sum)
        if not self.alone:
            with gil:
                self.combine(self.sums, None if self.two_passes else self.t)
        memcpy(self.second_sum, self.p_squares, self.size * sizeof(double))
        if shift and not self.two_passes:
            twice = self.times_diagonal(once, self.spare)
            self.update.add(self.T, self.factors(shift * shift, NULL), twice, 0, n, NULL)
        self.choose_steps()

        self.clear_sums()
        self.update.add(self.R, self.factors(-1, self.alpha), self.Q, 0, m, self.first_sum)
        self.add_up_sums()
        if self.two_passes:
            self.adjoint.run()
        else:
            self.update.add(self.S, self.factor, self.T, 0, n, self.second_sum)
        if shift:
            self.update.add(self.E, self.factors(-shift, self.alpha), once, 0, n, self.first_sum)
        self.iterations += 1
        for j in range(self.size):
            column = self.columns + j
            column.recurred = self.second_sum[j]
            column.gamma_peak = max(column.gamma_peak, column.recurred)
            if self.active(j):
                self.judge_residual(j)
                stale |= column.recurred < max(fall, self.refresh_share) * column.gamma_peak
        if stale and not self.two_passes:
            self.adjoint.run()
        if stale or self.two_passes:
            self.refresh()
        if projected:
            with gil:
                self.take_projection()

        for j in range(self.size):
            column = self.columns + j
            self.factor[j] = 0
            if self.active(j):
                # If the fresh s is not the one that p was built for, start again from it.
                mismatch = 0 if self.two_passes else fabs(self.second_sum[j] - column.recurred)
                gamma = column.recurred if projected else self.second_sum[j]
                if mismatch <= RESTART_MISMATCH * column.recurred:
                    self.set_beta(j, gamma / column.gamma)
                else:
                    self.set_beta(j, 0)
                self.judge_gradient(j)
                column.gamma = gamma
        self.update.turn(
            self.X, self.alpha, self.P, self.T if projected else self.S, self.factor, n, False
        )
        return 0
