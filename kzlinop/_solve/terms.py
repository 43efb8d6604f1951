"""Penalties and constraints, from the caller's options to what a `Problem` holds."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._inputs.arrays import working_type
from .._options import Options
from .._recovery import NotLinear, Recovery, TooDense, recovered
from .._terms import Nonsmooth
from .._terms.matrices import as_term_matrix, is_stored
from .._terms.penalties import Tikhonov
from .._terms.reading import read_terms
from .._typing import Array

# An operator L is recovered if it has no more entries than this many for each row and column, and
# this many besides. Each takes up to the third number of bytes on the way.
ENTRIES_FOR_EACH, FEW_ENTRIES, ENTRY_BYTES = 16, 250_000, 64
EXTREME = 1e60


class Terms(NamedTuple):
    quadratic: tuple[Tikhonov, ...] = ()
    nonsmooth: Nonsmooth | None = None

    def right_side(self) -> list[Array]:
        """What goes below b, for the rows of the quadratic ones."""
        return [np.full(one.L.shape[0], one.strength * one.target) for one in self.quadratic]


NO_TERMS = Terms()


def pose_terms(options: Options, n: int, dtype: np.dtype[Any]) -> tuple[Terms, np.dtype[Any]]:
    """And the working type, which a complex Tikhonov penalty makes complex unless x is real."""
    quadratic, nonsmooth = read_terms(options.penalty, options.constraints, n)
    if not n:  # there is no x, and every row's product is 0
        if nonsmooth is not None and nonsmooth.constraints is not None:
            raise ValueError("constraints need at least one unknown, and A has no columns")
        nonsmooth = None
    if options.bounds is not None:
        quadratic = tuple(in_real_form(one, False) for one in quadratic)
    if any(map(_is_complex, quadratic)):
        dtype = np.promote_types(dtype, np.complex64)
    for one in quadratic:
        entries = one.L.data if scipy.sparse.issparse(one.L) else one.L
        largest = float(np.abs(entries).max(initial=0)) if is_stored(one.L) else 1.0
        if one.strength * largest > float(np.finfo(dtype).max):
            raise ValueError(f"strength * L overflows {dtype}; lower the strength")
    if options.nonsmooth and dtype.kind == "c":
        raise needs_real_x()
    for block in nonsmooth.blocks if nonsmooth is not None else ():
        if not block.has_rows:
            block.given = with_rows(block.given, options, options.method not in ("auto", "cgnr"))
    return Terms(quadratic, nonsmooth), dtype


def require_moderate(name: str, size: float) -> None:
    """The methods for non-smooth terms take squares of products of A and b."""
    if size and not 1 / EXTREME <= size <= EXTREME:
        raise ValueError(
            f"with L1, TotalVariation or constraints, the norm of {name} must lie within "
            f"{1 / EXTREME:.0e} and {EXTREME:.0e}; got {size:.1e}. Scale the problem"
        )


def needs_real_x() -> ValueError:
    return ValueError(
        "L1, TotalVariation and constraints need a real x; for that, pass bounds=(None, None)"
    )


def with_rows(L: Any, options: Options, needed: bool) -> Any:
    """The matrix of an operator if it is `needed`, or sparse enough. Otherwise the operator."""
    dtype = working_type("L", np.dtype(L.dtype))
    if needed or options.M_kind == "factor":
        try:
            return as_term_matrix("L", recovered(L, dtype).matrix)
        except (TooDense, NotLinear) as error:
            raise ValueError(
                "the penalty's operator L could not be recovered as a matrix, which this method "
                "or M needs; use method='auto' with M='auto'"
            ) from error
    if options.M_kind != "auto":
        return L
    most = ENTRIES_FOR_EACH * sum(L.shape) + FEW_ENTRIES
    recovery = Recovery(L, dtype, 4 * ENTRY_BYTES * most)
    with contextlib.suppress(TooDense, NotLinear, MemoryError):
        while not recovery.finished and recovery.forecast.entries <= most:
            recovery.advance()
    return as_term_matrix("L", recovery.matrix) if recovery.finished else L


def penalty_rows(terms: Terms, options: Options, needs_rows: bool, has_rows: bool) -> list[Any]:
    """Below an A that `has_rows`, an operator is recovered if it can be, to keep that advantage."""
    matrices = []
    for one in terms.quadratic:
        L = with_rows(one.L, options, needs_rows) if has_rows and not is_stored(one.L) else one.L
        matrices.append(L * one.strength)
    return matrices


def _is_complex(penalty: Tikhonov) -> bool:
    return np.dtype(penalty.L.dtype).kind == "c" or np.iscomplexobj(penalty.target)


def in_real_form(penalty: Any, complex_unknowns: bool) -> Any:
    """The same penalty on a real x, or on the real and imaginary parts of a complex one."""
    if not (isinstance(penalty, Tikhonov) and (complex_unknowns or _is_complex(penalty))):
        return penalty
    if not is_stored(penalty.L):
        raise ValueError(
            "L must be a matrix if a complex problem is solved in real numbers; pass to_sparse(L)"
        )
    L = scipy.sparse.csr_array(penalty.L)
    # Each entry a + ib becomes the block [[a, -b], [b, a]], or for a real x its first column.
    blocks = np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]])[:, :, : 1 + complex_unknowns]
    real = scipy.sparse.kron(L.real, blocks[0]) + scipy.sparse.kron(L.imag, blocks[1])
    target = np.full(L.shape[0], penalty.target, complex).view(float)
    return dataclasses.replace(penalty, L=real, target=target)
