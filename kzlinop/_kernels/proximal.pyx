"""The steps of proximal Kaczmarz other than those on the rows of A.

The iterate is `x = clip(w)`, where `w = centre - K.T @ u` plus the part that A's rows add. A
sweep raises the dual objective by changing the multipliers u of one term, and keeps w in step.
It returns its gain: twice that rise, which is the squared length of the move for a single row.
"""

from libc.math cimport sqrt, sqrtf
from libc.stdint cimport int64_t

include "bounded.pxi"

cdef extern from "numpy/arrayobject.h":
    enum:
        NPY_FLOAT

ctypedef fused real:
    float
    double

# Projected gradient steps converge up to twice the inverse of the largest eigenvalue.
cdef double OVER_RELAXATION = 1.85


cdef inline real within(real value, real lower, real upper) noexcept nogil:
    value = value if value > lower else lower
    return value if value < upper else upper


cdef class Point:
    """The vectors that all steps share, in single or double precision. Bounds are optional."""

    cdef list held
    cdef void* w
    cdef void* centre
    cdef void* lower
    cdef void* upper
    cdef npy_intp n
    cdef int typenum
    cdef bint bounds_alike  # then only the first of each need be read

    def __init__(self, ndarray w not None, ndarray centre not None, ndarray lower, ndarray upper):
        self.held = [w, centre, lower, upper]
        self.n = PyArray_SIZE(w)
        self.typenum = NPY_FLOAT if PyArray_TYPE(w) == NPY_FLOAT else NPY_DOUBLE
        self.w = data_of(w, self.typenum, self.n)
        self.centre = data_of(centre, self.typenum, self.n)
        if lower is not None and upper is not None:
            self.lower = data_of(lower, self.typenum, self.n)
            self.upper = data_of(upper, self.typenum, self.n)
            self.bounds_alike = self.n and lower.min() == lower.max() and upper.min() == upper.max()

    def move_centre(self, double share, double pull):
        """Add `share * (x - centre)` to the centre, and `pull` times that to w.

        Returns the squared distance between x and the centre before the move.
        """
        cdef double squares
        with nogil:
            if self.typenum == NPY_FLOAT:
                squares = move_centre[float](self, share, pull)
            else:
                squares = move_centre[double](self, share, pull)
        return squares


cdef enum:
    STRETCH = 256  # entries that are worked on together, in arrays on the stack


cdef inline const real* iterate(
    Point point, npy_intp first, npy_intp count, real* room
) noexcept nogil:
    """That stretch of x. It is written to `room` if there are bounds."""
    cdef const real* w = <real*>point.w + first
    cdef npy_intp j
    if point.lower == NULL:
        return w
    cdef real low = (<real*>point.lower)[0], high = (<real*>point.upper)[0]
    if point.bounds_alike:
        for j in range(count):
            room[j] = within(w[j], low, high)
        return room
    cdef const real* lower = <real*>point.lower + first
    cdef const real* upper = <real*>point.upper + first
    for j in range(count):
        room[j] = within(w[j], lower[j], upper[j])
    return room


cdef inline double total(const real* values) noexcept nogil:
    cdef double result = 0
    cdef int j
    for j in range(STRETCH):
        result += values[j]
    return result


cdef double move_centre(Point point, real share, real pull) noexcept nogil:
    # A sum for each place in the stretch lets the compiler use vector instructions.
    cdef real[STRETCH] room, squares
    cdef real* w
    cdef real* centre
    cdef const real* x
    cdef npy_intp first = 0, count, j
    for j in range(STRETCH):
        squares[j] = 0
    while first < point.n:
        count = min(point.n - first, <npy_intp>STRETCH)
        w, centre = <real*>point.w + first, <real*>point.centre + first
        x = iterate[real](point, first, count, room)
        for j in range(count):
            room[j] = x[j] - centre[j]
        for j in range(count):
            squares[j] += room[j] * room[j]
            centre[j] += share * room[j]
            w[j] += share * pull * room[j]
        first += count
    return total[real](squares)


cdef class TermSweep:
    """A pass over the rows of one term. Their caps are multiplied by `unit`."""

    cdef list held
    cdef Point point
    cdef public double unit

    def run(self, int64_t most, double worthwhile):
        """Sweep until one gains no more than `worthwhile`, but `most` times at most.

        Returns the sum of the gains, and the number of sweeps.
        """
        cdef double gain, gains = 0
        cdef int64_t count = 0
        with nogil:
            while count < most:
                gain = self.sweep()
                gains += gain
                count += 1
                if not gain > worthwhile:
                    break
        return gains, count

    cdef double sweep(self) noexcept nogil:
        return 0


