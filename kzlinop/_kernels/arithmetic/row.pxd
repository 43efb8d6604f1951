# What can be done with one row: find it, take a dot product, subtract a multiple.
# The row is `a[:count]` in columns `cols[:count]`, all different; x has shape (n, lanes).
# With `runs`, they must increase, and four in succession are handled as one vector.

from ..jobs cimport CHECKED, DENSE, Task
from .lanes cimport (
    IS_REAL, TUNED, Dense, Duo, Eight, One, Pack, Quad, Slice, Strip, any_width, index, integer,
    prefetch, real, scalar, width,
)

cdef enum:
    LONG_ROW = 16  # entries from which a sparse row repays the start of a vector loop
    CACHED_BYTES = 300_000  # of sparse values that stay in a core's cache, with their indices
    # Rows of lead that hide the latency of memory: first for an offset, then for its entries.
    OFFSET_LEAD = 12
    ENTRY_LEAD = 5
    # A burst of prefetches stalls the core. So where rows are longer than this, each is asked
    # for a piece at a time, during the update of a row that comes a little earlier.
    SHORT_ROW = 32
    PIECE = 8  # as in scatter_eight and Slice
    MOST_KEPT = 1024  # entries of x that a step sets aside, which spares gathering them twice
    SPAN_LEAD = 2
    LONGEST_BURST = 256  # entries; further into a row, the hardware prefetches by itself
    ORDER_SAMPLE = 16  # steps of an order that show whether it jumps about

cdef struct Span:
    Py_ssize_t start
    Py_ssize_t stop


cdef inline Py_ssize_t locate(
    Task* task, Py_ssize_t row, const scalar** a, const index** cols
) noexcept nogil:
    """Point at a row of the block and return its length."""
    cdef Py_ssize_t start, count, k
    a[0] = <const scalar*>task.A.values
    cols[0] = <const index*>task.A.columns
    if CHECKED and not 0 <= row < task.A.rows:
        task.fault = True
        return 0
    if index is Dense:
        a[0] += row * task.A.n
        return task.A.n
    else:
        start = (<const index*>task.A.starts)[row]
        count = (<const index*>task.A.starts)[row + 1] - start
        if CHECKED:
            if start < 0 or count < 0 or start + count > task.A.entries:
                task.fault = True
                return 0
            for k in range(start, start + count):
                if not 0 <= cols[0][k] < task.A.n:
                    task.fault = True
                    return 0
        a[0] += start
        cols[0] += start
        return count


cdef inline Py_ssize_t row_at(const Task* task, Py_ssize_t position) noexcept nogil:
    return position if task.order == NULL else task.order[position]


cdef inline Py_ssize_t block_row(const Task* task, Py_ssize_t position) noexcept nogil:
    return row_at(task, position) if task.origin < 0 else position - task.origin


cdef inline bint has_long_rows(const Task* task) noexcept nogil:
    return task.A.entries > SHORT_ROW * task.A.rows


cdef inline Py_ssize_t lines_to_prefetch(const Task* task, Py_ssize_t itemsize) noexcept nogil:
    """Cache lines of a typical row to ask for at once."""
    if has_long_rows(task):
        return 2
    return task.A.entries * itemsize // (64 * max(task.A.rows, 1)) + 2


