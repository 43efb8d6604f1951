"""Solving `A x = 0` row by row, by substitution: see `_factorization/substitution.py`.

An unknown is either free, or has a formula: `x[j] = shifts[j] + Σ weight · x[k]`. Each k was free
when the formula was written, and formulas are brought up to date only when they are read. The
shifts solve the rows that were used for a right-hand side of `noise`.
"""

include "scalars.pxi"

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

import numpy as np

cdef enum:
    FREE = -1
    NOWHERE = -1
    MOST_TERMS = 64  # in a formula

LONGEST_FORMULA = MOST_TERMS

# A sum has cancelled if this share of its terms is left. A pivot must keep the second share.
cdef double CANCELLED = 256 * DBL_EPSILON, LEAST_PIVOT = 1e-4


cdef struct Unknown:
    int32_t start  # of its formula, among the terms
    int32_t length  # or FREE
    int32_t place  # in the sum that is being formed, or NOWHERE
    float users  # about how many formulas a substitution for it would lengthen, plus one


cdef struct Term:
    int32_t unknown
    float growth  # how much cancellation has magnified the rounding in its weight


cdef struct Part:  # of the sum
    int32_t unknown
    double size  # its rounding error over eps


cdef struct Frame:  # of the walk down a formula
    int32_t unknown
    int32_t next


cdef struct State:
    Unknown* unknowns
    Term* terms
    Part* parts
    Frame* frames
    const double* scale
    const double* noise
    int32_t n, count  # the unknowns, and the parts of the sum
    int64_t used, room  # among the terms
    int64_t work, budget  # in terms that were added up
    bint restricted


cdef inline double magnitude(scalar value) noexcept nogil:
    if scalar is double:
        return fabs(value)
    else:
        return fabs(value.real) + fabs(value.imag)


cdef inline void add_term(
    State* state, scalar* sums, int32_t j, scalar value, double growth
) noexcept nogil:
    cdef Unknown* unknown = &state.unknowns[j]
    cdef double size = magnitude(value) * growth
    if unknown.place == NOWHERE:
        unknown.place = state.count
        state.parts[state.count], sums[state.count] = Part(j, size), value
        state.count += 1
    else:
        sums[unknown.place] += value
        state.parts[unknown.place].size = max(size, state.parts[unknown.place].size)


cdef inline void add(
    State* state, scalar* sums, const scalar* weights, int32_t j, scalar factor, double growth
) noexcept nogil:
    """Add `factor · x[j]` to the sum, in terms of free unknowns. Its formula is up to date."""
    cdef Unknown unknown = state.unknowns[j]
    cdef Term term
    cdef int32_t k
    if unknown.length == FREE:
        add_term(state, sums, j, factor, growth)
        return
    state.work += unknown.length
    for k in range(unknown.start, unknown.start + unknown.length):
        term = state.terms[k]
        if state.unknowns[term.unknown].length == FREE:  # or else it has just been set to zero
            add_term(state, sums, term.unknown, factor * weights[k], max(growth, term.growth))


cdef inline void finish_sum(State* state, scalar* sums) noexcept nogil:
    """Leave out the parts that have cancelled."""
    cdef int32_t a, kept = 0
    for a in range(state.count):
        state.unknowns[state.parts[a].unknown].place = NOWHERE
        if not magnitude(sums[a]) <= CANCELLED * state.parts[a].size:
            state.parts[kept], sums[kept] = state.parts[a], sums[a]
            kept += 1
    state.count = kept


cdef void restrict_to_zero(State* state) noexcept nogil:
    """Set every unknown of the sum to zero. That solves it, but may lose null vectors."""
    cdef int32_t a
    for a in range(state.count):
        state.unknowns[state.parts[a].unknown].length = 0
    state.restricted = True


cdef void write_formula(
    State* state, const scalar* sums, scalar* weights, int32_t j, double growth
) noexcept nogil:
    """Make x[j] equal to the sum, or both of them zero if the sum is too long."""
    cdef Unknown* unknown = &state.unknowns[j]
    cdef int32_t a, k, count = state.count
    cdef bint moves = count > max(unknown.length, 1)  # each has room for one term from the start
    if count > MOST_TERMS or (
        moves and (state.used + count > state.room or state.work > state.budget)
    ):
        restrict_to_zero(state)
        count = 0
    elif moves:
        unknown.start = state.used
        state.used += count
    unknown.length = count
    for a in range(count):
        k = unknown.start + a
        weights[k] = sums[a]
        state.terms[k].unknown = state.parts[a].unknown
        state.terms[k].growth = max(growth, state.parts[a].size / magnitude(sums[a]))


cdef inline bint is_stale(const State* state, int32_t j) noexcept nogil:
    cdef Unknown unknown = state.unknowns[j]
    cdef int32_t k
    for k in range(unknown.start, unknown.start + unknown.length):
        if state.unknowns[state.terms[k].unknown].length != FREE:
            return True
    return False


