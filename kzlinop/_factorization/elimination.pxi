# The elimination tree, the factor's column counts and its supernodes.
# `order` lists the graph's nodes as they are eliminated, and `position` is its inverse.

cdef enum:
    # A supernode may store this many zeros in all, and one more for every ZEROS_SHARE entries:
    # they cost less than the bookkeeping of another supernode.
    FREE_ZEROS = 8
    ZEROS_SHARE = 10


cdef struct Graph:
    int32_t n
    int64_t* indptr
    int32_t* indices
    int32_t* order
    int32_t* position


cdef Graph graph_of(
    ndarray indptr, ndarray indices, ndarray order, ndarray position,
) noexcept:
    return Graph(
        size_of(order), offsets_of(indptr), indices_of(indices), indices_of(order),
        indices_of(position),
    )


cdef int find_parents(Graph* g, int32_t* parent, int32_t* ancestor) except -1 nogil:
    """Liu's algorithm. The parent of a root is n."""
    cdef int32_t i, j, up
    cdef int64_t k, steps = 0
    for j in range(g.n):
        g.position[g.order[j]] = j
    for j in range(g.n):
        parent[j] = ancestor[j] = g.n
        for k in range(g.indptr[g.order[j]], g.indptr[g.order[j] + 1]):
            i = g.position[g.indices[k]]
            while i < j:
                up = ancestor[i]
                ancestor[i] = j
                if up == g.n:
                    parent[i] = j
                i = up
        poll(&steps, g.indptr[g.order[j] + 1] - g.indptr[g.order[j]] + 1)
    return 0


cdef void postorder(
    Graph* g, int32_t* old_parent, int32_t* parent, int32_t* first, int32_t* size, int32_t* end,
) noexcept nogil:
    """Renumber, so that the subtree of j is first[j], ..., j. Siblings keep their order."""
    cdef int32_t j, new, n = g.n
    for j in range(n):
        size[j] += 1
        size[old_parent[j]] += size[j]
    end[n] = n
    for j in range(n - 1, -1, -1):
        new = end[old_parent[j]] - 1
        end[old_parent[j]] -= size[j]
        end[j] = new
        first[new] = new + 1 - size[j]
        parent[new] = n if old_parent[j] == n else g.position[g.order[old_parent[j]]]
        g.position[g.order[j]] = new
    for j in range(n):
        g.order[g.position[j]] = j


cdef int count_columns(
    Graph* g, int32_t* parent, int32_t* first, int32_t* counts, int32_t* last_leaf, int32_t* link,
) except -1 nogil:
    """Gilbert, Ng and Peyton's algorithm, in time nearly linear in the graph.

    Row i of the factor is a subtree. It gets 1 at each leaf, and -1 where the paths from successive
    leaves meet and above i, so that a sum over any node's descendants tells whether the row has it.
    """
    cdef int32_t i, j, meeting
    cdef int64_t k, steps = 0
    for j in range(g.n):
        last_leaf[j] = NONE
        link[j] = j
    for j in range(g.n):
        counts[j] += first[j] == j
        for k in range(g.indptr[g.order[j]], g.indptr[g.order[j] + 1]):
            i = g.position[g.indices[k]]
            if i > j and last_leaf[i] < first[j]:
                counts[j] += 1
                meeting = last_leaf[i]
                last_leaf[i] = j
                if meeting != NONE:
                    while link[meeting] != meeting:
                        link[meeting] = link[link[meeting]]
                        meeting = link[meeting]
                    counts[meeting] -= 1
        if parent[j] < g.n:
            link[j] = parent[j]
            counts[parent[j]] += counts[j] - 1
        poll(&steps, g.indptr[g.order[j] + 1] - g.indptr[g.order[j]] + 1)
    return 0


cdef int32_t group_columns(
    int32_t n, int32_t* parent, int32_t* counts, int32_t max_width, int32_t* bounds,
) noexcept nogil:
    """Cut paths of the tree into supernodes, and return their number."""
    cdef int32_t end, supernodes = 0, j = 0
    cdef int64_t more, stored, width = 0, entries = 0
    while j < n:
        end = j + 1
        more = counts[j]
        while (
            end < min(n, <int64_t>j + max_width)
            and parent[end - 1] == end
            and counts[end] == counts[end - 1] - 1
        ):
            more += counts[end]
            end += 1
        width += end - j
        entries += more
        stored = width * (width - 1) // 2 + width * counts[end - 1]
        if (
            j == 0
            or parent[j - 1] != j
            or width > max_width
            or stored - entries > FREE_ZEROS + entries // ZEROS_SHARE
        ):
            bounds[supernodes] = j
            supernodes += 1
            width = end - j
            entries = more
        j = end
    bounds[supernodes] = n
    return supernodes


def analyse_tree(
    ndarray indptr, ndarray indices, ndarray order, ndarray position, ndarray parent,
    ndarray counts, int32_t max_width, ndarray bounds, /,
):
    """Postorder `order` in place, fill the arrays after it, and return the number of supernodes."""
    cdef Graph g = graph_of(indptr, indices, order, position)
    cdef int64_t size = <int64_t>g.n + 1
    cdef ndarray work = allocate(4 * size, NPY_INT32)
    cdef int32_t* scratch = indices_of(work)
    cdef int32_t* first = scratch + 3 * size
    cdef int32_t supernodes
    with nogil:
        find_parents(&g, scratch, scratch + size)
        postorder(&g, scratch, indices_of(parent), first, scratch + 2 * size, scratch + size)
        memset(indices_of(counts), 0, g.n * sizeof(int32_t))
        count_columns(&g, indices_of(parent), first, indices_of(counts), scratch, scratch + size)
        supernodes = group_columns(
            g.n, indices_of(parent), indices_of(counts), max_width, indices_of(bounds)
        )
    return supernodes


def list_rows(
    ndarray indptr, ndarray indices, ndarray order, ndarray position, ndarray parent,
    ndarray bounds, ndarray owners, ndarray row_starts, ndarray rows, /,
):
    """Fill `owners` with each column's supernode, and `rows` with each supernode's, sorted."""
    cdef Graph g = graph_of(indptr, indices, order, position)
    cdef int32_t i, j, s, supernodes = size_of(bounds) - 1
    cdef int64_t k, steps = 0
    cdef ndarray cursors = allocate(supernodes, NPY_INT64)
    cdef ndarray work = allocate(2 * <int64_t>supernodes, NPY_INT32)
    cdef int64_t* cursor = offsets_of(cursors)
    cdef int32_t* last_row = indices_of(work)
    cdef int32_t* above = last_row + supernodes
    cdef int32_t* owner = indices_of(owners)
    cdef int32_t* out = indices_of(rows)
    with nogil:
        for s in range(supernodes - 1, -1, -1):
            cursor[s] = offsets_of(row_starts)[s]
            last_row[s] = NONE
            for j in range(indices_of(bounds)[s], indices_of(bounds)[s + 1]):
                owner[j] = s
            j = indices_of(parent)[indices_of(bounds)[s + 1] - 1]
            above[s] = owner[j] if j < g.n else s
        for i in range(g.n):
            s = owner[i]
            last_row[s] = i
            out[cursor[s]] = i
            cursor[s] += 1
            for k in range(g.indptr[g.order[i]], g.indptr[g.order[i] + 1]):
                j = g.position[g.indices[k]]
                if j < i:
                    s = owner[j]
                    while last_row[s] != i:
                        last_row[s] = i
                        out[cursor[s]] = i
                        cursor[s] += 1
                        s = above[s]
                        steps += 1
            poll(&steps, g.indptr[g.order[i] + 1] - g.indptr[g.order[i]] + 1)
