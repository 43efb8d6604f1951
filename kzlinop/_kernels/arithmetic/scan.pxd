# The first reading of a matrix: check its structure and take its row norms.
# This is the only kernel that may be given arrays which nobody has checked.

from libc.float cimport DBL_MAX
from libc.math cimport NAN, fabs, sqrt
from libc.stdint cimport INT32_MAX, int64_t

from ..jobs cimport BAD_INDEX, BAD_OFFSET, SOUND, UNSORTED, Block, Finding, ScanJob, Task
from .lanes cimport (
    IS_REAL, IS_SINGLE, Dense, IndexTally, One, Strip, index, integer, real, scalar,
)
from .row cimport row_at
from .vectors cimport SUM_LENGTH

cdef enum:
    ROWS_AT_ONCE = 512  # checked and then measured, while their offsets are in the cache


cdef inline double sum_squares(const real* v, Py_ssize_t count) noexcept nogil:
    cdef Strip[real, One] value, even, odd
    cdef Py_ssize_t stop, k = 0, span = value.columns()
    cdef double total = 0
    while k + 2 * span <= count:
        stop = min(k + SUM_LENGTH, count)
        even.clear()
        odd.clear()
        while k + 2 * span <= stop:
            value.load(v + k)
            even = even + value.times(value)
            value.load(v + k + span)
            odd = odd + value.times(value)
            k += 2 * span
        (even + odd).total().tally(&total)
    while k < count:
        total += <double>v[k] * v[k]
        k += 1
    return total


cdef inline double rescaled_norm(const real* v, Py_ssize_t count) noexcept nogil:
    cdef double largest = 0, total = 0
    cdef Py_ssize_t k
    for k in range(count):
        if not fabs(v[k]) <= DBL_MAX:
            return NAN
        largest = max(largest, fabs(v[k]))
    if largest == 0:
        return 0
    for k in range(count):
        total += (v[k] / largest) * (v[k] / largest)
    return largest * sqrt(total)


cdef inline double norm(const void* v, Py_ssize_t length) noexcept nogil:
    """The 2-norm, free of underflow and overflow; NaN if an entry is not finite."""
    cdef Py_ssize_t reals = length if IS_REAL else 2 * length
    cdef double total = sum_squares(<const real*>v, reals)
    # Above this, squares that underflowed cannot have mattered.
    cdef double least = 1e-22 if IS_SINGLE else 1e-270
    if least < total <= DBL_MAX:
        return sqrt(total)
    return rescaled_norm(<const real*>v, reals)


cdef inline Finding check_rows(
    const Block* A, const integer* starts, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Rows are sorted if their indices, read as one run, descend only between rows."""
    cdef const integer* cols = <const integer*>A.columns
    cdef IndexTally[integer] tally
    cdef Py_ssize_t i, begin = starts[first], end = starts[stop], k = begin + 1
    cdef Py_ssize_t descents = 0, between_rows = 0
    cdef integer last = A.n - 1 if integer is int64_t else min(A.n - 1, INT32_MAX)
    cdef bint outside
    if not 0 <= begin <= end <= A.entries:
        return BAD_OFFSET
    for i in range(first, stop):
        if not starts[i] <= starts[i + 1] <= end:
            return BAD_OFFSET
        if begin < starts[i] < starts[i + 1]:
            between_rows += cols[starts[i]] <= cols[starts[i] - 1]
    if begin == end:
        return SOUND
    tally.clear()
    while k + tally.columns() <= end:
        tally.add(cols + k, last)
        k += tally.columns()
    outside = tally.outside() or not 0 <= cols[begin] <= last
    while k < end:
        descents += cols[k] <= cols[k - 1]
        outside |= not 0 <= cols[k] <= last
        k += 1
    if outside:
        return BAD_INDEX
    return SOUND if descents + tally.descents() == between_rows else UNSORTED


cdef inline void scan(const ScanJob* job, Task* shared, index* _index) noexcept nogil:
    cdef Task task = shared[0]
    cdef const scalar* values = <const scalar*>task.A.values
    cdef const index* starts = <const index*>task.A.starts
    cdef double* norms = job.norms
    cdef double size
    cdef Py_ssize_t origin = max(task.origin, 0)
    cdef Py_ssize_t i, stop, first = task.first - origin, end = task.stop - origin
    cdef int worst = SOUND
    while first < end:
        stop = min(first + ROWS_AT_ONCE, end)
        if index is not Dense:
            if job.findings != NULL:
                worst = max(worst, <int>check_rows(&task.A, starts, first, stop))
        if norms != NULL and worst != BAD_OFFSET:
            for i in range(first, stop):
                if index is Dense:
                    size = norm(values + i * task.A.n, task.A.n)
                else:
                    size = norm(values + starts[i], starts[i + 1] - starts[i])
                norms[row_at(&task, origin + i)] = size
        first = stop
    if worst != SOUND:
        job.findings[task.part] = max(job.findings[task.part], worst)