cdef inline Py_ssize_t prefetch_rows(
    const Task* task, Py_ssize_t position, Py_ssize_t lines, const index* _cols
) noexcept nogil:
    """Ask for the entries of a stored row that comes soon, and the offset of a later one.

    Returns the later row, so that the caller can ask for what it keeps by row.
    """
    cdef Py_ssize_t start, line, later
    if (task.stop - position) * task.direction <= OFFSET_LEAD:
        return 0
    later = task.order[position + OFFSET_LEAD * task.direction]
    prefetch(task.A.starts, later * sizeof(index))
    start = (<const index*>task.A.starts)[task.order[position + ENTRY_LEAD * task.direction]]
    prefetch(task.A.values, start * sizeof(scalar))
    prefetch(task.A.values, start * sizeof(scalar) + 56)
    prefetch(task.A.columns, start * sizeof(index))
    prefetch(task.A.columns, start * sizeof(index) + 28)
    for line in range(2, lines):
        prefetch(task.A.values, start * sizeof(scalar) + 64 * line)
        prefetch(task.A.columns, (start + 64 // sizeof(scalar) * line) * sizeof(index))
    return later


cdef inline Span following(const Task* task, Py_ssize_t position, index* _index) noexcept nogil:
    """The entries of a stored row that comes soon, if rows are too long for `prefetch_rows`."""
    cdef const index* starts = <const index*>task.A.starts
    if not has_long_rows(task) or (task.stop - position) * task.direction <= SPAN_LEAD:
        return Span(0, 0)
    starts += task.order[position + SPAN_LEAD * task.direction]
    return Span(starts[0], starts[1])


cdef inline void prefetch_piece(const Task* task, Span* span, const index* _cols) noexcept nogil:
    prefetch(task.A.values, span.start * sizeof(scalar))
    if PIECE * sizeof(scalar) > 64:
        prefetch(task.A.values, span.start * sizeof(scalar) + 64)
    prefetch(task.A.columns, span.start * sizeof(index))
    span.start += PIECE


cdef inline void prefetch_span(const Task* task, Span span, const index* _cols) noexcept nogil:
    span.stop = min(span.stop, span.start + LONGEST_BURST)
    while span.start < span.stop:
        prefetch_piece(task, &span, _cols)


cdef inline bint far_apart(const Task* task, Py_ssize_t itemsize) noexcept nogil:
    """Whether rows of a sparse matrix that is too large for the cache come scattered."""
    if task.order == NULL or task.origin >= 0 or task.A.layout == DENSE:
        return False
    if task.A.entries * itemsize < CACHED_BYTES:
        return False
    if (task.stop - task.first) * task.direction < 2 * ORDER_SAMPLE:
        return False
    cdef Py_ssize_t k, neighbours = 0
    cdef const Py_ssize_t* order = task.order + min(task.first, task.stop + 1)
    for k in range(ORDER_SAMPLE):
        neighbours += order[k + 1] == order[k] + 1
    return 4 * neighbours < 3 * ORDER_SAMPLE


cdef inline bint lean_loops(index* _index, width* _width) noexcept nogil:
    """Whether a row's arithmetic can be so slight that testing options would show."""
    return TUNED and IS_REAL and index is not Dense and width is One


cdef inline void gather(
    Pack[scalar, any_width]* total, const scalar* a, const scalar* x, Py_ssize_t column
) noexcept nogil:
    cdef Pack[scalar, any_width] value, entries
    value.load(x + column * value.lanes())
    entries.spread(a)
    total.add_product(entries, value)


cdef inline void scatter(
    Pack[scalar, any_width]* step, const scalar* a, scalar* x, Py_ssize_t column
) noexcept nogil:
    cdef Pack[scalar, any_width] value, entries
    value.load(x + column * value.lanes())
    entries.spread(a)
    value.subtract_conjugate_product(entries, step[0])
    value.store(x + column * value.lanes())


cdef inline void gather_two(
    Pack[scalar, any_width]* first, Pack[scalar, any_width]* second,
    const scalar* a, const scalar* x, const index* cols,
) noexcept nogil:
    gather[any_width](first, a, x, cols[0])
    gather[any_width](second, a + 1, x, cols[1])


cdef inline void scatter_four(
    Pack[scalar, any_width]* step, const scalar* a, scalar* x, const index* cols
) noexcept nogil:
    scatter[any_width](step, a, x, cols[0])
    scatter[any_width](step, a + 1, x, cols[1])
    scatter[any_width](step, a + 2, x, cols[2])
    scatter[any_width](step, a + 3, x, cols[3])


cdef inline Py_ssize_t dot_by_twos(
    Pack[real, One]* out, const real* a, const integer* cols, Py_ssize_t count,
    const real* x,
) noexcept nogil:
    """The dot product of as many fours of entries as there are. Returns their number."""
    cdef Duo[real, integer] even, odd
    cdef Py_ssize_t k = 0
    even.clear()
    odd.clear()
    while k + 4 <= count:
        even.gather(a + k, cols + k, x)
        odd.gather(a + k + 2, cols + k + 2, x)
        k += 4
    out[0] = even.total() + odd.total()
    return k


cdef inline Py_ssize_t subtract_by_twos(
    Pack[real, One]* step, const real* a, const integer* cols, Py_ssize_t count,
    real* x,
) noexcept nogil:
    cdef Duo[real, integer] two
    cdef Py_ssize_t k = 0
    while k + 4 <= count:
        two.scatter(a + k, cols + k, x, step[0])
        two.scatter(a + k + 2, cols + k + 2, x, step[0])
        k += 4
    return k


cdef inline void dot(
    Pack[scalar, any_width]* out,
    const scalar* a, const index* cols, Py_ssize_t count, const scalar* x, bint runs,
) noexcept nogil:
    # out = a @ x[cols]
    cdef Pack[scalar, any_width] s0, s1, s2, s3
    cdef Strip[scalar, any_width] even, odd, value, entries
    cdef Quad[scalar, any_width] total, four, of_a
    cdef Py_ssize_t k = 0, span = value.columns()
    s0.clear()
    if index is Dense:
        even.clear()
        odd.clear()
        while k + 2 * span <= count:
            value.load(x + k * s0.lanes())
            entries.spread(a + k)
            even.add_product(entries, value)
            value.load(x + (k + span) * s0.lanes())
            entries.spread(a + k + span)
            odd.add_product(entries, value)
            k += 2 * span
        while k < count:
            gather[any_width](&s0, a + k, x, k)
            k += 1
        out[0] = s0 + (even + odd).total()
    elif any_width is Eight or not TUNED:
        # Eight lanes keep the arithmetic units busy without unrolling.
        for k in range(count):
            gather[any_width](&s0, a + k, x, cols[k])
        out[0] = s0
    else:
        s1.clear()
        s2.clear()
        s3.clear()
        if count < LONG_ROW:
            pass
        elif IS_REAL and runs:
            total.clear()
            while k + 4 <= count:
                if cols[k + 3] - cols[k] == 3:
                    four.load(x + <Py_ssize_t>cols[k] * s0.lanes())
                    of_a.spread(a + k)
                    total.add_product(of_a, four)
                else:
                    gather_two[any_width, index](&s0, &s1, a + k, x, cols + k)
                    gather_two[any_width, index](&s0, &s1, a + k + 2, x, cols + k + 2)
                k += 4
            s3 = total.total()
        elif any_width is One and IS_REAL:
            k = dot_by_twos[index](<Pack[real, One]*>&s3, <real*>a, cols, count, <real*>x)
        while k + 4 <= count:
            gather_two[any_width, index](&s0, &s1, a + k, x, cols + k)
            gather_two[any_width, index](&s2, &s3, a + k + 2, x, cols + k + 2)
            k += 4
        if count & 2:
            gather_two[any_width, index](&s0, &s1, a + k, x, cols + k)
            k += 2
        if count & 1:
            gather[any_width](&s2, a + k, x, cols[k])
        out[0] = (s0 + s1) + (s2 + s3)


cdef inline void subtract(
    Pack[scalar, any_width]* step,
    const scalar* a, const index* cols, Py_ssize_t count, scalar* x, bint runs,
) noexcept nogil:
    # x[cols] -= step * a.conj()
    cdef Strip[scalar, any_width] steps, value, entries
    cdef Quad[scalar, any_width] repeated, four, of_a
    cdef Py_ssize_t k = 0, span = value.columns()
    if index is Dense:
        steps.fill(step[0])
        while k + span <= count:
            value.load(x + k * step.lanes())
            entries.spread(a + k)
            value.subtract_conjugate_product(entries, steps)
            value.store(x + k * step.lanes())
            k += span
        while k < count:
            scatter[any_width](step, a + k, x, k)
            k += 1
    elif any_width is Eight or not TUNED:
        for k in range(count):
            scatter[any_width](step, a + k, x, cols[k])
    else:
        if count < LONG_ROW:
            pass
        elif IS_REAL and runs:
            repeated.fill(step[0])
            while k + 4 <= count:
                if cols[k + 3] - cols[k] == 3:
                    four.load(x + <Py_ssize_t>cols[k] * step.lanes())
                    of_a.spread(a + k)
                    four.subtract_conjugate_product(of_a, repeated)
                    four.store(x + <Py_ssize_t>cols[k] * step.lanes())
                else:
                    scatter_four[any_width, index](step, a + k, x, cols + k)
                k += 4
        elif any_width is One and IS_REAL:
            k = subtract_by_twos[index](<Pack[real, One]*>step, <real*>a, cols, count, <real*>x)
        while k + 4 <= count:
            scatter_four[any_width, index](step, a + k, x, cols + k)
            k += 4
        if count & 2:
            scatter[any_width](step, a + k, x, cols[k])
            scatter[any_width](step, a + k + 1, x, cols[k + 1])
            k += 2
        if count & 1:
            scatter[any_width](step, a + k, x, cols[k])


cdef inline void subtract_and_prefetch(
    Pack[scalar, any_width]* step,
    const scalar* a, const index* cols, Py_ssize_t count, scalar* x, const Task* task, Span ahead,
) noexcept nogil:
    """As `subtract`, while the entries `ahead` come from memory."""
    cdef Py_ssize_t k = 0
    if index is Dense:
        pass
    elif TUNED and ahead.start < ahead.stop:
        while k + PIECE <= count and not task.A.runs:
            if ahead.start < ahead.stop:
                prefetch_piece(task, &ahead, cols)
            step.scatter_eight(a + k, cols + k, x)
            k += PIECE
        prefetch_span(task, ahead, cols)
    subtract[any_width, index](step, a + k, cols + k, count - k, x, task.A.runs)


cdef inline Py_ssize_t dot_and_keep(
    Pack[scalar, One]* out, const scalar* a, const integer* cols, Py_ssize_t count,
    const scalar* x, scalar* kept, const Task* task, Span* ahead,
) noexcept nogil:
    """The dot product of a row's whole pieces, whose entries of x are `kept`. Returns their end."""
    cdef Slice[scalar] total, values, entries
    cdef Py_ssize_t k = 0
    total.clear()
    while k + PIECE <= min(count, <Py_ssize_t>MOST_KEPT):
        if ahead.start < ahead.stop:
            prefetch_piece(task, ahead, cols)
        values.collect(x, cols + k)
        values.store(kept + k)
        entries.load(a + k)
        total.add_product(entries, values)
        k += PIECE
    out[0] = total.total()
    return k


cdef inline void subtract_from_kept(
    Pack[scalar, One]* step, const scalar* a, const integer* cols, Py_ssize_t count,
    scalar* x, const scalar* kept, const Task* task, Span* ahead,
) noexcept nogil:
    cdef Slice[scalar] steps, values, entries
    cdef Py_ssize_t k = 0
    steps.fill(step[0])
    while k < count:
        if ahead.start < ahead.stop:
            prefetch_piece(task, ahead, cols)
        values.load(kept + k)
        entries.load(a + k)
        values.subtract_conjugate_product(entries, steps)
        values.distribute(x, cols + k)
        k += PIECE