cdef class RowSweep(TermSweep):
    """For `sum(caps * distance(K @ x, [lower, upper]))`, where K has rows of norm 1 or 0.

    K is in CSR format. Its indices are trusted, and so is `order`, which may be shuffled between
    sweeps. An infinite cap makes a row a constraint.
    """

    cdef const double* values
    cdef const int64_t* columns
    cdef const int64_t* starts
    cdef const int64_t* order
    cdef const double* caps
    cdef const double* lower
    cdef const double* upper
    cdef double* u
    cdef npy_intp rows

    def __init__(
        self, Point point not None, ndarray values not None, ndarray columns not None,
        ndarray starts not None, ndarray order not None, ndarray caps not None,
        ndarray lower not None, ndarray upper not None, ndarray u not None,
    ):
        self.point, self.rows = point, PyArray_SIZE(u)
        self.held = [values, columns, starts, order, caps, lower, upper, u]
        self.starts = <int64_t*>data_of(starts, NPY_INT64, self.rows + 1)
        self.values = <double*>data_of(values, NPY_DOUBLE, self.starts[self.rows])
        self.columns = <int64_t*>data_of(columns, NPY_INT64, self.starts[self.rows])
        self.order = <int64_t*>data_of(order, NPY_INT64, self.rows)
        self.caps = <double*>data_of(caps, NPY_DOUBLE, self.rows)
        self.lower = <double*>data_of(lower, NPY_DOUBLE, self.rows)
        self.upper = <double*>data_of(upper, NPY_DOUBLE, self.rows)
        self.u = <double*>data_of(u, NPY_DOUBLE, self.rows)

    cdef double sweep(self) noexcept nogil:
        if self.point.typenum == NPY_FLOAT:
            return sweep_rows(self, <float*>self.point.w)
        return sweep_rows(self, <double*>self.point.w)


cdef double sweep_rows(RowSweep term, real* w) noexcept nogil:
    cdef const real* lower = <real*>term.point.lower
    cdef const real* upper = <real*>term.point.upper
    cdef const double* values = term.values
    cdef const int64_t* columns = term.columns
    cdef double gain = 0, product, above, below, cap, step
    cdef int64_t position, i, j, k
    for position in range(term.rows):
        i = term.order[position]
        product = 0
        for k in range(term.starts[i], term.starts[i + 1]):
            j = columns[k]
            product += values[k] * (w[j] if lower == NULL else within(w[j], lower[j], upper[j]))
        above = term.u[i] + (product - term.upper[i])
        below = term.u[i] + (product - term.lower[i])
        cap = term.caps[i] * term.unit
        above = within[double](within[double](0, above, below), -cap, cap)
        step = above - term.u[i]
        if step != 0:
            term.u[i] = above
            gain += step * step
            for k in range(term.starts[i], term.starts[i + 1]):
                w[columns[k]] -= step * values[k]
    return gain


cdef class ShrinkSweep(TermSweep):
    """For `sum(caps * abs(x))`. One sweep is exact, and leaves exact zeros in x."""

    cdef const double* caps
    cdef double* u

    def __init__(self, Point point not None, ndarray caps not None, ndarray u not None):
        self.point, self.held = point, [caps, u]
        self.caps = <double*>data_of(caps, NPY_DOUBLE, point.n)
        self.u = <double*>data_of(u, NPY_DOUBLE, point.n)

    cdef double sweep(self) noexcept nogil:
        if self.point.typenum == NPY_FLOAT:
            return shrink(self, <float*>self.point.w)
        return shrink(self, <double*>self.point.w)


cdef double shrink(ShrinkSweep term, real* w) noexcept nogil:
    cdef double gain = 0, free, cap, u
    cdef npy_intp j
    for j in range(term.point.n):
        free, cap = w[j] + term.u[j], term.caps[j] * term.unit
        u = within[double](free, -cap, cap)
        gain += (u - term.u[j]) * (u - term.u[j])
        term.u[j], w[j] = u, free - u
    return gain


