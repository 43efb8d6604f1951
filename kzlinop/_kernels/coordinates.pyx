"""Accelerated coordinate descent within bounds, on unit columns in double precision.

The steps are those of Lin, Lu and Xiao's APCG, in a shuffled order. The iterate is
`decay * u + v`, so that a step touches one column only. The residuals of u and v lie side by
side, and the two cost little more than one.

An L1 penalty is linear on either side of its kink. So a variable treats the kink as one more
bound, which it may leave in either direction once it has come to rest there.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

include "bounded.pxi"

cdef extern from *:
    """
    typedef double kz_pair __attribute__((vector_size(16), aligned(8)));

    /* A column is read once in a pass, so it should not displace the residuals. */
    #define KZ_PREFETCH(address) __builtin_prefetch(address, 0, 0)

    /* A column with no `rows` is dense. */
    #define KZ_GATHER(AT) \\
        for (; k + 4 <= size; k += 4) { \\
            a += values[k] * pairs[AT(k)]; \\
            b += values[k + 1] * pairs[AT(k + 1)]; \\
            c += values[k + 2] * pairs[AT(k + 2)]; \\
            d += values[k + 3] * pairs[AT(k + 3)]; \\
        } \\
        for (; k < size; k++) a += values[k] * pairs[AT(k)];
    #define KZ_SPARSE(k) rows[k]
    #define KZ_DENSE(k) (k)

    static inline double kz_gather(
        const double *values, const int32_t *rows, int64_t size, const double *r, double decay
    ) {
        const kz_pair *pairs = (const kz_pair *)r;
        kz_pair a = {0, 0}, b = a, c = a, d = a;
        int64_t k = 0;
        if (rows) { KZ_GATHER(KZ_SPARSE) } else { KZ_GATHER(KZ_DENSE) }
        a = (a + b) + (c + d);
        return decay * a[0] + a[1];
    }

    static inline void kz_scatter(
        const double *values, const int32_t *rows, int64_t size, double *r, double u, double v
    ) {
        kz_pair *pairs = (kz_pair *)r, step = {u, v};
        if (rows) {
            _Pragma("GCC unroll 4")
            for (int64_t k = 0; k < size; k++) pairs[rows[k]] -= values[k] * step;
        } else {
            _Pragma("GCC unroll 4")
            for (int64_t k = 0; k < size; k++) pairs[k] -= values[k] * step;
        }
    }
    """
    double gather "kz_gather" (
        const double*, const int32_t*, int64_t, const double*, double
    ) noexcept nogil
    void scatter "kz_scatter" (
        const double*, const int32_t*, int64_t, double*, double, double
    ) noexcept nogil
    void prefetch "KZ_PREFETCH" (const void*) noexcept nogil

# The friction of a pass is YOUTH / (age + YOUTH), so the momentum builds up with age. The age is
# halved each time the gradient has fallen by this factor, which holds it near the best for the
# least singular value. Those three numbers took the fewest passes over a range of problems.
cdef double YOUTH = 3, FALL = 0.1
# Failing that, a round ends after this many passes, and the next gets twice as many.
cdef int64_t FIRST_PATIENCE = 24
# Short columns each miss the cache in a shuffled order, so this many neighbours stay together,
# if there are many.
cdef int64_t TILE = 8, SHORT_COLUMN = 48, MANY_COLUMNS = 2048
# A rise in the residual norm stops the momentum, except in the first few passes of a round. One
# of less than this, relatively, may be rounding error.
cdef int64_t SETTLING = 3
cdef double NO_RISE = 1e-13
# The entries of the next column that are fetched ahead. The processor follows on from there.
cdef int64_t FETCHED = 512


cdef class Descent:
    """Minimizes `|r - B d|**2 + |e - damping * d|**2` for `lower <= d <= upper`.

    B is in CSC format, with `rows` None if it is dense, and its indices are trusted. `variables`
    has the rows moved, lower, upper and e. It and r are moved along after each round of passes.

    Two further rows, kinks and caps, add `2 * caps @ abs(d - kinks)`. `residual` is the root of
    the whole sum.
    """

    cdef list held
    cdef const double* values
    cdef const int32_t* rows
    cdef const int64_t* starts
    cdef const double* damping
    cdef double* variables
    cdef double* r
    cdef const double* kinks  # NULL without a penalty
    cdef const double* caps
    cdef double* pairs  # for each row: -B u, and r - B v
    cdef double* uv
    cdef double* slopes  # the gradient, as the last pass met it
    cdef int64_t* order  # the first `working` take part in this round
    cdef int64_t m, n, size, working, tile, passes, patience
    cdef uint64_t random
    cdef double decay, first_gradient, first_residual, least_residual
    cdef readonly int64_t age  # 1 after a pass without momentum
    cdef readonly double residual, gradient, visited

    def __init__(
        self, ndarray values not None, ndarray rows, ndarray starts not None,
        ndarray damping not None, ndarray variables not None, ndarray r not None,
    ):
        self.m, self.n = PyArray_SIZE(r), PyArray_SIZE(damping)
        self.held = [values, rows, starts, damping, variables, r]
        self.starts = <int64_t*>data_of(starts, NPY_INT64, self.n + 1)
        self.values = <double*>data_of(values, NPY_DOUBLE, self.starts[self.n])
        if rows is not None:
            self.rows = <int32_t*>data_of(rows, NPY_INT32, self.starts[self.n])
        elif self.starts[self.n] != self.m * self.n:
            raise ValueError("a dense matrix needs an entry for each row and column")
        self.damping = <double*>data_of(damping, NPY_DOUBLE, self.n)
        self.size = (6 if len(variables) == 6 else 4) * self.n
        self.variables = <double*>data_of(variables, NPY_DOUBLE, self.size)
        if len(variables) == 6:
            self.kinks, self.caps = self.variables + 4 * self.n, self.variables + 5 * self.n
        self.r = <double*>data_of(r, NPY_DOUBLE, self.m)
        self.pairs = <double*>allocate(self.held, 2 * self.m, NPY_DOUBLE)
        self.uv = <double*>allocate(self.held, 2 * self.n, NPY_DOUBLE)
        self.slopes = <double*>allocate(self.held, self.n, NPY_DOUBLE)
        self.order = <int64_t*>allocate(self.held, self.n, NPY_INT64)
        self.patience, self.gradient = FIRST_PATIENCE, INFINITY
        are_short = self.starts[self.n] < SHORT_COLUMN * self.n
        self.tile = TILE if are_short and self.n >= MANY_COLUMNS else 1
        self.rebase(0)

    def run(self, int64_t limit, double residual, double gradient, double floor):
        """Make up to `limit` passes, and return how many.

        It ends early at that residual norm, or at that ratio of the gradient to it. A ratio of
        `floor` is rounding error, and brings on a restart.
        """
        cdef int64_t done = 0
        with nogil:
            while done < limit:
                self.advance(floor)
                done += 1
                if self.residual <= residual or self.gradient < gradient * self.residual:
                    break
                if self.age == 1 and not self.gradient > floor * self.residual:
                    break
        return done

    def write(self, ndarray variables not None, ndarray r not None):
        """Move copies of `variables` and r to the iterate."""
        self.fold(
            <double*>data_of(variables, NPY_DOUBLE, self.size),
            <double*>data_of(r, NPY_DOUBLE, self.m),
        )

    cdef void advance(self, double floor) noexcept nogil:
        """A pass. The first of a round visits every variable, and sets the pinned ones aside."""
        cdef int64_t j
        cdef bint fallen = self.gradient <= FALL * self.first_gradient
        cdef bint rounding = self.gradient <= floor * self.residual
        cdef bint overshot = self.passes > SETTLING and not (
            self.residual <= (1 + NO_RISE) * self.least_residual
        )
        self.least_residual = min(self.least_residual, self.residual)
        if self.passes > 1 and (fallen or rounding or overshot or self.passes >= self.patience):
            if not self.residual <= (1 + NO_RISE) * self.first_residual:
                self.patience, self.age = max(self.passes // 2, 2), 0
            else:
                self.fold(self.variables, self.r)
                if rounding:
                    self.age = 0
                elif fallen:
                    self.age = max(self.age // 2, 2)
                elif not overshot:
                    self.patience *= 2
            self.rebase(self.decay if self.age and not overshot else 0)
            self.passes = 0
        if not self.passes:
            for j in range(self.n):
                self.order[j] = j
            self.working, self.first_residual = self.n, self.residual
        self.sweep(YOUTH / (self.age + YOUTH))
        if not self.age:
            self.fold(self.variables, self.r)
            self.rebase(0)
            self.first_residual = self.residual
        if not self.passes:
            self.set_pinned_aside()
            self.first_gradient, self.least_residual = self.gradient, self.residual
        self.passes += 1
        self.age += 1

    cdef void sweep(self, double friction) noexcept nogil:
        """A step for each working variable. A friction of 1 is plain coordinate descent."""
        cdef const double* lower = self.variables + self.n
        cdef const double* upper = lower + self.n
        cdef const double* e = upper + self.n
        cdef const int32_t* rows = NULL
        cdef double* uv = self.uv
        cdef double decay = self.decay, squares = 0, reach = 1 / friction
        cdef double shrink = 1, y, z, low, high, side, slope, step, u, v, to_u, to_v
        cdef int64_t k, j, start, size, visited = 0
        if friction < 1 and self.working:
            shrink = (self.working - friction) / (self.working + friction)
        self.shuffle()
        for k in range(self.working):
            j = self.order[k]
            if k + 1 < self.working:
                self.fetch_ahead(self.order[k + 1])
            if k + 2 < self.working:
                prefetch(self.starts + self.order[k + 2])
            start = self.starts[j]
            size = self.starts[j + 1] - start
            if self.rows:
                rows = self.rows + start
            decay *= shrink
            y, z = uv[2 * j + 1] + decay * uv[2 * j], uv[2 * j + 1] - decay * uv[2 * j]
            slope = gather(self.values + start, rows, size, self.pairs, decay)
            slope += self.damping[j] * (e[j] - self.damping[j] * y)
            self.slopes[j] = slope
            low, high = lower[j], upper[j]
            if self.caps and self.caps[j]:
                side = (y - self.kinks[j]) + (z - self.kinks[j])
                if (side if side else slope) > 0:
                    slope, low = slope - self.caps[j], clip(self.kinks[j], low, high)
                else:
                    slope, high = slope + self.caps[j], clip(self.kinks[j], low, high)
            step = clip(slope, low - y, high - y)
            squares += step * step
            visited += size
            step = slope * reach
            if low - z < step < high - z:
                to_u, to_v = (friction - 1) / 2 * step / decay, (friction + 1) / 2 * step
                uv[2 * j] += to_u
                uv[2 * j + 1] += to_v
            else:
                # Momentum would only bring x near the bound, so x takes the plain step instead.
                z = low if step <= low - z else high
                y = clip(y + slope, low, high)
                u, v = (y - z) / 2 / decay, (y + z) / 2
                to_u, to_v = u - uv[2 * j], v - uv[2 * j + 1]
                uv[2 * j], uv[2 * j + 1] = u, v
            if to_u != 0 or to_v != 0:
                scatter(self.values + start, rows, size, self.pairs, to_u, to_v)
                visited += size
        self.decay, self.gradient = decay, sqrt(squares)
        self.visited += visited
        self.measure()

    cdef inline void fetch_ahead(self, int64_t j) noexcept nogil:
        """In a shuffled order the processor cannot foresee which column comes next."""
        cdef int64_t k = self.starts[j], stop = min(self.starts[j + 1], k + FETCHED)
        while k < stop:
            prefetch(self.values + k)
            prefetch(self.values + k + 8)
            if self.rows:
                prefetch(self.rows + k)
            k += 16

    cdef void measure(self) noexcept nogil:
        cdef const double* e = self.variables + 3 * self.n
        cdef const double* pairs = self.pairs
        cdef double decay = self.decay, even = 0, odd = 0, entry, x
        cdef int64_t k
        for k in range(0, 2 * self.m - 2, 4):
            entry = decay * pairs[k] + pairs[k + 1]
            even += entry * entry
            entry = decay * pairs[k + 2] + pairs[k + 3]
            odd += entry * entry
        if self.m % 2:
            entry = decay * pairs[2 * self.m - 2] + pairs[2 * self.m - 1]
            even += entry * entry
        for k in range(self.n):
            x = decay * self.uv[2 * k] + self.uv[2 * k + 1]
            entry = e[k] - self.damping[k] * x
            odd += entry * entry
            if self.caps:
                even += 2 * self.caps[k] * fabs(x - self.kinks[k])
        self.residual = sqrt(even + odd)

    cdef void shuffle(self) noexcept nogil:
        """By a linear congruential generator with a fixed seed, so that every run is the same."""
        cdef int64_t tile = self.tile, k, other, i
        cdef int64_t* order = self.order
        for k in range(self.working // tile - 1, 0, -1):
            self.random = self.random * 6364136223846793005ULL + 1442695040888963407ULL
            other = ((self.random >> 32) * <uint64_t>(k + 1)) >> 32
            other = (other - k) * tile
            for i in range(k * tile, (k + 1) * tile):
                order[i], order[i + other] = order[i + other], order[i]

    cdef void set_pinned_aside(self) noexcept nogil:
        """For this round: those that press on a bound or a kink harder than all the rest pull."""
        cdef const double* lower = self.variables + self.n
        cdef const double* upper = lower + self.n
        cdef double x, upwards, downwards
        cdef int64_t j
        self.working = 0
        for j in range(self.n):
            x = self.uv[2 * j + 1]
            upwards, downwards = self.slopes[j], -self.slopes[j]  # the pull in each direction
            if self.caps:
                upwards -= self.caps[j] if x >= self.kinks[j] else -self.caps[j]
                downwards -= self.caps[j] if x <= self.kinks[j] else -self.caps[j]
            if self.uv[2 * j] != 0 or not (
                (x == upper[j] or upwards < -self.gradient)
                and (x == lower[j] or downwards < -self.gradient)
            ):
                self.order[self.working] = j
                self.working += 1

    cdef void fold(self, double* variables, double* r) noexcept nogil:
        cdef double* lower = variables + self.n
        cdef double* upper = lower + self.n
        cdef double* e = upper + self.n
        cdef double step
        cdef int64_t k
        for k in range(self.n):
            step = clip(self.decay * self.uv[2 * k] + self.uv[2 * k + 1], lower[k], upper[k])
            variables[k] += step
            lower[k] -= step
            upper[k] -= step
            e[k] -= self.damping[k] * step
            if self.caps:
                variables[4 * self.n + k] -= step
        for k in range(self.m):
            r[k] = self.decay * self.pairs[2 * k] + self.pairs[2 * k + 1]

    cdef void rebase(self, double kept) noexcept nogil:
        """Put the iterate at `variables` and r, and multiply the momentum u by `kept`."""
        cdef int64_t k
        for k in range(self.n):
            self.uv[2 * k] = kept * self.uv[2 * k] if kept else 0
            self.uv[2 * k + 1] = -self.uv[2 * k]
        for k in range(self.m):
            self.pairs[2 * k] = kept * self.pairs[2 * k] if kept else 0
            self.pairs[2 * k + 1] = self.r[k] - self.pairs[2 * k]
        self.decay = 1
