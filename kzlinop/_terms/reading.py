"""The options `penalty` and `constraints`, checked against the number of unknowns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array
from .matrices import as_term_matrix, is_stored
from .nonsmooth import Block, ConstraintBlock, GradientBlock, IdentityBlock, Nonsmooth
from .penalties import L1, Penalty, Tikhonov, TotalVariation


def as_penalties(penalty: Any) -> tuple[Penalty, ...]:
    penalties = _listed(penalty)
    for one in penalties:
        if not isinstance(one, Penalty):
            hint = ". For a ridge, use damp" if isinstance(one, (int, float)) else ""
            raise TypeError(
                "penalty must be a Tikhonov, L1 or TotalVariation, or a list of them; "
                f"got {type(one).__name__}{hint}"
            )
    return penalties


def read_terms(
    penalty: Any, constraints: Any, n: int
) -> tuple[tuple[Tikhonov, ...], Nonsmooth | None]:
    """The quadratic penalties, and the other terms. Those that can have no effect are left out."""
    quadratic, blocks = [], []
    for one in as_penalties(penalty):
        if isinstance(one, Tikhonov):
            _require_columns("L of the Tikhonov penalty", one.L, n)
            if one.strength and one.L.shape[0]:
                quadratic.append(one)
        elif (block := _block(one, n)).cap.any():
            blocks.append(block)
    if (block_of_limits := _constraints(constraints, n)) is not None:
        blocks.append(block_of_limits)
    return tuple(quadratic), Nonsmooth(blocks) if blocks else None


def _listed(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, (list, tuple)) else (value,)


def _require_columns(name: str, matrix: Any, n: int) -> None:
    if matrix.shape[1] != n:
        raise ValueError(f"{name} must have {n} columns, as A has; got shape {matrix.shape}")


def _block(penalty: Penalty, n: int) -> Block:
    if isinstance(penalty, TotalVariation):
        if math.prod(penalty.shape) != n:
            raise ValueError(
                f"shape of the TotalVariation penalty must have {n} points, as A has columns; "
                f"got {penalty.shape}"
            )
        return GradientBlock(penalty.shape, penalty.isotropic, penalty.strength)
    if not isinstance(penalty, L1):
        raise TypeError(f"penalty must be a Tikhonov, L1 or TotalVariation; got {penalty!r}")
    if penalty.L is not None:
        _require_columns("L of the L1 penalty", penalty.L, n)
        return Block(penalty.L, penalty.L.shape, penalty.strength)
    if np.shape(penalty.strength) not in ((), (n,)):
        raise ValueError(
            f"strength of the L1 penalty must be a number, or {n} numbers as x has; "
            f"got {len(penalty.strength)}"
        )
    return IdentityBlock(n, penalty.strength)


def _constraints(constraints: Any, n: int) -> ConstraintBlock | None:
    parts = [_constraint(one, n) for one in _listed(constraints)]
    if not any(len(lower) for _, lower, _ in parts):
        return None
    if len(parts) == 1:
        return ConstraintBlock(*parts[0])
    matrices, lowers, uppers = zip(*parts, strict=True)
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        C = np.vstack(matrices)
    else:
        C = scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in matrices], "csr")
    return ConstraintBlock(C, np.concatenate(lowers), np.concatenate(uppers))


def _constraint(constraint: Any, n: int) -> tuple[Any, Array, Array]:
    """It is known by its attributes, as importing `scipy.optimize` outlasts many solves."""
    if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
        kind = type(constraint).__name__
        hint = ". Pass it as bounds" if kind == "Bounds" else ""
        raise TypeError(
            "constraints must be a scipy.optimize.LinearConstraint, or a list of them; "
            f"got {kind}{hint}"
        )
    C = as_term_matrix("the matrix of constraints", constraint.A)
    if not is_stored(C) or C.dtype.kind == "c":
        raise TypeError("the matrix of constraints must be a real array or sparse matrix")
    _require_columns("the matrix of constraints", C, n)
    lower, upper = (_limits(name, getattr(constraint, name), C.shape[0]) for name in ("lb", "ub"))
    return C, lower, upper


def _limits(name: str, value: Any, rows: int) -> Array:
    given = np.asarray(value)
    if given.dtype.kind not in "biuf" or given.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"{name} of constraints must be a real number, or one for each of its {rows} rows; "
            f"got shape {given.shape} and type {given.dtype}"
        )
    if np.isnan(given).any():
        raise ValueError(f"{name} of constraints contains NaN; use infinity for no limit")
    return np.full(rows, given, np.float64)
