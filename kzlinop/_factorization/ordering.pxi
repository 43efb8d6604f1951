# Approximate minimum degree (Amestoy, Davis and Duff, 1996) on the quotient graph.
# A node is a variable until it is eliminated, and then an element: the clique that it leaves.
# Variables with the same neighbours merge into one, whose weight is their number.

cdef enum:
    # Steps allowed for each entry of the factor so far, which the arithmetic would dwarf.
    STEPS_PER_FILL = 20

cdef enum Outcome:
    ORDERED = 0
    OUT_OF_WORK = 1
    TOO_MUCH_FILL = 2
    POSTPONED = 3


cdef struct Node:
    int64_t start  # of its list in the pool: a variable's elements and then its variables
    int64_t outside  # an element's weight outside the pivot's, plus the epoch; 0 once absorbed
    int32_t length
    int32_t elements
    int32_t degree  # a bound on a variable's external degree; an element's weight
    int32_t hash


cdef struct Quotient:
    int32_t n
    int32_t remaining  # total weight of the variables
    int32_t ordered
    int32_t least_degree
    int64_t epoch
    int64_t steps
    int64_t used
    int64_t capacity
    Node* nodes
    int32_t* pool
    int32_t* weight  # negated while in the pivot's element; 0 if not a variable
    int32_t* by_degree  # heads of doubly linked lists
    int32_t* by_hash
    int32_t* after
    int32_t* before
    int32_t* members  # a ring through the nodes that have merged
    int32_t* order


cdef inline void enlist(Quotient* q, int32_t i) noexcept nogil:
    cdef int32_t degree = q.nodes[i].degree, head = q.by_degree[degree]
    q.after[i] = head
    q.before[i] = NONE
    if head != NONE:
        q.before[head] = i
    q.by_degree[degree] = i
    q.least_degree = min(q.least_degree, degree)


cdef inline void delist(Quotient* q, int32_t i) noexcept nogil:
    if q.after[i] != NONE:
        q.before[q.after[i]] = q.before[i]
    if q.before[i] != NONE:
        q.after[q.before[i]] = q.after[i]
    else:
        q.by_degree[q.nodes[i].degree] = q.after[i]


cdef inline int32_t take_least(Quotient* q) noexcept nogil:
    while q.by_degree[q.least_degree] == NONE:
        q.least_degree += 1
    cdef int32_t i = q.by_degree[q.least_degree]
    delist(q, i)
    return i


cdef inline void emit(Quotient* q, int32_t i) noexcept nogil:
    """Put a variable next in the order, with all that have merged into it."""
    cdef int32_t j = i
    q.weight[i] = 0
    while True:
        q.order[q.ordered] = j
        q.ordered += 1
        q.remaining -= 1
        j = q.members[j]
        if j == i:
            return


cdef void compact(Quotient* q) noexcept nogil:
    """Close the gaps in the pool. Each list is found by a negative tag in its first place."""
    cdef int64_t source = 0, target = 0
    cdef int32_t i, k
    cdef Node* node
    for i in range(q.n):
        node = q.nodes + i
        if node.length:
            node.hash = q.pool[node.start]
            q.pool[node.start] = ~i
    while source < q.used:
        if q.pool[source] >= 0:
            source += 1
            continue
        node = q.nodes + ~q.pool[source]
        q.pool[source] = node.hash
        node.start = target
        for k in range(node.length):
            q.pool[target + k] = q.pool[source + k]
        source += node.length
        target += node.length
    q.steps += q.used
    q.used = target


cdef inline void absorb(Node* element) noexcept nogil:
    element.outside = 0
    element.length = 0


cdef inline int32_t gather(Quotient* q, int32_t* variables, int32_t count) noexcept nogil:
    """Append to the pool those variables that it lacks, and return their weight."""
    cdef int32_t k, i, total = 0
    for k in range(count):
        i = variables[k]
        if q.weight[i] > 0:
            total += q.weight[i]
            q.weight[i] = -q.weight[i]
            q.pool[q.used] = i
            q.used += 1
            delist(q, i)
    q.steps += count
    return total


