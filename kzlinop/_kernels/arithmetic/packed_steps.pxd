# Row steps on packed rows: one after another, or in batches whose dot products are summed over
# the parts. The formulas are those of sweep.pxd for `One`, and of momentum.pxd for `Two`.

from libc.stdint cimport uint32_t

from ..jobs cimport Importance
from ..packed_jobs cimport (
    CHUNK, LAG, LIST_BURST, LISTS, LONGEST_BATCH, ChunkList, Part, Piece, StepJob,
)
from .chunks cimport ZERO_OR_ONE, Octet, Places, chunk, count_up
from .lanes cimport One, Pack, Strip, Two, prefetch

ctypedef fused vectors:
    One
    Two

cdef enum:
    # Steps of lead that hide the latency of memory: for a row's numbers, for its first entries,
    # and for the rest of them.
    ROW_LEAD = 16
    HEAD_LEAD = 6
    BODY_LEAD = 2
    SHORT_LEAD = 9  # for the entries of a short row

# What the steps add up. A local copy stays in registers across the stores to x.
cdef struct Tally:
    double c
    double e
    double squares
    Py_ssize_t entries


cdef inline size_t chunks_in(Piece piece) noexcept nogil:
    return (<size_t>piece.length + CHUNK - 1) // CHUNK


cdef inline void prefetch_row(
    const StepJob* job, const Part* part, Py_ssize_t i, vectors* _vectors
) noexcept nogil:
    prefetch(part.pieces, i * sizeof(Piece))
    prefetch(job.weights, i * sizeof(double))
    prefetch(job.rhs, i * sizeof(double))
    if job.damped:
        prefetch(part.x, (job.width + i) * sizeof(Pack[double, vectors]))
        if job.rank:
            prefetch(job.coupling, i * 2 * job.rank * sizeof(double))
    if vectors is Two:
        prefetch(job.importance, i * sizeof(Importance))


cdef inline void clip(
    Octet[vectors]* x, const StepJob* job, const Part* part, Places* places
) noexcept nogil:
    cdef Octet[vectors] lower, upper
    cdef Pack[double, vectors] bound
    if job.bounds_alike:
        bound.load(part.lower)
        lower.fill(bound)
        bound.load(part.upper)
        upper.fill(bound)
    else:
        lower.collect(part.lower, places[0])
        upper.collect(part.upper, places[0])
    x.clip(lower, upper)


cdef inline void find_step(
    Pack[double, vectors]* dot, const StepJob* job, double* x, Py_ssize_t i, Tally* tally
) noexcept nogil:
    """Turn row i's dot product into the multiple of it to subtract, and move the variables that
    are not columns of A."""
    cdef double s, push, w = job.weights[i]
    cdef Pack[double, vectors] other, total = dot[0] * (w * job.unit)
    cdef double* slack = x + (job.width + i) * other.lanes()
    cdef double* tail = x + (job.width + job.m) * other.lanes()
    cdef const double* coupling = job.coupling + 2 * job.rank * i
    cdef Py_ssize_t k
    if job.damped:
        other.load(slack)
        total = total + other * (w * job.damp)
        for k in range(job.rank):
            other.load(tail + k * other.lanes())
            total = total + other * (w * coupling[k])
    if vectors is One:
        s = total.at(0) - job.rhs[i]
        tally.squares += s * s
        total.put(0, s)
    else:
        tally.e += job.alpha * tally.c
        tally.c *= job.decay
        s = (total.at(0) + total.at(1) * tally.e) - job.rhs[i]
        tally.squares += (s * job.importance[i].emphasis) * (s * job.importance[i].emphasis)
        push = (job.importance[i].gamma - 1) / tally.c
        total.put(0, s * (1 - tally.e * push))
        total.put(1, s * push)
    if job.damped:
        other.load(slack)
        (other - total * (w * job.damp)).store(slack)
        for k in range(job.rank):
            other.load(tail + k * other.lanes())
            (other - total * (w * coupling[job.rank + k])).store(tail + k * other.lanes())
    dot[0] = total * (w * job.unit)


