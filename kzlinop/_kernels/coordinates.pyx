"""Accelerated coordinate descent within bounds, on unit columns in double precision.

The steps are those of Lin, Lu and Xiao's APCG, in a shuffled order. The iterate is
`decay * u + v`, so that a step touches one column only. The residuals of u and v lie side by
side, and the two cost little more than one.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memset

cdef extern from *:
    """
    typedef double kz_pair __attribute__((vector_size(16), aligned(8)));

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
    void prefetch "__builtin_prefetch" (const void*) noexcept nogil

# Declared here, since NumPy's own declarations take seconds to compile.
cdef extern from "numpy/arrayobject.h":
    ctypedef class numpy.ndarray [object PyArrayObject, check_size ignore]:
        pass
    ctypedef Py_ssize_t npy_intp
    enum:
        NPY_INT32, NPY_INT64, NPY_DOUBLE
    int _import_array() except -1
    object PyArray_ZEROS(int, npy_intp*, int, int)
    void* PyArray_DATA(ndarray) nogil
    npy_intp PyArray_SIZE(ndarray)
    int PyArray_TYPE(ndarray)
    bint PyArray_ISCARRAY(ndarray)

_import_array()

# The momentum restarts once the gradient has fallen by this factor. That also puts on their
# bounds the variables that it only brings near.
cdef double RESTART_FALL = 0.1
# Failing that it restarts after this many passes, and gets twice as many the next time.
cdef int64_t FIRST_PATIENCE = 24
# A residual norm that has risen by less than this, relatively, may only have been rounded.
cdef double NO_RISE = 1e-13
# The entries of the next column that are fetched ahead. The processor follows on from there.
cdef int64_t FETCHED = 512


cdef void* data_of(ndarray array, int typenum, int64_t size) except NULL:
    if not (PyArray_ISCARRAY(array) and PyArray_TYPE(array) == typenum):
        raise TypeError("an array has the wrong type or layout for coordinate descent")
    if PyArray_SIZE(array) != size:
        raise ValueError("an array has the wrong size for coordinate descent")
    return PyArray_DATA(array)


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    return min(max(value, lower), upper)


cdef class Descent:
    """Minimizes `|r - B d|**2 + |e - damping * d|**2` for `lower <= d <= upper`.

    B is in CSC format, with `rows` None if it is dense, and its indices are trusted. `variables`
    has the rows moved, lower, upper and e. It and r are moved along at each restart.
    """

    cdef list held
    cdef const double* values
    cdef const int32_t* rows
    cdef const int64_t* starts
    cdef const double* damping
    cdef double* variables
    cdef double* r
    cdef double* pairs  # for each row: -B u, and r - B v
    cdef double* uv
    cdef double* slopes  # the gradient, as the last plain pass met it
    cdef int64_t* order  # the first `working` take part in the accelerated passes
    cdef int64_t m, n, working, patience
    cdef uint64_t random
    cdef double decay, first_gradient, first_residual
    cdef readonly int64_t age  # the passes since the restart, of which the first is plain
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
        self.variables = <double*>data_of(variables, NPY_DOUBLE, 4 * self.n)
        self.r = <double*>data_of(r, NPY_DOUBLE, self.m)
        self.pairs = <double*>self.allocate(2 * self.m, NPY_DOUBLE)
        self.uv = <double*>self.allocate(2 * self.n, NPY_DOUBLE)
        self.slopes = <double*>self.allocate(self.n, NPY_DOUBLE)
        self.order = <int64_t*>self.allocate(self.n, NPY_INT64)
        self.patience, self.gradient = FIRST_PATIENCE, INFINITY
        self.clear()

    cdef void* allocate(self, npy_intp size, int typenum) except NULL:
        cdef ndarray array = PyArray_ZEROS(1, &size, typenum, 0)
        self.held.append(array)
        return PyArray_DATA(array)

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
            <double*>data_of(variables, NPY_DOUBLE, 4 * self.n),
            <double*>data_of(r, NPY_DOUBLE, self.m),
        )

    cdef void advance(self, double floor) noexcept nogil:
        cdef int64_t j
        cdef bint fallen = self.gradient <= max(
            RESTART_FALL * self.first_gradient, floor * self.residual
        )
        cdef bint astray = not self.residual <= 2 * self.first_residual
        if self.age > 1 and (fallen or astray or self.age >= self.patience):
            if self.residual <= (1 + NO_RISE) * self.first_residual:
                self.fold(self.variables, self.r)
                if not fallen:
                    self.patience *= 2
            else:
                self.patience = max(self.age // 2, 2)
            self.clear()
            self.age = 0
        if self.age:
            self.sweep(2.0 / (self.age + 2))
        else:
            for j in range(self.n):
                self.order[j] = j
            self.working = self.n
            self.sweep(1)
            self.fold(self.variables, self.r)
            self.clear()
            self.set_pinned_aside()
            self.first_gradient, self.first_residual = self.gradient, self.residual
        self.age += 1

    cdef void sweep(self, double friction) noexcept nogil:
        """A step for each working variable. A friction of 1 is plain coordinate descent."""
        cdef const double* lower = self.variables + self.n
        cdef const double* upper = lower + self.n
        cdef const double* e = upper + self.n
        cdef const int32_t* rows = NULL
        cdef double* uv = self.uv
        cdef double decay = self.decay, squares = 0, reach = 1 / friction
        cdef double shrink = 1, y, z, slope, step, to_u, to_v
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
            step = clip(slope, lower[j] - y, upper[j] - y)
            squares += step * step
            step = clip(slope * reach, lower[j] - z, upper[j] - z)
            visited += size
            if step != 0:
                to_u, to_v = (friction - 1) / 2 * step / decay, (friction + 1) / 2 * step
                uv[2 * j] += to_u
                uv[2 * j + 1] += to_v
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
        cdef double decay = self.decay, even = 0, odd = 0, entry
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
            entry = e[k] - self.damping[k] * (decay * self.uv[2 * k] + self.uv[2 * k + 1])
            odd += entry * entry
        self.residual = sqrt(even + odd)

    cdef void shuffle(self) noexcept nogil:
        """By a linear congruential generator with a fixed seed, so that every run is the same."""
        cdef int64_t k, other
        for k in range(self.working - 1, 0, -1):
            self.random = self.random * 6364136223846793005ULL + 1442695040888963407ULL
            other = ((self.random >> 32) * <uint64_t>(k + 1)) >> 32
            self.order[k], self.order[other] = self.order[other], self.order[k]

    cdef void set_pinned_aside(self) noexcept nogil:
        """Until the restart: those that press on a bound harder than all the rest pull."""
        cdef const double* lower = self.variables + self.n
        cdef const double* upper = lower + self.n
        cdef int64_t j
        self.working = 0
        for j in range(self.n):
            if not (
                (lower[j] == 0 and (self.slopes[j] < -self.gradient or upper[j] == 0))
                or (upper[j] == 0 and self.slopes[j] > self.gradient)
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
        for k in range(self.m):
            r[k] = self.decay * self.pairs[2 * k] + self.pairs[2 * k + 1]

    cdef void clear(self) noexcept nogil:
        cdef int64_t k
        memset(self.uv, 0, 2 * self.n * sizeof(double))
        for k in range(self.m):
            self.pairs[2 * k], self.pairs[2 * k + 1] = 0, self.r[k]
        self.decay = 1