cdef class GradientSweep(TermSweep):
    """For the total variation of a grid, whose strength is `unit`. u has the shape (ndim, *grid).

    The rows of a stretch along the last axis are stepped on together, with vector instructions.
    """

    cdef const int64_t* shape
    cdef void* u
    cdef void* trials  # the new u of a stretch, for each axis
    cdef npy_intp ndim
    cdef bint isotropic
    cdef readonly double step

    def __init__(
        self, Point point not None, ndarray shape not None, bint isotropic, ndarray u not None
    ):
        self.point, self.held, self.isotropic = point, [shape, u], isotropic
        self.ndim = PyArray_SIZE(shape)
        self.shape = <int64_t*>data_of(shape, NPY_INT64, self.ndim)
        if not self.ndim or shape.min() < 1 or shape.prod() != point.n:
            raise ValueError("the grid does not fit the kernel's vectors")
        self.u = data_of(u, point.typenum, self.ndim * point.n)
        self.trials = allocate(self.held, self.ndim * STRETCH, point.typenum)
        # The largest eigenvalue of the Gram matrix of those rows.
        cdef double others = self.ndim - 1
        self.step = OVER_RELAXATION * 2 / (5 + others + sqrt((3 + others) ** 2 + 4 * others))

    cdef double sweep(self) noexcept nogil:
        if self.point.typenum == NPY_FLOAT:
            return sweep_grid(self, <float*>self.point.w)
        return sweep_grid(self, <double*>self.point.w)


cdef double sweep_grid(GradientSweep term, real* w) noexcept nogil:
    cdef real[STRETCH] gains
    cdef npy_intp width = term.shape[term.ndim - 1], line, first, j
    for j in range(STRETCH):
        gains[j] = 0
    for line in range(term.point.n // width):
        first = 0
        while first < width:
            step_on_stretch(term, w, line * width + first, width - first, &gains[0])
            first += STRETCH
    return total[real](gains) / term.step


cdef inline npy_intp neighbours(
    GradientSweep term, npy_intp axis, npy_intp first, npy_intp left, npy_intp* stride
) noexcept nogil:
    """How many pixels of the stretch have a neighbour along that axis, and how far off it is."""
    cdef npy_intp later
    stride[0] = 1
    if axis == term.ndim - 1:
        return min(left - 1, <npy_intp>STRETCH)
    for later in range(axis + 1, term.ndim):
        stride[0] *= term.shape[later]
    if first // stride[0] % term.shape[axis] == term.shape[axis] - 1:
        return 0
    return min(left, <npy_intp>STRETCH)


cdef inline void step_on_stretch(
    GradientSweep term, real* w, npy_intp first, npy_intp left, real* gains
) noexcept nogil:
    """It begins at pixel `first`, from which its line has `left` pixels."""
    cdef real[STRETCH] room, other_room, factors
    cdef npy_intp count = min(left, <npy_intp>STRETCH), axis, paired, stride, j
    cdef real step = term.step, cap = term.unit, length
    cdef const real* here = iterate[real](term.point, first, count, room)
    cdef const real* there
    cdef real* u
    cdef real* trial
    for j in range(count):
        factors[j] = 0
    for axis in range(term.ndim):
        paired = neighbours(term, axis, first, left, &stride)
        u, trial = <real*>term.u + axis * term.point.n + first, <real*>term.trials + axis * STRETCH
        there = iterate[real](term.point, first + stride if paired else 0, paired, other_room)
        if term.isotropic:
            for j in range(paired):
                trial[j] = u[j] + step * (there[j] - here[j])
                factors[j] += trial[j] * trial[j]
        else:
            for j in range(paired):
                trial[j] = within(u[j] + step * (there[j] - here[j]), -cap, cap)
    if term.isotropic:
        for j in range(count):
            length = sqrtf(factors[j]) if real is float else sqrt(factors[j])
            factors[j] = cap / (length if length > cap else cap)
    for axis in range(term.ndim):
        paired = neighbours(term, axis, first, left, &stride)
        u, trial = <real*>term.u + axis * term.point.n + first, <real*>term.trials + axis * STRETCH
        if term.isotropic:
            for j in range(paired):
                room[j] = trial[j] * factors[j] - u[j]
                u[j] = trial[j] * factors[j]
        else:
            for j in range(paired):
                room[j] = trial[j] - u[j]
                u[j] = trial[j]
        for j in range(paired):
            gains[j] += room[j] * room[j]
            w[first + j] += room[j]
        for j in range(paired):
            w[first + stride + j] -= room[j]