cdef inline void sweep_rows(
    const StepJob* shared, Part* own, const chunk* chunks, vectors* _vectors, bint bounded
) noexcept nogil:
    cdef StepJob job = shared[0]
    cdef Part part = own[0]
    cdef Tally tally = Tally(part.c, part.e, part.squares, part.entries)
    cdef Octet[vectors]* kept = <Octet[vectors]*>part.kept
    cdef Octet[vectors] x, entries
    cdef Strip[double, vectors] total
    cdef Pack[double, vectors] step
    cdef Places places
    cdef Piece piece
    cdef const chunk* row
    cdef size_t k, count, ahead, end
    cdef Py_ssize_t i, position, last = job.readable - 1
    for position in range(job.steps):
        prefetch_row(&job, &part, job.order[min(position + ROW_LEAD, last)], _vectors)
        ahead = part.pieces[job.order[min(position + HEAD_LEAD, last)]].start * sizeof(chunk)
        prefetch(chunks, ahead)
        prefetch(chunks, ahead + 64)
        # A burst of prefetches stalls the core, so each chunk asks for one line of a later row.
        piece = part.pieces[job.order[min(position + BODY_LEAD, last)]]
        ahead = piece.start * sizeof(chunk) + 128
        end = (piece.start + chunks_in(piece)) * sizeof(chunk) - 1
        i = job.order[position]
        piece = part.pieces[i]
        row, count = chunks + piece.start, chunks_in(piece)
        total.clear()
        for k in range(count):
            prefetch(chunks, min(ahead, end))
            ahead += 64
            places.read(row[k].columns)
            x.collect(part.x, places)
            if vectors is One:  # keeping x spares gathering it again
                kept[k].assign(x)
            if bounded:
                clip(&x, &job, &part, &places)
            entries.spread(row[k].values)
            total = total + x.dot(entries)
        step = total.total()
        find_step(&step, &job, part.x, i, &tally)
        tally.entries += piece.length
        total.fill(step)
        for k in range(count):
            prefetch(chunks, min(ahead, end))
            ahead += 64
            entries.spread(row[k].values)
            if vectors is One:
                places.read(row[k].columns)
                x.assign(kept[k])
                x.subtract(entries, total)
                x.distribute(part.x, places)
            else:
                entries.subtract_from(part.x, row[k].columns, total)
        while ahead < end:
            prefetch(chunks, ahead)
            ahead += 64
    own.c, own.e, own.squares, own.entries = tally.c, tally.e, tally.squares, tally.entries


cdef inline void sweep_short_rows(
    const StepJob* shared, Part* own, const chunk* chunks, bint damped
) noexcept nogil:
    """As `sweep_rows`, where most rows are a single chunk, whose step needs no loop."""
    cdef StepJob job = shared[0]
    cdef Part part = own[0]
    cdef Tally tally = Tally(part.c, part.e, part.squares, part.entries)
    cdef Octet[One] x, entries
    cdef Strip[double, One] total
    cdef Pack[double, One] step
    cdef Places places
    cdef Piece piece
    cdef const chunk* row
    cdef size_t k
    cdef Py_ssize_t i, position, last = job.readable - 1
    job.damped = damped
    for position in range(job.steps):
        prefetch_row(&job, &part, job.order[min(position + ROW_LEAD, last)], <One*>NULL)
        row = chunks + part.pieces[job.order[min(position + SHORT_LEAD, last)]].start
        prefetch(row, 0)
        prefetch(row, sizeof(chunk) - 1)
        i = job.order[position]
        piece = part.pieces[i]
        row = chunks + piece.start
        tally.entries += piece.length
        if piece.length <= CHUNK:
            places.read(row.columns)
            x.collect(part.x, places)
            entries.spread(row.values)
            step = x.dot(entries).total()
            find_step(&step, &job, part.x, i, &tally)
            total.fill(step)
            x.subtract(entries, total)
            x.distribute(part.x, places)
            continue
        total.clear()
        for k in range(chunks_in(piece)):
            places.read(row[k].columns)
            x.collect(part.x, places)
            entries.spread(row[k].values)
            total = total + x.dot(entries)
        step = total.total()
        find_step(&step, &job, part.x, i, &tally)
        total.fill(step)
        for k in range(chunks_in(piece)):
            entries.spread(row[k].values)
            entries.subtract_from(part.x, row[k].columns, total)
    own.squares, own.entries = tally.squares, tally.entries


cdef inline void list_chunks(
    const StepJob* job, Part* part, Py_ssize_t batch, const chunk* chunks, vectors* _vectors
) noexcept nogil:
    cdef ChunkList* listed = &part.lists[batch & (LISTS - 1)]
    cdef uint32_t* items = listed.items
    cdef Piece piece
    cdef size_t k, size = 0
    cdef Py_ssize_t slot, entries = 0, first = batch * job.batch
    for slot in range(min(job.batch, job.steps - first)):
        prefetch_row(job, part, job.order[min(first + slot + ROW_LEAD, job.readable - 1)], _vectors)
        piece = part.pieces[job.order[first + slot]]
        prefetch(chunks + piece.start, 0)
        k = 0
        while True:  # the next row overwrites what this writes too much
            count_up(items + size + k, (piece.start + k) * LONGEST_BATCH + slot, LONGEST_BATCH)
            k += LIST_BURST
            if k >= chunks_in(piece):
                break
        size += chunks_in(piece)
        entries += piece.length
    listed.size = size
    part.entries += entries


