"""The null space of a matrix whose rows reduce to one or two terms, as in an LP presolve.

In `A x = 0`, a row of two terms makes one unknown a multiple of another, and a row of one term
makes it zero. That shortens other rows. If none is left in the end, each group of unknowns that
is still free gives a null vector. So it is with networks, and with differences as a regularizer.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.doubletons import eliminate
from .._typing import Array
from .arrays import Compressed, norm, probe

# The readings of the rows that wait.
MOST_ROUNDS = 8
# The norm of the inverse of the rows that were used, for unit columns. Beyond this, A may have
# further singular values at rounding level, which exact elimination does not show.
LARGEST_INVERSE = 1e9


def null_vectors(rows: Compressed, scale: Array) -> Any:
    """An orthonormal basis as sparse columns, or None if the rows do not reduce.

    `scale` gives unit columns, and is 0 for zero columns, which the basis leaves out.
    """
    n, noise = scale.size, probe(scale.size)
    tree, terms = np.ones((2, n + 1), np.int32), np.zeros((2, n + 1), rows.data.dtype)
    tree[0], terms[0] = np.arange(n + 1), 1
    waiting = np.arange(rows.indptr.size - 1, dtype=np.int32)
    # The shortest rows go first, as they pass on the least error.
    for longest in (2, *[n] * MOST_ROUNDS):
        before = waiting.size
        waiting = waiting[: eliminate(rows, waiting, longest, scale, noise, tree, terms)]
        if not waiting.size or (longest > 2 and waiting.size == before):
            break
    if waiting.size or not norm(terms[1]) <= LARGEST_INVERSE:
        return None
    free = np.flatnonzero((tree[0, :n] < n) & (scale > 0))
    roots = tree[0, free]
    values = terms[0, free] * (scale[free] / scale[roots])
    is_root = np.zeros(n, bool)
    is_root[roots] = True
    groups = is_root.cumsum()[roots] - 1
    lengths = np.sqrt(np.bincount(groups, np.abs(values) ** 2))
    if not np.isfinite(lengths).all():
        return None
    return sp.csr_array((values / lengths[groups], (free, groups)), shape=(n, lengths.size))