cdef void update(
    State* state, scalar* sums, scalar* weights, scalar* shifts, int32_t first
) noexcept nogil:
    """Rewrite a stale formula in free unknowns, after the stale ones that it refers to."""
    cdef Frame* frame = state.frames
    cdef Unknown unknown
    cdef Term term
    cdef int32_t j, k
    frame[0] = Frame(first, 0)
    while True:
        unknown = state.unknowns[frame.unknown]
        if frame.next < unknown.length:
            j = state.terms[unknown.start + frame.next].unknown
            frame.next += 1
            if is_stale(state, j):
                frame += 1
                frame[0] = Frame(j, 0)
            continue
        state.count = 0
        for k in range(unknown.start, unknown.start + unknown.length):
            term = state.terms[k]
            add(state, sums, weights, term.unknown, weights[k], term.growth)
            shifts[frame.unknown] += weights[k] * shifts[term.unknown]
        finish_sum(state, sums)
        write_formula(state, sums, weights, frame.unknown, 1.0)
        if frame == state.frames:
            return
        frame -= 1


cdef inline int32_t choose_pivot(const State* state, const scalar* sums) noexcept nogil:
    """A large and accurate part, whose unknown is in few formulas. NOWHERE if none is accurate."""
    cdef int32_t a, j, best = NOWHERE
    cdef double accuracy, merit, most = 0
    for a in range(state.count):
        j, accuracy = state.parts[a].unknown, magnitude(sums[a]) / state.parts[a].size
        merit = accuracy * (magnitude(sums[a]) * state.scale[j]) / state.unknowns[j].users
        if accuracy >= LEAST_PIVOT and merit > most:
            best, most = a, merit
    return best


cdef bint use_row(
    State* state, scalar* sums, scalar* weights, scalar* shifts, const Compressed* rows,
    int64_t i, bint last,
) noexcept nogil:
    """True if the row has nothing more to tell."""
    cdef const scalar* values = <const scalar*>rows.values
    cdef int64_t k, begin = rows.starts[i], end = rows.starts[i + 1]
    cdef int32_t a, best, j
    cdef scalar pivot, constant = 0
    cdef double growth
    cdef float users
    for k in range(begin, end):
        if is_stale(state, rows.indices[k]):
            update(state, sums, weights, shifts, rows.indices[k])
    state.count = 0
    for k in range(begin, end):
        add(state, sums, weights, rows.indices[k], values[k], 1.0)
    finish_sum(state, sums)
    if not state.count:
        return True
    best = choose_pivot(state, sums)
    if best == NOWHERE:
        if last:
            restrict_to_zero(state)
        return last
    j, pivot = state.parts[best].unknown, sums[best]
    users, growth = state.unknowns[j].users, state.parts[best].size / magnitude(pivot)
    for k in range(begin, end):
        constant += values[k] * shifts[rows.indices[k]]
    shifts[j] = (state.noise[j] - constant) / pivot
    state.count -= 1
    state.parts[best], sums[best] = state.parts[state.count], sums[state.count]
    for a in range(state.count):
        sums[a] = -sums[a] / pivot
        state.parts[a].size /= magnitude(pivot)
        state.unknowns[state.parts[a].unknown].users += users
    write_formula(state, sums, weights, j, growth)
    return True


cdef int64_t use_rows(
    State* state, scalar* sums, scalar* weights, scalar* shifts, const Compressed* rows,
    int32_t* waiting, int64_t count, bint last,
) noexcept nogil:
    cdef int64_t k, kept = 0
    cdef int32_t j
    for k in range(count):
        if not use_row(state, sums, weights, shifts, rows, waiting[k], last):
            waiting[kept] = waiting[k]
            kept += 1
    for j in range(0 if kept else state.n):
        if is_stale(state, j):
            update(state, sums, weights, shifts, j)
    return kept