cdef inline void prefetch_chunk(const chunk* chunks, size_t item) noexcept nogil:
    prefetch(chunks + item // LONGEST_BATCH, sizeof(chunk) - 1)
    if sizeof(chunk) > 64:
        prefetch(chunks + item // LONGEST_BATCH, sizeof(chunk) - 65)


cdef inline size_t measure_chunk(
    Strip[double, vectors]* totals, Strip[double, vectors]* total, const chunk* chunks, size_t item,
    size_t previous, const double* unknowns, const StepJob* job, const Part* part, bint bounded,
) noexcept nogil:
    """Add to the dot product of the item's row. Returns that row's slot."""
    cdef size_t slot = item % LONGEST_BATCH
    cdef Octet[vectors] x, entries
    cdef Places places
    chunks += item // LONGEST_BATCH
    places.read(chunks.columns)
    x.collect(unknowns, places)
    if bounded:
        clip(&x, job, part, &places)
    entries.spread(chunks.values)
    total[0] = total[0] * ZERO_OR_ONE[slot == previous] + x.dot(entries)
    totals[slot] = total[0]
    return slot


cdef inline void move_by_chunk(
    Pack[double, vectors]* steps, const chunk* chunks, size_t item, double* x
) noexcept nogil:
    cdef Octet[vectors] entries
    cdef Strip[double, vectors] step
    chunks += item // LONGEST_BATCH
    entries.spread(chunks.values)
    step.fill(steps[item % LONGEST_BATCH])
    entries.subtract_from(x, chunks.columns, step)


cdef inline void take_turn(
    const StepJob* shared, Part* own, Py_ssize_t turn, const double* whole_dots, double* dots,
    const chunk* chunks, vectors* _vectors, bint bounded,
) noexcept nogil:
    """Measuring one batch mostly loads, and moving by another mostly stores. So their chunks
    alternate, which takes a tenth less time than one batch after the other."""
    cdef StepJob job = shared[0]
    cdef Tally tally = Tally(own.c, own.e, own.squares, 0)
    cdef Strip[double, vectors] total
    cdef Strip[double, vectors] totals[LONGEST_BATCH]
    cdef Pack[double, vectors] steps[LONGEST_BATCH]
    cdef double* x = own.x
    cdef size_t k, slot = 0, lanes = 2 if vectors is Two else 1
    cdef Py_ssize_t row, first = (turn - LAG) * job.batch
    if turn == 0:
        list_chunks(&job, own, 0, chunks, _vectors)
    list_chunks(&job, own, turn + 1, chunks, _vectors)
    cdef ChunkList coming = own.lists[(turn + 1) & (LISTS - 1)]
    cdef ChunkList measured = own.lists[turn & (LISTS - 1)]
    cdef ChunkList moved = own.lists[(turn - LAG) & (LISTS - 1)]
    if whole_dots == NULL:
        moved.size = 0
    else:
        for row in range(min(job.batch, job.steps - first)):
            steps[row].load(whole_dots + row * lanes)
            find_step(&steps[row], &job, x, job.order[first + row], &tally)
        own.c, own.e, own.squares = tally.c, tally.e, tally.squares

    cdef size_t both = min(measured.size, moved.size)
    total.clear()
    for k in range(both):
        prefetch_chunk(chunks, coming.items[k])
        slot = measure_chunk(totals, &total, chunks, measured.items[k], slot, x, &job, own, bounded)
        move_by_chunk(steps, chunks, moved.items[k], x)
    for k in range(both, measured.size):
        prefetch_chunk(chunks, coming.items[k])
        slot = measure_chunk(totals, &total, chunks, measured.items[k], slot, x, &job, own, bounded)
    for k in range(both, moved.size):
        prefetch_chunk(chunks, coming.items[k])
        move_by_chunk(steps, chunks, moved.items[k], x)
    for k in range(max(measured.size, moved.size), coming.size):
        prefetch_chunk(chunks, coming.items[k])
    for row in range(min(job.batch, job.steps - turn * job.batch)):
        totals[row].total().store(dots + row * lanes)
