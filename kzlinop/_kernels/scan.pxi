# The first reading of a matrix: check its structure and take its row norms.
# This is the only kernel that may be given arrays which nobody has checked.

cdef enum Finding:
    SOUND
    UNSORTED  # or repeated, within a row
    BAD_INDEX
    BAD_OFFSET

cdef struct ScanJob:
    double* norms  # NULL to check the structure alone
    int64_t* findings  # the worst of each part


cdef inline double sum_squares(const floating* v, Py_ssize_t count) noexcept nogil:
    cdef Strip[floating, One] value, even, odd
    cdef Py_ssize_t stop, k = 0, span = value.columns()
    cdef double total = 0
    while k + 2 * span <= count:
        # Short runs, because a long float32 sum stops growing.
        stop = min(k + 4096, count)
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


cdef double rescaled_norm(const floating* v, Py_ssize_t count) noexcept nogil:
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


cdef inline double safe_norm(const scalar* v, Py_ssize_t count) noexcept nogil:
    """The 2-norm, free of underflow and overflow; NaN if an entry is not finite."""
    cdef double total
    cdef Py_ssize_t reals = count if scalar is float or scalar is double else 2 * count
    if scalar is float or scalar is complex64:
        total = sum_squares[float](<const float*>v, reals)
        if 1e-22 < total <= DBL_MAX:
            return sqrt(total)
        return rescaled_norm[float](<const float*>v, reals)
    else:
        total = sum_squares[double](<const double*>v, reals)
        if 1e-270 < total <= DBL_MAX:
            return sqrt(total)
        return rescaled_norm[double](<const double*>v, reals)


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


cdef void scan(
    const ScanJob* job, Task* shared, scalar* _scalar, index* _index, width* _width
) noexcept nogil:
    cdef Task task = shared[0]
    cdef const scalar* values = <const scalar*>task.A.values
    cdef const index* starts = <const index*>task.A.starts
    cdef double* norms = job.norms
    cdef Py_ssize_t i, stop, first = task.first
    cdef int worst = job.findings[task.part]
    while first < task.stop:
        stop = min(first + 512, task.stop)
        if index is not Dense:
            worst = max(worst, <int>check_rows(&task.A, starts, first, stop))
        if norms != NULL and worst != BAD_OFFSET:
            for i in range(first, stop):
                if index is Dense:
                    norms[i] = safe_norm(values + i * task.A.n, task.A.n)
                else:
                    norms[i] = safe_norm(values + starts[i], starts[i + 1] - starts[i])
        first = stop
    job.findings[task.part] = worst


cdef bint mostly_runs(const Block* A, const integer* starts) noexcept nogil:
    """Whether, in a sample of a sound matrix, runs of four are common and easy to predict."""
    cdef const integer* cols = <const integer*>A.columns
    cdef Py_ssize_t sample, row, k, fours = 0, runs = 0, switches = 0
    cdef bint run, previous = True
    if A.entries < 16 * A.rows:
        return False
    for sample in range(min(A.rows, 24)):
        row = sample * A.rows // min(A.rows, 24)
        for k in range(starts[row], min(starts[row + 1] - 3, <Py_ssize_t>starts[row] + 400), 4):
            run = cols[k + 3] - cols[k] == 3
            fours += 1
            runs += run
            switches += run != previous
            previous = run
    return 3 * runs > 2 * fours and 4 * switches < fours