cdef void form_element(Quotient* q, Node* pivot) noexcept nogil:
    """Turn the pivot into the union of its neighbours, absorbing its elements."""
    if q.used + pivot.degree > q.capacity:
        compact(q)
    cdef int64_t start = q.used
    cdef int32_t* neighbours = q.pool + pivot.start
    cdef int32_t k, total = 0
    cdef Node* element
    for k in range(pivot.elements):
        element = q.nodes + neighbours[k]
        total += gather(q, q.pool + element.start, element.length)
        absorb(element)
    total += gather(q, neighbours + pivot.elements, pivot.length - pivot.elements)
    pivot.start = start
    pivot.length = q.used - start
    pivot.degree = total


cdef void weigh_elements(Quotient* q, Node* pivot) noexcept nogil:
    """Find the weight outside the pivot's element of each element that meets it."""
    cdef int64_t epoch = q.epoch, outside
    cdef int32_t a, k, i, weight
    cdef int32_t* neighbours
    cdef Node* element
    for a in range(pivot.length):
        i = q.pool[pivot.start + a]
        weight = -q.weight[i]
        neighbours = q.pool + q.nodes[i].start
        for k in range(q.nodes[i].elements):
            element = q.nodes + neighbours[k]
            outside = element.outside
            if outside:
                element.outside = (outside if outside >= epoch else epoch + element.degree) - weight


cdef void update_variable(Quotient* q, int32_t i, int32_t p) noexcept nogil:
    """Prune the list of a variable in element p, bound its degree outside p, and hash it."""
    cdef Node* node = q.nodes + i
    cdef int32_t* neighbours = q.pool + node.start
    cdef int32_t k, j, weight, elements, kept = 0
    cdef int64_t outside, degree = 0, epoch = q.epoch
    cdef uint32_t total = 0
    q.steps += node.length + node.elements
    for k in range(node.elements):
        j = neighbours[k]
        outside = q.nodes[j].outside - epoch
        if outside > 0:
            degree += outside
            total += j
            neighbours[kept] = j
            kept += 1
        elif outside == 0:
            absorb(q.nodes + j)
    elements = kept
    for k in range(node.elements, node.length):
        j = neighbours[k]
        weight = q.weight[j]
        if weight > 0:
            degree += weight
            total += j
            neighbours[kept] = j
            kept += 1
    if kept == 0:  # it has no neighbour outside p, so it goes with p at no cost in fill
        q.nodes[p].degree += q.weight[i]
        node.length = 0
        emit(q, i)
        return
    # There is room for p: the list has lost either p itself or an element that p absorbed.
    neighbours[kept] = neighbours[elements]
    neighbours[elements] = p
    node.elements = elements + 1
    node.length = kept + 1
    node.degree = min(node.degree, degree)
    node.hash = total % <uint32_t>q.n
    q.after[i] = q.by_hash[node.hash]
    q.by_hash[node.hash] = i


cdef void merge_twins(Quotient* q, int32_t i, int32_t* seen) noexcept nogil:
    """Merge the variables with equal lists, in the chain of equal hashes that starts at i."""
    cdef int32_t j, k, previous
    cdef int32_t* neighbours
    cdef Node* node
    while i != NONE and q.after[i] != NONE:
        node = q.nodes + i
        for k in range(node.length):
            seen[q.pool[node.start + k]] = i
        previous = i
        j = q.after[i]
        while j != NONE:
            k = 0
            if q.nodes[j].length == node.length:
                neighbours = q.pool + q.nodes[j].start
                while k < node.length and seen[neighbours[k]] == i:
                    k += 1
            q.steps += k + 1
            if k == node.length:
                q.weight[i] += q.weight[j]
                q.weight[j] = 0
                q.nodes[j].length = 0
                q.members[i], q.members[j] = q.members[j], q.members[i]
                q.after[previous] = q.after[j]
            else:
                previous = j
            j = q.after[j]
        for k in range(node.length):
            seen[q.pool[node.start + k]] = NONE
        i = q.after[i]


