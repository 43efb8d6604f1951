# Small operations on sparse patterns.


def unite(
    ndarray indptr, ndarray indices, ndarray other_indptr, ndarray other_indices,
    ndarray out_indptr, ndarray out_indices, /,
):
    """Write the union of two square patterns."""
    cdef int32_t i, n = size_of(indptr) - 1
    cdef int64_t k, used = 0, steps = 0
    cdef ndarray work = allocate(n, NPY_INT32)
    cdef int32_t* seen = indices_of(work)
    cdef int32_t* out = indices_of(out_indices)
    with nogil:
        offsets_of(out_indptr)[0] = 0
        for i in range(n):
            for k in range(offsets_of(indptr)[i], offsets_of(indptr)[i + 1]):
                out[used] = indices_of(indices)[k]
                seen[out[used]] = i + 1
                used += 1
            for k in range(offsets_of(other_indptr)[i], offsets_of(other_indptr)[i + 1]):
                out[used] = indices_of(other_indices)[k]
                used += seen[out[used]] != i + 1
            offsets_of(out_indptr)[i + 1] = used
            poll(&steps, used - offsets_of(out_indptr)[i] + 1)


def sample_degrees(ndarray indptr, ndarray indices, ndarray sample, ndarray met, /):
    """Set in met[j] the bits of `sample` of all the columns that share a row with column j."""
    cdef int64_t i, k, steps = 0
    cdef int64_t* starts = offsets_of(indptr)
    cdef int32_t* columns = indices_of(indices)
    cdef int64_t bits
    with nogil:
        for i in range(size_of(indptr) - 1):
            bits = 0
            for k in range(starts[i], starts[i + 1]):
                bits |= offsets_of(sample)[columns[k]]
            if bits:
                for k in range(starts[i], starts[i + 1]):
                    offsets_of(met)[columns[k]] |= bits
            poll(&steps, starts[i + 1] - starts[i] + 1)


def colour_apart(
    ndarray indptr, ndarray indices, ndarray starts, ndarray nodes, ndarray colours, /,
):
    """Colour sets of nodes so that no edge, loops included, joins two sets of one colour.

    Each set gets the first of 64 colours that is free, or else a colour of its own, as does a set
    with most of the nodes.
    """
    cdef ndarray work = allocate(size_of(indptr), NPY_INT64)
    cdef uint64_t* used = <uint64_t*>offsets_of(work)
    cdef uint64_t free
    cdef int64_t s, a, k, size, colour, spare = 64, steps = 0
    cdef int32_t i
    with nogil:
        for s in range(size_of(colours)):
            size = offsets_of(starts)[s + 1] - offsets_of(starts)[s]
            free = ~0ULL if 2 * size < size_of(indptr) else 0
            for a in range(offsets_of(starts)[s], offsets_of(starts)[s + 1]):
                if not free:
                    break
                i = indices_of(nodes)[a]
                for k in range(offsets_of(indptr)[i], offsets_of(indptr)[i + 1]):
                    free &= ~used[indices_of(indices)[k]]
                poll(&steps, offsets_of(indptr)[i + 1] - offsets_of(indptr)[i])
            if not free:
                offsets_of(colours)[s] = spare
                spare += 1
                continue
            colour = 0
            while not (free >> colour) & 1:
                colour += 1
            offsets_of(colours)[s] = colour
            for a in range(offsets_of(starts)[s], offsets_of(starts)[s + 1]):
                used[indices_of(nodes)[a]] |= 1ULL << colour


cdef struct Matching:
    int64_t* indptr
    int32_t* indices
    int32_t* row_of  # for each column
    int32_t* column_of
    int32_t* visited  # the last phase that reached each column
    int32_t* path  # the rows of the search, from its root
    int32_t* tried  # how many of its entries each row has followed in this search
    int32_t* taken  # how many of its first entries are known to be matched
    int64_t steps


cdef int augment(Matching* m, int32_t root, int32_t phase) except -1 nogil:
    """Search depth first for a path from an unmatched row to a free column, and flip it."""
    cdef int32_t i, j, length, depth = 0
    cdef int32_t* row
    m.path[0] = root
    m.tried[root] = 0
    while depth >= 0:
        i = m.path[depth]
        row = m.indices + m.indptr[i]
        length = m.indptr[i + 1] - m.indptr[i]
        poll(&m.steps, 1)
        while m.taken[i] < length and m.row_of[row[m.taken[i]]] != NONE:
            m.taken[i] += 1
        if m.taken[i] < length:
            j = row[m.taken[i]]
            while depth >= 0:
                i = m.path[depth]
                m.row_of[j] = i
                m.column_of[i], j = j, m.column_of[i]
                depth -= 1
            return True
        if m.tried[i] == length:
            depth -= 1
            continue
        # Phases scan in alternate directions, so that no entries are always the last to be tried.
        j = row[m.tried[i] if phase % 2 else length - 1 - m.tried[i]]
        m.tried[i] += 1
        if m.visited[j] != phase:
            m.visited[j] = phase
            depth += 1
            m.path[depth] = m.row_of[j]
            m.tried[m.row_of[j]] = 0
    return False


def count_unmatched(ndarray indptr, ndarray indices, int32_t max_phases, /):
    """The rows of a square pattern that Pothen and Fan's algorithm leaves without a column.

    A phase takes linear time. With enough of them, this is the structural rank's deficiency.
    """
    cdef int64_t n = size_of(indptr) - 1, before = n + 1, unmatched = n
    cdef ndarray work = allocate(6 * n, NPY_INT32)
    cdef int32_t* w = indices_of(work)
    cdef Matching m = Matching(
        offsets_of(indptr), indices_of(indices), w, w + n, w + 2 * n, w + 3 * n, w + 4 * n,
        w + 5 * n, 0,
    )
    cdef int32_t i, phase = 0
    with nogil:
        memset(w, NONE, 2 * n * sizeof(int32_t))
        while 0 < unmatched < before and phase < max_phases:
            before = unmatched
            phase += 1
            for i in range(n):
                if m.column_of[i] == NONE:
                    unmatched -= augment(&m, i, phase)
    return unmatched
