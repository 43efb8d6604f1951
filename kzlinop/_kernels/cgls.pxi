# Conjugate gradients for min |r - C x|**2 + |e - shift * x|**2, in the form of CGLS:
# the recurrence of both cgnr and cgmn, which differ in C.
#
# One reading of the matrix gives both q = C p and t = C^H q, so the gradient s comes
# from a recurrence. That loses accuracy as s shrinks, so s is computed afresh from r
# each time it has fallen by eps**(1/4), or by eps**(1/2) while few errors have built up.

cdef struct Column:
    double gamma  # |s|**2
    double gamma_peak  # since s was last computed afresh
    double recurred  # what the recurrence made of it in this iteration
    double first  # |r|**2 at the start
    double least  # and at its smallest
    double least_ratio
    double quotient  # |C p|**2 / |s|**2, which is 1 / alpha
    double top  # the largest so far, a lower bound on |C|**2


cdef class Cgls(Step):
    """One CG iteration for each armed column of a gauge.

    The steps given to `start` must set `q = C p, t = C^H q` and `s = C^H r`. Where other
    processes hold more rows, `combine(sums, v)` must sum `sums` and, unless v is None, the
    first n entries of v over all of them.
    """

    cdef readonly cnp.ndarray x, p, s, t, r, q, e
    cdef readonly Py_ssize_t iterations, refreshes
    cdef public double suspicion
    cdef Vectors X, P, S, T, R, Q, E
    cdef Batch batch
    cdef Gauge gauge
    cdef Updater update
    cdef Step normal, adjoint
    cdef object combine
    cdef bint alone
    cdef cnp.ndarray sums, store, column_store
    cdef Column* columns
    cdef double* first_sum
    cdef double* second_sum
    cdef double* alpha
    cdef double* factor
    cdef Py_ssize_t size, unknowns
    cdef double shift, eps, null_level

    def __init__(
        self, Batch batch not None, Gauge gauge not None, Py_ssize_t unknowns, double shift,
        combine,
    ):
        self.size = batch.groups * batch.lanes
        if gauge.size != self.size or unknowns < batch.n:
            raise ValueError("the gauge does not fit the batch")
        self.batch, self.gauge, self.unknowns, self.shift = batch, gauge, unknowns, shift
        self.combine, self.alone = combine, combine is None
        self.eps = ldexp(1, -52 if batch.real_size == 8 else -23)
        self.null_level = sqrt(self.eps * sqrt(self.eps))
        self.update = Updater(batch)
        self.x, self.p, self.s, self.t = [batch.zeros(unknowns) for _ in range(4)]
        self.r, self.q = batch.zeros(batch.m), batch.zeros(batch.m)
        self.e = batch.zeros(unknowns) if shift else None
        self.X = batch.vectors(self.x, unknowns, True)
        self.P = batch.vectors(self.p, unknowns, True)
        self.S = batch.vectors(self.s, unknowns, True)
        self.T = batch.vectors(self.t, unknowns, True)
        self.E = batch.vectors(self.e, unknowns, True)
        self.R = batch.vectors(self.r, batch.m, True)
        self.Q = batch.vectors(self.q, batch.m, True)
        self.sums = new_zeros(2 * self.size, cnp.NPY_FLOAT64)
        self.first_sum = <double*>cnp.PyArray_DATA(self.sums)
        self.second_sum = self.first_sum + self.size
        self.store = new_zeros(2 * self.size, cnp.NPY_FLOAT64)
        self.alpha = <double*>cnp.PyArray_DATA(self.store)
        self.factor = self.alpha + self.size
        self.column_store = new_zeros(self.size * sizeof(Column), cnp.NPY_UINT8)
        self.columns = <Column*>cnp.PyArray_DATA(self.column_store)

    def start(self, Step normal not None, Step adjoint not None):
        """Begin from x = 0, once the caller has filled in `r` and `e`."""
        cdef Py_ssize_t j
        cdef Column* column
        cdef Dial* dial
        self.normal, self.adjoint = normal, adjoint
        with nogil:
            self.refresh()
            memcpy(self.P.data, self.S.data, self.S.part_bytes)
        for j in range(self.size):
            column, dial = self.columns + j, self.gauge.dials + j
            column.gamma = self.second_sum[j]
            column.first = column.least = self.first_sum[j]
            column.least_ratio = INFINITY
            self.judge(column, dial, self.first_sum[j])

    def quotients(self, Py_ssize_t column):
        """The largest 1 / alpha so far, and the last: eigenvalues that CG is working on."""
        self.gauge.dial(column)
        return self.columns[column].top, self.columns[column].quotient

    cdef void clear_sums(self) noexcept nogil:
        memset(self.first_sum, 0, 2 * self.size * sizeof(double))

    cdef const double* factors(self, double constant, const double* by_column) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.factor[j] = constant * (1 if by_column == NULL else by_column[j])
        return self.factor

    cdef int refresh(self) except -1 nogil:
        """Set s = C^H r + shift * e, and the sums to |r|**2 + |e|**2 and |s|**2."""
        cdef Py_ssize_t j, n = self.batch.n
        self.adjoint.run()
        self.clear_sums()
        self.update.measure(self.R, 0, self.batch.m, self.first_sum)
        self.update.measure(self.S, n, self.unknowns, self.second_sum)
        if not self.alone:
            with gil:
                self.combine(self.sums, self.s)
        if self.shift:
            self.update.add(self.S, self.factors(self.shift, NULL), self.E, 0, n, NULL)
            self.update.measure(self.E, 0, n, self.first_sum)
        self.update.measure(self.S, 0, n, self.second_sum)
        for j in range(self.size):
            self.columns[j].gamma_peak = self.second_sum[j]
        self.refreshes += 1
        return 0

    cdef bint active(self, Py_ssize_t j) noexcept nogil:
        return self.gauge.dials[j].armed and self.gauge.dials[j].ending == RUNNING

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.batch.n, m = self.batch.m
        cdef Column* column
        cdef bint stale = False
        cdef double fall = sqrt(self.eps) if self.iterations >= 16 else self.eps

        self.normal.run()
        self.clear_sums()
        self.update.measure(self.Q, 0, m, self.first_sum)
        if not self.alone:
            with gil:
                self.combine(self.sums, self.t)
        if self.shift:
            self.update.add(
                self.T, self.factors(self.shift * self.shift, NULL), self.P, 0, n, NULL
            )
            self.update.measure(self.P, 0, n, self.second_sum)
        for j in range(self.size):
            self.alpha[j] = 0
            if self.active(j):
                self.choose_step(
                    j, self.first_sum[j] + self.shift * self.shift * self.second_sum[j]
                )

        # r -= alpha * q;  s -= alpha * t;  e -= alpha * shift * p
        self.clear_sums()
        self.factors(-1, self.alpha)
        self.update.add(self.R, self.factor, self.Q, 0, m, self.first_sum)
        self.update.add(self.S, self.factor, self.T, n, self.unknowns, self.second_sum)
        if not self.alone:
            with gil:
                self.combine(self.sums, None)
        self.update.add(self.S, self.factor, self.T, 0, n, self.second_sum)
        if self.shift:
            self.update.add(
                self.E, self.factors(-self.shift, self.alpha), self.P, 0, n, self.first_sum
            )
        for j in range(self.size):
            column = self.columns + j
            column.recurred = self.second_sum[j]
            column.gamma_peak = max(column.gamma_peak, column.recurred)
            if self.active(j) and sqrt(self.first_sum[j]) > self.gauge.dials[j].residual_alarm:
                stale |= self.second_sum[j] < fall * column.gamma_peak
        if stale:
            self.refresh()

        # x += alpha * p;  p = s + beta * p
        self.iterations += 1
        for j in range(self.size):
            column = self.columns + j
            self.factor[j] = 0
            if self.active(j):
                # If the fresh s is not the one that p was built for, start again from it.
                if fabs(self.second_sum[j] - column.recurred) <= 0.1 * column.recurred:
                    self.factor[j] = self.second_sum[j] / column.gamma
                column.gamma = self.second_sum[j]
                self.judge(column, self.gauge.dials + j, self.first_sum[j])
        self.update.turn(self.X, self.alpha, self.P, self.S, self.factor, self.unknowns)
        return 0

    cdef void choose_step(self, Py_ssize_t j, double curvature) noexcept nogil:
        cdef Column* column = self.columns + j
        if 0 < curvature <= DBL_MAX:
            self.alpha[j] = column.gamma / curvature
            column.quotient = curvature / column.gamma
            column.top = max(column.top, column.quotient)
        else:
            self.gauge.dials[j].ending = EXHAUSTED if curvature == 0 else DIVERGED

    cdef void judge(self, Column* column, Dial* dial, double squared) noexcept nogil:
        """Report the estimates, and stop before CG on a singular system can drift."""
        cdef double ratio = sqrt(column.gamma / squared) if squared else 0
        cdef double level = self.null_level
        if squared > 1e-12 * column.first:  # noise in data is seldom smaller
            level = max(level, self.suspicion / (self.iterations + 1))
        level *= sqrt(column.top)
        column.least = min(column.least, squared)
        column.least_ratio = min(column.least_ratio, ratio)
        dial.residual, dial.optimality, dial.ending = sqrt(squared), ratio, RUNNING
        if not (squared <= 100 * column.least and column.gamma <= DBL_MAX):
            # In exact arithmetic the residual never rises.
            dial.ending = EXHAUSTED if column.least < self.eps * column.first else DIVERGED
        elif squared <= self.eps * self.eps * column.first:
            dial.ending = EXHAUSTED
        elif column.least_ratio <= level and (
            # An optimality alarm means that the driver wants to go as far as is safe.
            dial.optimality_alarm == 0
            or ratio <= self.eps * sqrt(column.top)
            or ratio > 10 * column.least_ratio
        ):
            dial.ending = ORTHOGONAL if squared > self.eps * column.first else EXHAUSTED