cdef void eliminate(Quotient* q, int32_t p, int32_t* seen) noexcept nogil:
    cdef Node* pivot = q.nodes + p
    cdef Node* node
    cdef int32_t a, i, weight, kept = 0
    emit(q, p)
    form_element(q, pivot)
    cdef int32_t* variables = q.pool + pivot.start
    q.epoch += q.n + 1
    weigh_elements(q, pivot)
    for a in range(pivot.length):
        update_variable(q, variables[a], p)
    for a in range(pivot.length):
        node = q.nodes + variables[a]
        if q.weight[variables[a]]:
            merge_twins(q, q.by_hash[node.hash], seen)
            q.by_hash[node.hash] = NONE
    for a in range(pivot.length):
        i = variables[a]
        weight = -q.weight[i]
        if weight:
            node = q.nodes + i
            q.weight[i] = weight
            node.degree = min(<int64_t>node.degree + pivot.degree, q.remaining) - weight
            enlist(q, i)
            variables[kept] = i
            kept += 1
    pivot.length = kept
    pivot.outside = 1
    q.used = pivot.start + kept


cdef void load_graph(
    Quotient* q, int64_t* indptr, int32_t* indices, int64_t dense_degree,
) noexcept nogil:
    cdef int32_t i
    cdef int64_t k
    for i in range(q.n):
        q.weight[i] = indptr[i + 1] - indptr[i] <= dense_degree
        q.remaining += q.weight[i]
        q.members[i] = i
    for i in range(q.n):
        if q.weight[i]:
            q.nodes[i].start = q.used
            for k in range(indptr[i], indptr[i + 1]):
                q.pool[q.used] = indices[k]
                q.used += q.weight[indices[k]] & (indices[k] != i)
            q.nodes[i].length = q.nodes[i].degree = q.used - q.nodes[i].start
            enlist(q, i)


cdef int order_graph(
    Quotient* q, int32_t* seen, double step_limit, double entry_limit, double flop_limit,
    double patience,
) except -1 nogil:
    cdef int64_t steps = 0
    cdef double width, below, height, entries = 0, flops = 0
    cdef int32_t p
    while q.remaining:
        width = q.remaining
        p = take_least(q)
        eliminate(q, p, seen)
        width -= q.remaining
        below = q.nodes[p].degree
        height = width + below
        # The element is a clique, whose own factor is still to come.
        if entries + height * height / 2 > entry_limit or flops + height ** 3 / 3 > flop_limit:
            return TOO_MUCH_FILL
        entries += width * (height + below) / 2
        flops += (height ** 3 - below ** 3) / 3
        step_limit -= q.steps
        patience -= q.steps
        if patience < 0:
            return POSTPONED
        poll(&steps, q.steps + 1)
        q.steps = 0
        if q.remaining and step_limit + STEPS_PER_FILL * entries < 0:
            while q.remaining:
                emit(q, take_least(q))
            return OUT_OF_WORK
    return ORDERED


def minimum_degree(
    ndarray indptr, ndarray indices, int64_t dense_degree, double step_limit, double entry_limit,
    double flop_limit, double patience, ndarray order, /,
):
    """Write to the start of `order` the nodes whose lists are no longer than `dense_degree`.

    Returns 0 when done; 1 if the steps ran out, and the rest went by their degrees at that time;
    2, with no order, as soon as the factor is sure to exceed a limit; 3, with none
    either, after more steps than `patience`.
    """
    cdef Quotient q
    cdef int64_t n = size_of(order), edges = offsets_of(indptr)[n]
    cdef int outcome
    memset(&q, 0, sizeof(q))
    q.n = n
    # The lists never outgrow the graph; the rest is for one element, and to compact seldom.
    q.capacity = edges + edges // 4 + 2 * n
    cdef ndarray nodes = allocate(n * (sizeof(Node) // 8), NPY_INT64)
    cdef ndarray work = allocate(7 * n + q.capacity, NPY_INT32)
    cdef int32_t* seen = indices_of(work)
    q.nodes = <Node*>PyArray_DATA(nodes)
    q.by_degree = seen + n
    q.by_hash = seen + 2 * n
    q.after = seen + 3 * n
    q.before = seen + 4 * n
    q.members = seen + 5 * n
    q.weight = seen + 6 * n
    q.pool = seen + 7 * n
    q.order = indices_of(order)
    with nogil:
        memset(seen, NONE, 3 * n * sizeof(int32_t))
        load_graph(&q, offsets_of(indptr), indices_of(indices), dense_degree)
        outcome = order_graph(&q, seen, step_limit, entry_limit, flop_limit, patience)
    return outcome
