"""Array-likes from the caller, turned into checked NumPy arrays."""

from __future__ import annotations

import inspect
import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array
from .tensors import from_tensor

_WORKING_TYPES = {"e": "f", "f": "f", "d": "d", "F": "F", "D": "D"} | dict.fromkeys(
    "?" + np.typecodes["AllInteger"], "d"
)
_WORKING_DTYPES = {given: np.dtype(working) for given, working in _WORKING_TYPES.items()}
_NOT_PAIRS = "is read as (lower, upper), and not as linprog's (min, max) pair for each unknown"
_FOR_PAIRS = "for such pairs, pass bounds=tuple(map(list, zip(*pairs)))"


def working_type(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which values of `dtype` are computed with."""
    if (working := _WORKING_DTYPES.get(dtype.char)) is None:
        raise TypeError(
            f"{name} has type {dtype}; convert it to float32, float64, complex64 or complex128"
        )
    return working


def is_extended(dtype: np.dtype[Any]) -> bool:
    """Whether it is `longdouble` or `clongdouble`."""
    return dtype.char in "gG"


def library_of(value: Any) -> str:
    """The package that defines the value's class, which spares importing it to ask."""
    return type(value).__module__.partition(".")[0]


def as_array(name: str, value: Any) -> Array:
    """A plain numeric array, with no copy if `value` already holds one."""
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
    value = from_tensor(name, value)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif library_of(value) == "sparse":  # pydata/sparse, which refuses np.asarray
        value = value.todense()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or drop their rows")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind != "O":
        return array
    for dtype in (np.float64, np.complex128):
        if dtype is np.complex128 or not any(map(np.iscomplexobj, array.flat)):
            try:
                return array.astype(dtype)
            except (TypeError, ValueError):
                pass
    error_type = ValueError if array.ndim else TypeError
    raise error_type(
        f"{name} must be an array of numbers, with none missing; got a {type(value).__name__}"
    )


def contiguous(array: Array, dtype: Any) -> Array:
    """`array` itself if a kernel can read it as `dtype`, else a copy that it can."""
    flags = array.flags
    if array.dtype == dtype and flags.c_contiguous and flags.aligned:
        return array
    return np.array(array, dtype=dtype, order="C")


def require_finite(name: str, norm: float) -> None:
    """Judge an array by its norm, which the kernels make NaN if an entry is not finite."""
    if norm < math.inf:
        return
    if math.isnan(norm):
        raise ValueError(f"{name} contains NaN or infinity; remove or replace those entries")
    raise ValueError(f"the norm of {name} overflows; scale it down")


def refuse_word(name: str, value: Any) -> None:
    if isinstance(value, str):
        remedy = ". For the start that gmres calls so, pass x0=M @ b" if value == "Mb" else ""
        raise ValueError(f"{name} must be an array of numbers; got the string {value!r}{remedy}")


def as_columns(name: str, value: Any, length: int, shape: tuple[int, int]) -> Array:
    """A vector of that length, or a matrix of such columns."""
    if type(value) is np.ndarray and value.shape == (length,) and value.dtype.kind != "O":
        return value
    refuse_word(name, value)
    array = as_array(name, value)
    if isinstance(value, np.matrix) and length != 1 and array.shape == (1, length):
        array = array[0]  # what np.matrix makes of a plain vector
    if array.ndim not in (1, 2) or len(array) != length:
        raise ValueError(
            f"{name} must have shape ({length},) or ({length}, k) to fit A of shape {shape}; "
            f"got {array.shape}"
        )
    return array


def split_columns(array: Array, dtype: np.dtype[Any]) -> list[Array]:
    """Private, contiguous copies of the columns."""
    if array.ndim == 1:
        return [np.array(array, dtype)]
    return [np.array(column, dtype) for column in array.T]


def as_root_weights(weights: Any, m: int) -> Array:
    """The square roots, which are what the rows are multiplied by."""
    given = as_array("weights", weights)
    if given.shape != (m,) or given.dtype.kind not in "biuf":
        raise ValueError(
            f"weights must be {m} real numbers, one for each row of A; "
            f"got shape {given.shape} and type {given.dtype}"
        )
    given = given.astype(np.float64)
    if not np.isfinite(given).all():
        raise ValueError("weights contains NaN or infinity; use 0 to drop a row")
    if (given < 0).any():
        raise ValueError(f"weights must not be negative; got {given.min()}. Use 0 to drop a row")
    return np.sqrt(given)


def as_damping(damp: Array, n: int) -> float | Array:
    """A single number, if all unknowns have the same."""
    if len(damp) != n:
        raise ValueError(f"damp must be a number, or {n} numbers as x has; got {len(damp)}")
    return damp if damp.min(initial=math.inf) < damp.max(initial=0) else float(damp.max(initial=0))


def as_bounds(bounds: Any, n: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """Lower and upper bounds of length n, rounded inwards to `dtype`."""
    sides = tuple(bounds) if np.iterable(bounds) else ()
    if any(map(_is_constraint, (bounds, *sides))):
        raise TypeError(
            "bounds limits each unknown by itself, as (lower, upper) or scipy.optimize.Bounds; "
            "pass a LinearConstraint as constraints. Nonlinear constraints are not supported"
        )
    if hasattr(bounds, "lb"):
        return _box(bounds.lb, bounds.ub, n, dtype)
    in_pairs = bool(sides) and all(_is_pair(side) for side in sides)
    if in_pairs and (len(sides), n) != (2, 2):
        raise ValueError(f"bounds {_NOT_PAIRS}, and x has length {n}; {_FOR_PAIRS}")
    if len(sides) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper); got {bounds!r}")
    lower, upper = _box(sides[0], sides[1], n, dtype, f". It {_NOT_PAIRS}; {_FOR_PAIRS}" * in_pairs)
    if in_pairs and _may_mean_pairs(bounds, sides, lower, upper):
        _warn(
            f"bounds={bounds!r} {_NOT_PAIRS}, so {lower[0]:g} <= x[0] <= {upper[0]:g} and "
            f"{lower[1]:g} <= x[1] <= {upper[1]:g}. If you mean that, pass a tuple of two lists; "
            f"{_FOR_PAIRS}"
        )
    return lower, upper


def _is_constraint(value: Any) -> bool:
    """SciPy's constraints have `lb` and `ub` as its `Bounds` do, but they limit a function of x."""
    if isinstance(value, dict):  # the older form, of `scipy.optimize.minimize`
        return "fun" in value
    return hasattr(value, "lb") and (hasattr(value, "A") or hasattr(value, "fun"))


def _is_pair(side: Any) -> bool:
    if isinstance(side, np.ndarray):
        return side.shape == (2,)
    return isinstance(side, (list, tuple)) and len(side) == 2


def _may_mean_pairs(bounds: Any, sides: tuple[Any, ...], lower: Array, upper: Array) -> bool:
    """For two unknowns, where both readings fit. Only the spelling and the values can tell."""
    if isinstance(bounds, tuple) and not isinstance(sides[0], tuple):
        return False
    low, high = (
        _bound([side[k] for side in sides], absent, 2, lower.dtype)
        for k, absent in enumerate((-np.inf, np.inf))
    )
    if (low > high).any() or np.array_equal((low, high), (lower, upper)):
        return False
    if isinstance(bounds, list) and isinstance(sides[0], tuple):  # as linprog's manual has it
        return bool((low < high).any())
    nested = isinstance(bounds, list) and isinstance(sides[0], list)
    return bool((low < high).all() and (nested or (lower == upper).any()))


def _warn(message: str) -> None:
    """At the caller's line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "kzlinop":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _box(low: Any, high: Any, n: int, dtype: np.dtype[Any], hint: str = "") -> tuple[Array, Array]:
    lower, upper = _bound(low, -np.inf, n, dtype), _bound(high, np.inf, n, dtype)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"bounds must leave a finite {dtype} value with lower <= x <= upper{hint}")
    return lower, upper


def _bound(side: Any, absent: float, n: int, dtype: np.dtype[Any]) -> Array:
    if isinstance(side, (list, tuple)) or (np.ndim(side) == 1 and np.asarray(side).dtype == object):
        side = [absent if entry is None else entry for entry in side]
    given = as_array("bounds", absent if side is None else side)
    if given.dtype.kind not in "biuf" or given.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"each of bounds must be None, a real number or an array of shape ({n},); "
            f"got shape {given.shape} and type {given.dtype}"
        )
    if np.isnan(given).any():
        raise ValueError("bounds contains NaN; use None or infinity for no bound")
    exact = np.broadcast_to(given.astype(np.float64), n)
    rounded = exact.astype(dtype)
    outside = rounded > exact if absent > 0 else rounded < exact
    return np.where(outside, np.nextafter(rounded, dtype.type(-absent)), rounded)