cdef class Substitution:
    """`scale` gives unit columns. `room` is for terms, and `budget` for how many are added up."""

    cdef State state
    cdef Compressed rows
    cdef object held
    cdef readonly cnp.ndarray unknowns, terms, sums, weights, shifts

    def __init__(
        self, matrix, cnp.ndarray scale not None, cnp.ndarray noise not None, int32_t room,
        int64_t budget,
    ):
        cdef int32_t n = len(scale)
        cdef cnp.ndarray parts = np.empty(n * sizeof(Part), np.uint8)
        cdef cnp.ndarray frames = np.empty(n * sizeof(Frame), np.uint8)
        cdef int32_t j
        room = max(room, n)
        self.rows, self.held = compressed(matrix), (matrix, scale, noise, parts, frames)
        self.unknowns, self.terms = np.empty((n, 4), np.int32), np.empty((room, 2), np.int32)
        self.sums, self.shifts = np.zeros((2, n), matrix.data.dtype)
        self.weights = np.empty(room, matrix.data.dtype)
        self.state = State(
            <Unknown*>self.unknowns.data, <Term*>self.terms.data, <Part*>parts.data,
            <Frame*>frames.data, <double*>address(scale, cnp.NPY_FLOAT64, n, False),
            <double*>address(noise, cnp.NPY_FLOAT64, n, False), n, 0, n, room, 0, budget, False,
        )
        for j in range(n):
            self.state.unknowns[j] = Unknown(j, FREE, NOWHERE, 1)

    @property
    def restricted(self):
        """Whether an unknown was set to zero only to get on."""
        return self.state.restricted

    def use(self, cnp.ndarray waiting not None, bint last):
        """Use these rows in turn. Returns how many wait, which have been moved to the front.

        A row waits if it has no accurate pivot, unless it is the `last` round. Once no row waits,
        every formula is brought up to date.
        """
        cdef int64_t count = len(waiting)
        cdef int32_t* order = <int32_t*>address(waiting, cnp.NPY_INT32, count, True)
        cdef void* sums = self.sums.data
        cdef void* weights = self.weights.data
        cdef void* shifts = self.shifts.data
        with nogil:
            if self.rows.dtype == cnp.NPY_FLOAT64:
                count = use_rows(
                    &self.state, <double*>sums, <double*>weights, <double*>shifts, &self.rows,
                    order, count, last,
                )
            else:
                count = use_rows(
                    &self.state, <double complex*>sums, <double complex*>weights,
                    <double complex*>shifts, &self.rows, order, count, last,
                )
        return count


# The order of the rows.

cdef enum:
    REACHED = -1
    BITS = 32


cdef struct Stacks:  # of columns, as linked lists, with one for each level of priority
    int64_t[2 * BITS] tops
    int64_t* links  # pairs of a column and the place of the pair below
    int64_t used


cdef inline void push(Stacks* stacks, int level, int64_t count, int32_t j) noexcept nogil:
    """At that level, plus the binary logarithm of the count."""
    while count > 1:
        level, count = level + 1, count >> 1
    stacks.links[stacks.used], stacks.links[stacks.used + 1] = j, stacks.tops[level]
    stacks.tops[level] = stacks.used
    stacks.used += 2


cdef inline int32_t pop(Stacks* stacks) noexcept nogil:
    cdef int64_t top
    cdef int level
    for level in range(2 * BITS - 1, -1, -1):
        top = stacks.tops[level]
        if top != NOWHERE:
            stacks.tops[level] = stacks.links[top + 1]
            return stacks.links[top]
    return NOWHERE


def spreading_order(
    const int64_t[::1] starts, const int32_t[::1] indices, const int64_t[::1] column_starts,
    const int32_t[::1] column_rows,
):
    """The rows in an order that leaves few unknowns free at any time, given both patterns of A.

    A row is next once all but one of its columns have been reached, and it reaches that one. When
    no row is left like that, the column is reached that makes most rows so, or else a long one.
    That is the inactivation of sparse erasure decoding.
    """
    cdef int32_t m = len(starts) - 1, n = len(column_starts) - 1
    cdef int32_t[::1] order = np.empty(m, np.int32)
    cdef int32_t[::1] unreached = np.diff(starts).astype(np.int32)  # the columns, in each row
    cdef int32_t[::1] pairs = np.zeros(n, np.int32)  # the rows where it is one of two of those
    cdef int64_t[::1] links = np.empty(2 * (n + 2 * <int64_t>m) + 1, np.int64)
    cdef Stacks stacks
    cdef int64_t k, e
    cdef int32_t i, j, other, head = 0, tail = 0
    stacks.links, stacks.used = &links[0], 0
    with nogil:
        for j in range(2 * BITS):
            stacks.tops[j] = NOWHERE
        for j in range(n):
            push(&stacks, 0, column_starts[j + 1] - column_starts[j], j)
        for i in range(m):
            if unreached[i] <= 1:
                order[tail] = i
                tail += 1
        while tail < m:
            if head == tail:
                j = pop(&stacks)
            else:
                i, j = order[head], NOWHERE
                head += 1
                for k in range(starts[i], starts[i + 1] if unreached[i] else 0):
                    if pairs[indices[k]] != REACHED:
                        j = indices[k]
            if j == NOWHERE or pairs[j] == REACHED:
                continue
            pairs[j] = REACHED
            for e in range(column_starts[j], column_starts[j + 1]):
                i = column_rows[e]
                unreached[i] -= 1
                if unreached[i] == 1:
                    order[tail] = i
                    tail += 1
                for k in range(starts[i], starts[i + 1] if unreached[i] == 2 else 0):
                    other = indices[k]
                    if pairs[other] != REACHED:
                        pairs[other] += 1
                        if not pairs[other] & (pairs[other] - 1):  # it has doubled
                            push(&stacks, BITS, pairs[other], other)
    return np.asarray(order)
