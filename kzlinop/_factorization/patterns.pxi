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
