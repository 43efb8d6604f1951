"""The exact minimum of a small dense problem within bounds.

It is the active-set method of Lawson and Hanson, with Stark and Parker's two-sided bounds. The
rows of an R factor are reflected in place, so that the free columns always form a triangle.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

include "bounded.pxi"

# A column this near the span of the others does not join them at the start, but only once its
# gradient shows a gain. Rounding error alone would otherwise move x far along it.
cdef double DOUBTFUL = 1e-6
# The rounding error in the gradient of a unit column, for a residual of norm 1.
cdef double GRADIENT_NOISE = 4 * DBL_EPSILON
# Rounding can make the method cycle. It needs about one release for each variable.
cdef int64_t MOST_RELEASES = 10
# Entries that are visited between two looks for Ctrl-C.
cdef double BURST = 1e7


cdef inline void add(double* out, double factor, const double* row, int64_t size) noexcept nogil:
    cdef int64_t j
    for j in range(size):
        out[j] += factor * row[j]


cdef class ActiveSet:
    """Minimizes `|R d|**2 - 2 * gradient @ d` for `lower <= d <= upper`, from d = 0.

    R has columns of norm 1 or 0, and those in `leading`, which is trusted, form a regular upper
    triangle. `R @ z` counts as zero if its norm is below `rank_tolerance * |z|`. The gradient
    is that of a residual of norm about 1.
    """

    cdef list held
    cdef const double* R
    cdef const int64_t* leading
    # R, reflected, and then one more column: the part of the residual that the free ones span.
    cdef double* rows
    cdef double* slopes  # the gradient, as it will be once that part is gone
    cdef double* step  # of each free variable
    cdef double* scratch
    cdef double* lower
    cdef double* upper
    cdef double* d
    cdef int64_t* free  # in the order of the triangle
    cdef int64_t height, n, count, releases
    cdef double rank_tolerance, next_look
    cdef tuple rooms
    cdef readonly object moved  # d
    cdef readonly double gain  # the fall of the squared residual, summed without cancellation
    cdef readonly double visited  # entries of R, since it was made
    cdef readonly bint solved, cycling

    def __cinit__(self, ndarray R not None, ndarray leading not None, double rank_tolerance):
        self.height, self.n = R.shape
        self.held, self.rank_tolerance = [R, leading], rank_tolerance
        self.R = <double*>data_of(R, NPY_DOUBLE, self.height * self.n)
        self.leading = <int64_t*>data_of(leading, NPY_INT64, self.height)
        self.rows = <double*>allocate(self.held, self.height * (self.n + 1), NPY_DOUBLE)
        self.slopes = <double*>allocate(self.held, self.n, NPY_DOUBLE)
        self.step = <double*>allocate(self.held, self.height, NPY_DOUBLE)
        self.scratch = <double*>allocate(self.held, self.n + 1, NPY_DOUBLE)
        self.free = <int64_t*>allocate(self.held, self.height, NPY_INT64)
        self.d = <double*>allocate(self.held, self.n, NPY_DOUBLE)
        self.moved, self.solved = self.held.pop(), True

    def start(self, ndarray gradient not None, ndarray lower not None, ndarray upper not None):
        """Descend as far as a first guess of the free variables allows.

        `lower` and `upper` are changed in place: they remain the room that each variable has, and
        0 on a bound.
        """
        cdef const double* slopes = <double*>data_of(gradient, NPY_DOUBLE, self.n)
        self.solved, self.rooms = True, (lower, upper)
        self.lower = <double*>data_of(lower, NPY_DOUBLE, self.n)
        self.upper = <double*>data_of(upper, NPY_DOUBLE, self.n)
        with nogil:
            self.begin(slopes)

    def release(self):
        """Free one more variable and descend, or find that none gains."""
        if not self.solved:
            with nogil:
                self.release_one()

    def condition(self):
        """Of the free columns."""
        return self.estimate_condition()

    def solve_each(
        self, ndarray gradients not None, ndarray lower not None, ndarray upper not None
    ):
        """Solve a problem for each row of these, in place: `gradients` becomes d.

        Returns the gain of each, which is infinite if the method cycled, and its `condition`.
        """
        cdef int64_t k, n = self.n, problems = len(gradients)
        cdef list results = []
        cdef double* slopes = <double*>data_of(gradients, NPY_DOUBLE, problems * n)
        cdef double* lowers = <double*>data_of(lower, NPY_DOUBLE, problems * n)
        cdef double* uppers = <double*>data_of(upper, NPY_DOUBLE, problems * n)
        cdef double* gains = <double*>allocate(results, problems, NPY_DOUBLE)
        cdef double* conditions = <double*>allocate(results, problems, NPY_DOUBLE)
        self.rooms = lower, upper
        with nogil:
            for k in range(problems):
                self.lower, self.upper = lowers + k * n, uppers + k * n
                self.begin(slopes + k * n)
                while not (self.solved or self.cycling):
                    self.release_one()
                memcpy(slopes + k * n, self.d, n * sizeof(double))
                gains[k] = self.gain if self.solved else INFINITY
                conditions[k] = self.estimate_condition()
        return tuple(results)

    cdef inline double* row(self, int64_t i) noexcept nogil:
        return self.rows + i * (self.n + 1)

    cdef inline int spend(self, int64_t entries) except -1 nogil:
        self.visited += entries
        if self.visited > self.next_look:
            self.next_look = self.visited + BURST
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef inline double pull(self, int64_t j) noexcept nogil:
        """The size of a slope, or 0 if it presses on a bound."""
        cdef double slope = self.slopes[j]
        return max(slope * (self.upper[j] > 0), -slope * (self.lower[j] < 0))

    cdef int begin(self, const double* gradient) except -1 nogil:
        """Free the leading variables that are inside their bounds, or are pulled there.

        They are cheap to take in that order, and cannot depend on each other.
        """
        cdef int64_t i, j, n = self.n
        for i in range(self.height):
            memcpy(self.row(i), self.R + i * n, n * sizeof(double))
            self.row(i)[n] = 0
        memcpy(self.slopes, gradient, n * sizeof(double))
        memset(self.d, 0, n * sizeof(double))
        self.count = self.releases = 0
        self.gain, self.solved, self.cycling = 0, False, False
        self.spend(self.height * n)
        for i in range(self.height):
            j = self.leading[i]
            if self.lower[j] < 0 < self.upper[j] or self.pull(j) > GRADIENT_NOISE:
                if self.length(j, i + 1) > max(DOUBTFUL, self.rank_tolerance):
                    self.admit(j, i + 1)
        return self.descend()

    cdef int release_one(self) except -1 nogil:
        """The variable with the steepest gradient or, failing that, any that gains."""
        cdef int64_t j, steepest = 0
        cdef double most = 0
        self.releases += 1
        self.cycling = self.releases > MOST_RELEASES * (self.n + 10)
        for j in range(self.n):
            if self.pull(j) > most:
                steepest, most = j, self.pull(j)
        for j in range(-1, self.n if most > GRADIENT_NOISE else -1):
            if self.gains(steepest if j < 0 else j):
                self.admit(steepest if j < 0 else j, self.height)
                return self.descend()
        self.solved = True
        return 0

    cdef bint gains(self, int64_t j) except -1 nogil:
        """Whether more than rounding error is left of column j and its slope.

        What is left is a combination z of it and the free columns, and so are its errors.
        """
        cdef double length, size
        if not self.pull(j) > GRADIENT_NOISE:
            return False
        length = self.length(j, self.height)
        if not length > self.rank_tolerance:
            return False
        size = sqrt(1 + self.solve(j))
        self.spend(self.count * self.count // 2)
        return length > self.rank_tolerance * size and self.pull(j) > GRADIENT_NOISE * size

    cdef inline double length(self, int64_t j, int64_t stop) noexcept nogil:
        """Of column j, less its part in the span of the free ones. It is 0 from row `stop` on."""
        cdef double squares = 0
        cdef int64_t i
        for i in range(self.count, stop):
            squares += self.row(i)[j] * self.row(i)[j]
        return sqrt(squares)

    cdef int admit(self, int64_t j, int64_t stop) except -1 nogil:
        cdef double* top = self.row(self.count)
        self.append(j, stop)
        top[self.n] = self.slopes[j] / top[j]
        add(self.slopes, -top[self.n], top, self.n)
        self.slopes[j] = 0
        return 0

    cdef int append(self, int64_t j, int64_t stop) except -1 nogil:
        """Make column j the next of the triangle, by a Householder reflection."""
        cdef int64_t i, width = self.n + 1, first = self.count
        cdef double* top = self.row(first)
        cdef double* image = self.scratch
        cdef double pivot, scale
        if stop > first + 1:
            pivot = -copysign(self.length(j, stop), top[j])
            scale = 1 / (pivot * (top[j] - pivot))
            memset(image, 0, width * sizeof(double))
            add(image, top[j] - pivot, top, width)
            for i in range(first + 1, stop):
                add(image, self.row(i)[j], self.row(i), width)
            top[j] -= pivot
            for i in range(first, stop):
                add(self.row(i), scale * self.row(i)[j], image, width)
                self.row(i)[j] = 0
            top[j] = pivot
        self.free[first] = j
        self.count += 1
        return self.spend(2 * (stop - first) * width)

    cdef double solve(self, int64_t j) noexcept nogil:
        """Put in `step` the free columns' best fit to column j, and return its squared norm."""
        cdef const int64_t* free = self.free
        cdef double* step = self.step
        cdef const double* row
        cdef double even, odd, squares = 0
        cdef int64_t i, k
        for i in range(self.count - 1, -1, -1):
            row = self.row(i)
            even, odd = row[j], 0
            for k in range(self.count - 1, i + 1, -2):
                even -= row[free[k]] * step[k]
                odd -= row[free[k - 1]] * step[k - 1]
            if (self.count - i) % 2 == 0:
                even -= row[free[i + 1]] * step[i + 1]
            step[i] = (even + odd) * (1 / row[free[i]])
            squares += step[i] * step[i]
        return squares

    cdef inline double room(self, int64_t i) noexcept nogil:
        return self.lower[self.free[i]] if self.step[i] < 0 else self.upper[self.free[i]]

    cdef inline double reach(self, int64_t i) noexcept nogil:
        """The share of its step that takes a free variable to a bound, if that is less than 1."""
        return self.room(i) / self.step[i] if fabs(self.step[i]) > fabs(self.room(i)) else 1

    cdef int descend(self) except -1 nogil:
        """Go to the minimum over the free variables, and bind those that are in the way."""
        cdef int64_t i, j, count, n = self.n
        cdef double share = 0, step
        while share < 1:
            self.solve(n)
            self.spend(self.count * self.count // 2 + n)
            count, share = self.count, 1
            for i in range(count):
                share = min(share, self.reach(i))
            for i in range(count):
                j = self.free[i]
                if self.reach(i) == share < 1:
                    step, self.free[i] = self.room(i), -1
                else:
                    step = clip(share * self.step[i], self.lower[j], self.upper[j])
                self.d[j] += step
                self.lower[j] -= step
                self.upper[j] -= step
                self.gain += share * (2 - share) * self.row(i)[n] * self.row(i)[n]
                self.row(i)[n] *= 1 - share
            if share < 1:
                self.close_gaps()
        return 0

    cdef int close_gaps(self) except -1 nogil:
        """Make a triangle again of the columns that are still free."""
        cdef int64_t i, count = self.count
        self.count = 0
        for i in range(count):
            if self.free[i] >= 0:
                self.append(self.free[i], i + 1)
        for i in range(self.count, count):
            add(self.slopes, self.row(i)[self.n], self.row(i), self.n)
            self.row(i)[self.n] = 0
        return 0

    cdef double estimate_condition(self) noexcept nogil:
        """`1 / σ_min`, by a step of inverse iteration from LINPACK's start."""
        cdef double* sums = self.scratch
        cdef double* row
        cdef double squares = 0, condition
        cdef int64_t i, j, n = self.n
        memset(sums, 0, n * sizeof(double))
        for i in range(self.count):
            row, j = self.row(i), self.free[i]
            row[n] = (sums[j] + copysign(1, sums[j])) / row[j]
            squares += row[n] * row[n]
            add(sums, -row[n], row, n)
        condition = sqrt(self.solve(n) / squares) if self.count else 1
        for i in range(self.count):
            self.row(i)[n] = 0
        return condition if condition < INFINITY else INFINITY
