"""The recurrence of `_methods/minres.py`, for min |r - A x|**2 + |e - damp * x|**2.

Lanczos's recurrence makes the vectors q = A p orthonormal, each with damp * p stacked below it.
Every p is a polynomial in A times the first one, and nu is that polynomial's value at zero.

    beta' * q' = A q - alpha * q - beta * q_old;  likewise p' from q, and nu' from 0
    xi = q . r + damp * p . e
    x += xi * p;  r -= xi * q;  e -= xi * damp * p;  u += nu * p

Where r is almost all in the null space, rounding in q spoils q . r. Such a run starts with the
gradient g = A r for p, keeps g in the place of u, and takes xi = p . g instead.

All coefficients are real, so a complex vector is treated as a real one of twice the length. q and
p are stored times beta, which saves a pass over them.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, hypot, sqrt
from libc.string cimport memset

from .arrays cimport Batch
from .steps cimport DIVERGED, ROUNDING, RUNNING, Estimate, Estimates, Step

cnp.import_array()

ctypedef fused real:
    float
    double

cdef enum:
    # The lanes of a group repeat with this period, in real numbers. Each place has its own
    # coefficients and sums, so one loop serves every layout, and the compiler can vectorize it.
    PERIOD = 16
    CHUNK = 32 * PERIOD  # the numbers of each vector that are worked on while they are in cache

# Rounding leaves about eps * growth of each q in any null space, and so an error in xi. A run ends
# once xi is within this many times that. With less than 1, it would go on to fit the null space.
cdef double MARGIN = 2
# The error in q passes into p, and so into x, where lifting cannot remove it. A run ends before
# that exceeds both the allowance and eps * |A| * |p|, which any method leaves. The estimate
# assumes the worst, and is taken to be this many times too large.
cdef double OVERSTATED = 16
# A gradient that has risen this far above its least shows that xi = p . g has lost its accuracy.
cdef double REBOUND = 1000
# The share of a threshold that a residual is given, so that the true one is likely to meet it too.
cdef double AIM = 0.98
# Lifting beyond what the allowance demands may add this many times |r|**2 to that.
cdef double CHEAP_RISE = 1


cdef struct Column:
    double beta, old_beta
    double nu, old_nu
    double alpha, xi
    double residual  # |r|, which is that of x without lifting
    double size  # a lower bound on |A|
    double growth  # the largest |A| * |nu| so far
    double noise  # the error of xi, relative to that of q . r
    double moved  # how far x had come before this run
    double x_norm, p_norm  # the present distance that it has come, and the largest |p|
    double strayed  # about the most that rounding has moved x in any null space
    double at_zero  # the polynomial that gives x, at zero: the sum of xi * nu
    double nu_squares  # their sum
    double lift  # the iterate is x - lift * u
    double last_step  # the coefficient of the newest p in that
    bint restricted  # whether the first p is in the range of A, so that nothing needs lifting
    bint by_gradient  # whether xi = p . g
    bint moves
    bint unaided  # whether `orthogonalize` has no more to do


cdef struct Arrays:  # of one group
    void* x
    void* r
    void* u  # or e with damping, or g
    void* p
    void* old_p
    void* q
    void* old_q
    void* t  # A q


cdef inline void add_dot(
    double* sums, const real* y, const real* z, Py_ssize_t count
) noexcept nogil:
    cdef real[PERIOD] partial
    cdef Py_ssize_t block, i, k, whole = count - count % PERIOD
    for k in range(PERIOD):
        partial[k] = 0
    for block in range(count // PERIOD):
        i = block * PERIOD
        for k in range(PERIOD):
            partial[k] += y[i + k] * z[i + k]
    for k in range(PERIOD):
        sums[k] += partial[k]
    for k in range(count - whole):
        sums[k] += y[whole + k] * z[whole + k]


cdef inline void add_multiple(
    real* out, const real* a, const real* y, Py_ssize_t count
) noexcept nogil:
    cdef real[PERIOD] values
    cdef Py_ssize_t block, i, k, whole = count - count % PERIOD
    for block in range(count // PERIOD):
        i = block * PERIOD
        for k in range(PERIOD):
            values[k] = out[i + k] + a[k] * y[i + k]
        for k in range(PERIOD):
            out[i + k] = values[k]
    for k in range(count - whole):
        out[whole + k] += a[k] * y[whole + k]


cdef inline void combine(
    real* out, const real* a, const real* b, const real* y, const real* c, const real* z,
    Py_ssize_t count,
) noexcept nogil:
    """out = a * out + b * y + c * z"""
    cdef real[PERIOD] values
    cdef Py_ssize_t block, i, k, whole = count - count % PERIOD
    for block in range(count // PERIOD):
        i = block * PERIOD
        for k in range(PERIOD):
            values[k] = a[k] * out[i + k] + b[k] * y[i + k] + c[k] * z[i + k]
        for k in range(PERIOD):
            out[i + k] = values[k]
    for i in range(whole, count):
        k = i - whole
        out[i] = a[k] * out[i] + b[k] * y[i] + c[k] * z[i]


cdef class MinresRecurrence(Step):
    """One iteration for each watched column of the estimates, from x = 0.

    Each of the three `images` is q in turn, and the next one takes its product with A. The caller
    puts the first p, with a norm near 1, into `images[0]`, and its product into `images[1]`.

    An iterate that meets its threshold may keep a null-space part of `allowance * |x|` at most.
    `eps` is the relative error of a product.

    `orthogonalize(column, spread, q, next_q)`, if it is set, may take rounding error out of each
    new q, until it returns False. `spread` is the largest |A q| so far over the last.
    """

    cdef readonly cnp.ndarray x, r, u
    cdef readonly tuple images
    cdef readonly Py_ssize_t iterations
    cdef public object orthogonalize
    cdef tuple directions
    cdef char* image_data[3]
    cdef char* direction_data[2]
    cdef Step first_product, second_product, third_product
    cdef Estimates estimates
    cdef Column* columns
    cdef Py_ssize_t groups, lanes, length, group_bytes
    cdef int[PERIOD] lane_at
    cdef double damp, allowance, eps
    cdef bint single

    def __init__(
        self, Batch batch not None, Estimates estimates not None, double damp, double allowance,
        double eps,
    ):
        cdef Py_ssize_t k, parts = batch.itemsize // batch.real_size
        if estimates.size != batch.groups * batch.lanes or batch.m != batch.n:
            raise ValueError("the estimates do not fit the batch, or A is not square")
        self.estimates, self.damp, self.allowance, self.eps = estimates, damp, allowance, eps
        self.groups, self.lanes, self.single = batch.groups, batch.lanes, batch.real_size == 4
        self.length = batch.n * batch.lanes * parts
        self.group_bytes = self.length * batch.real_size
        self.x, self.r, self.u = batch.zeros(batch.n), batch.zeros(batch.n), batch.zeros(batch.n)
        self.images = batch.zeros(batch.n), batch.zeros(batch.n), batch.zeros(batch.n)
        self.directions = batch.zeros(batch.n), batch.zeros(batch.n)
        for k in range(3):
            self.image_data[k] = (<cnp.ndarray>self.images[k]).data
        for k in range(2):
            self.direction_data[k] = (<cnp.ndarray>self.directions[k]).data
        for k in range(PERIOD):
            self.lane_at[k] = k // parts % batch.lanes
        self.columns = <Column*>self.allocate(estimates.size, sizeof(Column))
        self.first_product = self.second_product = self.third_product = Step()

    def use(self, Step first not None, Step second not None, Step third not None):
        """The steps that multiply each of the images by A, into the next."""
        self.first_product, self.second_product, self.third_product = first, second, third

    def begin(
        self, Py_ssize_t column, double residual, double gradient, double moved, double size,
        bint restricted,
    ):
        """The norms at the start, a lower bound on that of A, and whether p is the gradient."""
        cdef Estimate* estimate = self.estimates.column(column)
        cdef Column* own = &self.columns[column]
        estimate.residual, estimate.gradient = residual, gradient / residual if residual else 0
        own.size, own.restricted, own.by_gradient = size, restricted, restricted and not self.damp
        own.residual, own.moved = residual, moved
        own.beta = own.old_beta = own.noise = 1
        if own.by_gradient and gradient:
            own.noise = min(self.eps * size / estimate.gradient, 1.0)

    def lift(self, Py_ssize_t column):
        """The iterate is `x - lift * u`."""
        self.estimates.column(column)
        return self.columns[column].lift

    def size(self, Py_ssize_t column):
        """The largest |A q| so far, which bounds |A| from below."""
        self.estimates.column(column)
        return self.columns[column].size

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t group, offset, turn = self.iterations % 3, side = self.iterations % 2
        cdef Arrays arrays
        if turn == 1:
            self.second_product.run()
        elif turn == 2:
            self.third_product.run()
        elif self.iterations:
            self.first_product.run()
        for group in range(self.groups):
            offset = group * self.group_bytes
            arrays = Arrays(
                self.x.data + offset, self.r.data + offset, self.u.data + offset,
                self.direction_data[side] + offset, self.direction_data[1 - side] + offset,
                self.image_data[turn] + offset, self.image_data[(turn + 2) % 3] + offset,
                self.image_data[(turn + 1) % 3] + offset,
            )
            if self.single:
                iterate(self, &arrays, <float*>arrays.x, group * self.lanes)
            else:
                iterate(self, &arrays, <double*>arrays.x, group * self.lanes)
        self.iterations += 1
        return 0

    cdef int orthogonalize_group(self, Py_ssize_t first) except -1 with gil:
        cdef Py_ssize_t lane, group = first // self.lanes, turn = self.iterations % 3
        cdef Column* column
        q, next_q = self.images[turn][group], self.images[(turn + 1) % 3][group]
        for lane in range(self.lanes):
            column = &self.columns[first + lane]
            if column.moves and not column.unaided:
                spread = column.size / hypot(column.alpha, column.beta)
                column.unaided = not self.orthogonalize(
                    first + lane, spread, q[:, lane], next_q[:, lane]
                )
        return 0

    cdef inline double total(self, const double* sums, Py_ssize_t lane) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(PERIOD):
            total += sums[k] if self.lane_at[k] == lane else 0
        return total

    cdef bint would_stray(self, Column* column, double xi, double nu) noexcept nogil:
        """Whether rounding in this step could take the lifted x too far into a null space."""
        cdef double step = (xi * column.nu_squares - column.at_zero * nu) * column.p_norm
        cdef double share = max(self.allowance, self.eps * column.size * column.p_norm)
        step /= column.nu_squares + nu * nu
        column.strayed = hypot(column.strayed, self.eps * column.growth * step)
        return column.strayed > OVERSTATED * share * hypot(column.x_norm, step)

    cdef void weigh_step(
        self, Column* column, Estimate* estimate, double beta, double along, double p_size
    ) noexcept nogil:
        """From the next beta, and xi and |p| times that. They also give the present gradient.

        A step that is only rounding error ends the run. Its p still serves for lifting.
        """
        cdef double lift = column.at_zero / column.nu_squares if column.nu_squares else 0
        cdef double xi, nu, gradient, noise, least = self.eps * hypot(column.size, self.damp)
        cdef bint ends = not beta
        if not (beta < INFINITY and fabs(along) < INFINITY):
            estimate.termination, column.moves = DIVERGED, False
            return
        beta = max(beta, least) or 1
        xi, nu = along / beta, 1 / beta
        if self.iterations:
            nu *= -(column.alpha * column.nu + column.beta * column.old_nu)
            column.size = max(column.size, hypot(column.alpha, beta))
        column.growth = max(column.growth, column.size * fabs(nu))
        if self.iterations:
            gradient = hypot(xi - lift * nu, column.last_step) * hypot(beta, self.damp)
            gradient = gradient / estimate.residual if estimate.residual else 0
            estimate.gradient = min(estimate.gradient, gradient)
            noise = MARGIN * self.eps * column.growth * column.noise * column.residual
            ends |= hypot(xi, column.xi * min(beta / column.beta, 1.0)) <= noise
            ends |= gradient <= least
            ends |= column.by_gradient and gradient > REBOUND * estimate.gradient
        if ends:
            estimate.termination, xi = ROUNDING, 0
        else:
            column.p_norm = max(column.p_norm, p_size / beta)
        if not column.restricted and self.iterations and self.would_stray(column, xi, nu):
            estimate.termination, column.moves = ROUNDING, False
            return
        column.old_beta, column.beta, column.xi = column.beta, beta, xi
        # With damping, zero may be an eigenvalue that the run finds. Then nu would decay, though
        # errors grow. So it gets a start that no polynomial has, and serves only to follow those.
        column.old_nu, column.nu = nu if self.damp and not self.iterations else column.nu, nu
        if not column.restricted:
            column.at_zero += xi * nu
            column.nu_squares += nu * nu

    cdef void choose_iterate(
        self, Column* column, Estimate* estimate, double square, double x_norm
    ) noexcept nogil:
        """From |r|**2. It is lifted in full, unless it meets its threshold with a share of that."""
        cdef double lift = column.at_zero / column.nu_squares if column.nu_squares else 0
        cdef double rise = lift * column.at_zero  # in the square, from lifting in full
        cdef double aim = AIM * max(estimate.residual_threshold, 0.0), share = 1, bound
        if rise and 0 < aim and square < aim * aim:
            share = sqrt(min(CHEAP_RISE * square, aim * aim - square) / rise)
            bound = fabs(column.at_zero) * sqrt(square)
            if (1 - share) * bound > self.allowance * x_norm:
                share = 1 - self.allowance * x_norm / bound
                share = share if square + share * share * rise <= aim * aim else 1
            share = min(share, 1.0)
        column.lift, column.last_step = share * lift, column.xi - lift * column.nu
        column.residual, column.x_norm = sqrt(square), x_norm
        estimate.residual = sqrt(square + share * share * rise)


cdef int iterate(MinresRecurrence self, Arrays* arrays, real* x, Py_ssize_t first) except -1 nogil:
    """For the group that begins with that column."""
    cdef real* r = <real*>arrays.r
    cdef real* u = <real*>arrays.u
    cdef real* p = <real*>arrays.p
    cdef real* old_p = <real*>arrays.old_p
    cdef real* q = <real*>arrays.q
    cdef real* old_q = <real*>arrays.old_q
    cdef real* t = <real*>arrays.t
    cdef Column* columns = self.columns + first
    cdef Estimate* estimates = self.estimates.columns + first
    cdef Column* column
    cdef double[4][PERIOD] sums
    cdef real[PERIOD] a, b, c
    cdef double damp = self.damp, beta, along
    cdef Py_ssize_t chunk, i, k, lane, count, chunks = (self.length + CHUNK - 1) // CHUNK
    cdef bint moves = False, aided = False, by_gradient = False

    for lane in range(self.lanes):
        columns[lane].moves = estimates[lane].watched and estimates[lane].termination == RUNNING
        moves |= columns[lane].moves
        by_gradient |= columns[lane].by_gradient
        aided |= columns[lane].moves and not columns[lane].unaided
    if not moves:  # an operator is spared the product with a zero vector
        memset(t, 0, self.group_bytes)
        return 0
    aided &= self.iterations > 0 and self.orthogonalize is not None

    if self.iterations:
        for k in range(PERIOD):
            column = &columns[self.lane_at[k]]
            a[k] = -column.xi / column.beta if column.moves and column.by_gradient else 0
        memset(sums, 0, sizeof(sums))
        for chunk in range(chunks):
            i, count = chunk * CHUNK, min(<Py_ssize_t>CHUNK, self.length - chunk * CHUNK)
            add_multiple(u + i, a, t + i, count if by_gradient else 0)
            add_dot(sums[0], q + i, t + i, count)
            add_dot(sums[1], q + i, old_q + i, count if self.iterations > 1 else 0)
            if damp:
                add_dot(sums[2], p + i, q + i, count)
                add_dot(sums[3], p + i, old_p + i, count)
        for lane in range(self.lanes):
            column, beta = &columns[lane], columns[lane].beta
            column.alpha = (
                (self.total(sums[0], lane) + damp * damp * self.total(sums[2], lane)) / beta / beta
                - (self.total(sums[1], lane) + damp * damp * self.total(sums[3], lane))
                / column.old_beta
            )

    for k in range(PERIOD):
        column = &columns[self.lane_at[k]]
        a[k] = 1 / column.beta if column.moves else 0
        b[k] = -column.alpha / column.beta if column.moves else 0
        c[k] = -column.beta / column.old_beta if column.moves and self.iterations > 1 else 0
    if aided:
        combine(t, a, b, q, c, old_q, self.length)
        self.orthogonalize_group(first)
    memset(sums, 0, sizeof(sums))
    for chunk in range(chunks):
        i, count = chunk * CHUNK, min(<Py_ssize_t>CHUNK, self.length - chunk * CHUNK)
        combine(t + i, a, b, q + i, c, old_q + i, 0 if aided else count)
        combine(old_p + i, c, b, p + i, a, q + i, count)
        add_dot(sums[0], t + i, t + i, count)
        add_dot(sums[1], t + i, r + i, count)
        add_dot(sums[2], old_p + i, old_p + i, count)
        if damp or by_gradient:
            add_dot(sums[3], old_p + i, u + i, count)
    q, p = t, old_p
    for lane in range(self.lanes):
        if columns[lane].moves:
            beta = sqrt(self.total(sums[0], lane) + damp * damp * self.total(sums[2], lane))
            along = self.total(sums[3], lane)
            if not columns[lane].by_gradient:
                along = self.total(sums[1], lane) + damp * along
            self.weigh_step(
                &columns[lane], &estimates[lane], beta, along, sqrt(self.total(sums[2], lane))
            )

    for k in range(PERIOD):
        column = &columns[self.lane_at[k]]
        a[k] = column.xi / column.beta if column.moves else 0
        b[k] = -a[k]
        c[k] = column.nu / column.beta if column.moves and not column.restricted else damp * b[k]
    memset(sums, 0, sizeof(sums))
    for chunk in range(chunks):
        i, count = chunk * CHUNK, min(<Py_ssize_t>CHUNK, self.length - chunk * CHUNK)
        add_multiple(x + i, a, p + i, count)
        add_multiple(r + i, b, q + i, count)
        add_multiple(u + i, c, p + i, count)
        add_dot(sums[0], r + i, r + i, count)
        add_dot(sums[1], x + i, x + i, count)
        if damp:
            add_dot(sums[0], u + i, u + i, count)
    for lane in range(self.lanes):
        if columns[lane].moves:
            self.choose_iterate(
                &columns[lane], &estimates[lane], self.total(sums[0], lane),
                hypot(columns[lane].moved, sqrt(self.total(sums[1], lane))),
            )
    return 0
