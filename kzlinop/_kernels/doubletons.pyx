"""Eliminating unknowns by rows of one or two terms: see `_factorization/doubletons.py`.

The unknowns form a forest, in which `x[j] = weights[j] * x[parents[j]] + shifts[j]`. Node n
stands for zero. The shifts solve the rows that were used, for a right-hand side of `noise`.
"""

include "scalars.pxi"

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

cdef enum:
    # A row with more terms than this waits, even if they would cancel in the end.
    MOST_TERMS = 8

# Terms have cancelled if this share of them is left. A pivot must keep the second share.
cdef double CANCELLED = 64 * DBL_EPSILON, LEAST_PIVOT = 1e-4


cdef struct Forest:
    int32_t n
    int32_t* parents
    int32_t* sizes
    const double* scale
    const double* noise


cdef inline double magnitude(scalar value) noexcept nogil:
    if scalar is double:
        return fabs(value)
    else:
        return fabs(value.real) + fabs(value.imag)


cdef inline int32_t find(
    int32_t* parents, int32_t j, scalar* weights, scalar* shifts
) noexcept nogil:
    """Hang j directly below its root. A root has weight 1 and no shift."""
    cdef int32_t parent = parents[j]
    while parents[parent] != parent:
        shifts[j] += weights[j] * shifts[parent]
        weights[j] *= weights[parent]
        parents[j] = parent = parents[parent]
    return parent


cdef bint use_row(
    const Compressed* rows, int64_t i, Forest* forest, scalar* weights, scalar* shifts
) noexcept nogil:
    """True if the row has nothing more to tell."""
    cdef int32_t[MOST_TERMS] roots
    cdef scalar[MOST_TERMS] sums
    cdef double[MOST_TERMS] sizes
    cdef int32_t j, root
    cdef int a, count = 0, left = 0
    cdef int64_t k
    cdef scalar entry, constant = 0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        j = rows.indices[k]
        entry = (<const scalar*>rows.values)[k] * forest.scale[j]
        root = find(forest.parents, j, weights, shifts)
        constant += entry * shifts[j]
        if root == forest.n:
            continue
        a = 0
        while a < count and roots[a] != root:
            a += 1
        if a == MOST_TERMS:
            return False
        if a == count:
            roots[a], sums[a], sizes[a] = root, 0, 0
            count += 1
        entry *= weights[j]
        sums[a] += entry
        sizes[a] += magnitude(entry)
    for a in range(count):
        if not magnitude(sums[a]) <= CANCELLED * sizes[a]:
            if left == 2 or not magnitude(sums[a]) >= LEAST_PIVOT * sizes[a]:
                return False
            roots[left], sums[left] = roots[a], sums[a]
            left += 1
    if left == 0:
        return True
    if left == 1:
        roots[1], sums[1] = forest.n, 0
    # The smaller tree goes below the larger, which keeps them shallow.
    a = left == 2 and forest.sizes[roots[1]] < forest.sizes[roots[0]]
    j, root = roots[a], roots[1 - a]
    forest.parents[j] = root
    forest.sizes[root] += forest.sizes[j]
    weights[j] = -sums[1 - a] / sums[a]
    shifts[j] = (forest.noise[j] - constant) / sums[a]
    return True


cdef int64_t use_rows(
    const Compressed* rows, int32_t* waiting, int64_t count, int64_t longest, Forest* forest,
    scalar* weights, scalar* shifts,
) noexcept nogil:
    cdef int64_t k, i, kept = 0
    cdef int32_t j
    for k in range(count):
        i = waiting[k]
        if rows.starts[i + 1] - rows.starts[i] > longest or not use_row(
            rows, i, forest, weights, shifts
        ):
            waiting[kept] = i
            kept += 1
    for j in range(forest.n):
        find(forest.parents, j, weights, shifts)
    return kept


def eliminate(
    matrix, cnp.ndarray waiting not None, int64_t longest, cnp.ndarray scale not None,
    cnp.ndarray noise not None, cnp.ndarray tree not None, cnp.ndarray terms not None,
):
    """Use the `waiting` rows that are no longer than `longest`, on columns times `scale`.

    `tree` holds the parents and sizes, and `terms` the weights and shifts. Afterwards every parent
    is a root. Returns how many rows still wait, which have been moved to the front.
    """
    cdef Compressed rows = compressed(matrix)
    cdef int64_t n = len(scale), count = len(waiting)
    cdef int32_t* order = <int32_t*>address(waiting, cnp.NPY_INT32, count, True)
    cdef int32_t* parents = <int32_t*>address(tree, cnp.NPY_INT32, 2 * (n + 1), True)
    cdef void* weights = address(terms, rows.dtype, 2 * (n + 1), True)
    cdef Forest forest = Forest(
        n, parents, parents + n + 1, <double*>address(scale, cnp.NPY_FLOAT64, n, False),
        <double*>address(noise, cnp.NPY_FLOAT64, n, False),
    )
    with nogil:
        if rows.dtype == cnp.NPY_FLOAT64:
            count = use_rows(
                &rows, order, count, longest, &forest, <double*>weights, <double*>weights + n + 1
            )
        else:
            count = use_rows(
                &rows, order, count, longest, &forest, <double complex*>weights,
                <double complex*>weights + n + 1,
            )
    return count
