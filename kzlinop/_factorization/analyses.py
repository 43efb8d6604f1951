"""Orderings and symbolic factors, kept for later matrices with the same sparsity pattern."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .limits import Limits
from .supernodes import Supernodes

# One matrix has at most this many graphs: those of AᴴA, AAᴴ and A + Aᴴ.
MOST_KEPT = 3
# All but the newest analysis must fit in this share of the limit on memory.
KEPT_SHARE = 0.25


class Kept(NamedTuple):
    label: Hashable
    supernodes: Supernodes


class Analyses:
    """The newest analyses. One is used again only for a graph that equals its own, entry by entry.

    Threads may share it: an analysis never changes, and the list of them is replaced whole.
    """

    def __init__(self, most: int = MOST_KEPT) -> None:
        self._most = most
        self._kept: tuple[Kept, ...] = ()

    def expected(self, label: Hashable) -> Supernodes | None:
        """The analysis that will probably serve, for a price before the graph has been formed.

        A `label` is a few counts that are quick to take, so two patterns may share one.
        """
        return next((kept.supernodes for kept in self._kept if kept.label == label), None)

    def of(
        self, label: Hashable, indptr: Array, indices: Array, dtype: np.dtype[Any], limits: Limits
    ) -> Supernodes | None:
        """The analysis of this graph, unless its factor exceeds the limits."""
        known = (kept.supernodes for kept in self._kept)
        supernodes = next((s for s in known if s.is_for(indptr, indices, dtype)), None)
        if supernodes is None:
            supernodes = Supernodes.ordered(limits, indptr, indices, dtype)
        if supernodes is None:
            return None
        self._keep(Kept(label, supernodes), KEPT_SHARE * limits.memory)
        return supernodes if supernodes.fits(limits) else None

    def _keep(self, newest: Kept, room: float) -> None:
        kept = [newest]
        for older in self._kept:
            superseded = older.label == newest.label or older.supernodes is newest.supernodes
            if not superseded and older.supernodes.own_bytes <= room:
                kept.append(older)
                room -= older.supernodes.own_bytes
        self._kept = tuple(kept[: self._most])


# For a matrix that is solved once.
NONE_KEPT = Analyses(0)
