"""The options of a solve, and the one place where they are checked."""

from __future__ import annotations

import difflib
import math
import operator
import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._inputs.tensors import from_tensor
from ._kernels import available_threads
from ._typing import Array

SAMPLINGS = ("shuffle", "uniform", "norm", "cyclic", "greedy")

# Other libraries' names, and what to use in their place.
FOREIGN_NAMES = {
    "tol": "rtol",
    "btol": "rtol",
    "iter_lim": "maxiter",
    "conlim": "damp, or a small maxiter, to regularize",
    "show": "progress=True",
    "sample_weight": "weights",
    "damping": "damp",
    "n_jobs": "workers",
    **dict.fromkeys(("seed", "random_state"), "rng"),
    **dict.fromkeys(("equality", "equalities", "A_eq", "b_eq", "A_ub", "b_ub"), "constraints"),
    **dict.fromkeys(("l1", "tv", "regularizer", "regularization"), "penalty"),
    # These are a regularizer's strength, which `lam` is not.
    **dict.fromkeys(("alpha", "lamb", "lambd", "lambda_", "lamda"), "damp or penalty"),
}
# How much a name must resemble an option to be taken for a misspelling of it.
LIKENESS = 0.8


class Demand(NamedTuple):
    """An option in use that only some methods can honour."""

    label: str  # for error messages
    feature: str  # which those methods list in `honours`


@dataclass(slots=True)
class Options:
    """Checked options. See `kzlinop.solve` for their meanings."""

    method: str = "auto"
    rtol: float = 1e-5
    atol: float = 0.0
    maxiter: int | None = None
    callback: Callable[[Any], object] | None = None
    callback_type: str = "x"
    lam: float | str = "auto"
    sampling: str = "shuffle"
    cycle: int | None = None
    rng: Any = None
    lstsq: bool | str = "auto"
    damp: Any = 0.0  # a float, or an array with one for each unknown
    relax: float = 1.0
    bounds: Any = None
    history: bool = False
    progress: bool = False
    workers: int = 1
    M: Any = "auto"
    weights: Any = None
    inequalities: Any = None
    outliers: float = 0.0
    reorthogonalize: bool | int | str = "auto"
    prior: Any = None
    penalty: Any = None
    constraints: Any = None
    normal_preconditioner: Any = None

    # `M` itself if it is a word or None; otherwise "diagonal" or "operator". A
    # `normal_preconditioner` counts as an operator.
    M_kind: str | None = field(init=False)
    selects: bool = field(init=False)  # whether only part of the residual counts

    def __post_init__(self) -> None:
        # A small solve takes microseconds, so each check first asks about the usual case.
        self.M_kind = self.M if type(self.M) is str and self.M == "auto" else _kind_of(self.M)
        if self.normal_preconditioner is not None:
            self._check_normal_preconditioner()
        if type(self.sampling) is not str or self.sampling != "shuffle":
            _choice("sampling", self.sampling, SAMPLINGS)
        if type(self.callback_type) is not str or self.callback_type != "x":
            _choice("callback_type", self.callback_type, ("x", "state"))
        rtol, atol, damp = self.rtol, self.atol, self.damp
        if not (
            type(rtol) is type(atol) is type(damp) is type(self.relax) is float
            and rtol >= 0 <= atol
            and 0 <= damp <= rtol + atol + damp < math.inf
        ):
            self.rtol = _nonnegative("rtol", rtol)
            self.atol = _nonnegative("atol", atol)
            self.damp = _damping(damp)
            self.relax = _number("relax", self.relax)
        if not 0 < self.relax < 2:
            raise ValueError(f"relax must lie strictly between 0 and 2; got {self.relax}")
        if not isinstance(self.lam, str):
            self.lam = _nonnegative("lam", self.lam)
        elif self.lam != "auto":
            _choice("lam", self.lam, ("auto", "warmup"), "a number >= 0 or ")
        if self.maxiter is not None:
            self.maxiter = _count("maxiter", self.maxiter)
        if self.cycle is not None:
            self.cycle = _count("cycle", self.cycle)
        if not (isinstance(self.lstsq, str) and self.lstsq == "auto"):
            self.lstsq = _flag("lstsq", self.lstsq, "True, False or 'auto'")
        if self.history is not False or self.progress is not False:
            self.history = _flag("history", self.history)
            self.progress = _flag("progress", self.progress)
        if type(self.workers) is not int or self.workers < 1:
            self.workers = _workers(self.workers)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None; got {self.callback!r}")
        if self.rng is not None and not (type(self.rng) is int and self.rng >= 0):
            try:
                np.random.default_rng(self.rng)
            except (TypeError, ValueError) as error:
                raise type(error)(
                    f"rng must be None, a seed or a numpy.random.Generator: {error}"
                ) from error
        if type(self.reorthogonalize) is not str or self.reorthogonalize != "auto":
            self._check_reorthogonalize()
        self.selects = False
        if self.inequalities is not None or type(self.outliers) is not float or self.outliers:
            self._check_selection()
        if self.penalty is not None or self.constraints is not None:
            self._check_terms()
        if self.M_kind == "operator" and self.bounded:
            raise ValueError(
                "bounds cannot be combined with an M that mixes the unknowns; use a diagonal, "
                "'columns', 'factor' or 'auto'"
            )

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """A pickle of an earlier release lacks the newer options."""
        defaults = {option.name: option.default for option in fields(self) if option.init}
        for name, value in (defaults | state[1]).items():
            setattr(self, name, value)

    def _check_normal_preconditioner(self) -> None:
        clashes = {
            "M": self.M_kind not in ("auto", None),
            "bounds": self.bounded,
            "reorthogonalize": self.reorthogonalize not in ("auto", False),
        }
        for name, clash in clashes.items():
            if clash:
                raise ValueError(f"normal_preconditioner cannot be combined with {name}; drop one")
        self.M_kind = "operator"

    def _check_reorthogonalize(self) -> None:
        asked = self.reorthogonalize
        if isinstance(asked, (bool, np.bool_)):
            self.reorthogonalize = bool(asked)
        elif isinstance(asked, (int, np.integer)) and asked >= 0:
            self.reorthogonalize = int(asked)
        else:
            raise ValueError(
                f"reorthogonalize must be 'auto', True, False or a number of vectors; got {asked!r}"
            )
        if asked and (self.bounds is not None or self.M_kind in ("factor", "operator")):
            raise ValueError(
                "reorthogonalize cannot be combined with bounds, or with an M that mixes the "
                "unknowns; leave it out, or give A @ M as the operator"
            )

    def _check_terms(self) -> None:
        """Their contents are checked once the shape of A is known."""
        self.penalty, self.constraints = _listed(self.penalty), _listed(self.constraints)
        if self.selects and (self.penalty or self.constraints):
            name = "outliers" if self.outliers else "inequalities"
            raise ValueError(f"{name} cannot be combined with penalty or constraints; drop it")
        if self.nonsmooth and (
            self.M_kind == "operator" or self.reorthogonalize not in ("auto", False)
        ):
            raise ValueError(
                "L1, TotalVariation and constraints cannot be combined with reorthogonalize, or "
                "with a normal_preconditioner or an M that mixes the unknowns; leave it out"
            )
        has_own_steps = self.lam != "auto" or self.sampling != "shuffle"
        if has_own_steps and (self.nonsmooth or (self.penalty and self.bounded)):
            raise ValueError(
                "lam and sampling cannot be combined with L1, TotalVariation or constraints, or "
                "with a penalty and bounds; leave them out"
            )

    def _check_selection(self) -> None:
        if isinstance(self.inequalities, (bool, np.bool_)) and not self.inequalities:
            self.inequalities = None
        self.outliers = _number("outliers", self.outliers)
        if not 0 <= self.outliers < 0.5:
            raise ValueError(f"outliers must be a share from 0 to below 0.5; got {self.outliers}")
        self.selects = self.inequalities is not None or self.outliers > 0
        if self.inequalities is not None and (self.damps or self.lstsq is True):
            raise ValueError(
                "inequalities cannot be combined with damp or lstsq=True, since rk then finds no "
                "minimum; drop them, and set atol to the noise level"
            )
        if self.outliers and self.damps:
            raise ValueError("outliers cannot be combined with damp; for noise, pass lstsq=True")

    def demands(self, many_columns: bool) -> dict[str, Demand]:
        """By the name of the option."""
        demands = {}
        if self.lam != "auto":
            demands["lam"] = Demand("lam", "lam")
        if self.sampling != "shuffle":
            feature = "uniform sampling" if self.sampling == "uniform" else "other sampling"
            demands["sampling"] = Demand(f"sampling={self.sampling!r}", feature)
        if self.cycle is not None:
            demands["cycle"] = Demand("cycle", "cycle")
        if self.reorthogonalize and self.reorthogonalize != "auto":
            demands["reorthogonalize"] = Demand("reorthogonalize", "reorthogonalize")
        if self.relax != 1:
            demands["relax"] = Demand("relax", "relax")
        if self.bounded and self.outliers and self.method == "auto":
            demands["bounds"] = Demand("bounds", "bounds")  # cgnr fits the kept rows afterwards
        elif self.bounded and self.penalty:
            demands["bounds"] = Demand("bounds with a penalty", "bounded penalty")
        elif self.bounded and self.damps and self.sampling != "greedy":
            demands["bounds"] = Demand("bounds with damp", "damped bounds")
        elif self.bounded and (self.damps or self.lstsq is True):
            label = "bounds with lstsq=True, or with damp and greedy steps,"
            demands["bounds"] = Demand(label, "bounded minimum")
        elif self.bounded:
            demands["bounds"] = Demand("bounds", "bounds")
        if self.nonsmooth:  # a method that takes these terms takes bounds with them
            demands.pop("bounds", None)
            name = "constraints" if self.constraints else "penalty"
            demands[name] = Demand("L1, TotalVariation or constraints", "nonsmooth terms")
        if self.inequalities is not None:
            demands["inequalities"] = Demand("inequalities", "inequalities")
        if self.outliers:
            demands["outliers"] = Demand("outliers", "outliers")
        if self.workers != 1 and not many_columns:
            demands["workers"] = Demand("workers, for one right-hand side,", "workers")
        if self.normal_preconditioner is not None:
            demands["normal_preconditioner"] = Demand("normal_preconditioner", "any M")
        elif (kind := self.M_kind) in ("factor", "operator"):
            label = "M='factor'" if kind == "factor" else "an M that is singular or not diagonal"
            demands["M"] = Demand(label, "any M")
        return demands

    @property
    def bounded(self) -> bool:
        """False also for bounds that are open on both sides, which ask only for a real x."""
        return self.bounds is not None and not _is_open(self.bounds)

    @property
    def nonsmooth(self) -> bool:
        """Whether there are constraints, or a penalty that is not quadratic."""
        return bool(self.constraints) or (
            self.penalty is not None
            and not all(getattr(one, "is_quadratic", True) for one in self.penalty)
        )

    @property
    def damps(self) -> bool:
        return self.damp > 0 if type(self.damp) is float else bool(self.damp.any())

    @property
    def threads(self) -> int:
        """`workers`, with negative values counted back from the number of CPUs."""
        return self.workers if self.workers > 0 else max(available_threads() + 1 + self.workers, 1)


NAMES = tuple(option.name for option in fields(Options) if option.init)


def refuse_unknown(caller: str, names: Iterable[str]) -> None:
    """Raise for the first of these names that is no option, and say which one is meant."""
    for name in names:
        if name in NAMES:
            continue
        # A prefix can reverse the meaning, so the first letters must agree.
        alike = [option for option in NAMES if option[0].lower() == name[:1].lower()]
        close = [option for option in alike if option.lower() == name.lower()]
        close = close or difflib.get_close_matches(name, alike, 1, LIKENESS)
        remedy = FOREIGN_NAMES.get(name, close[0] if close else "")
        hint = f"; use {remedy}" if remedy else ""
        raise TypeError(f"{caller} got an unexpected keyword argument {name!r}{hint}")


def _listed(terms: Any) -> tuple[Any, ...] | None:
    """A private copy of a list, which is None if that is empty."""
    return (
        (tuple(terms) or None)
        if isinstance(terms, (list, tuple))
        else terms
        if terms is None
        else (terms,)
    )


def _is_open(bounds: Any) -> bool:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not isinstance(sides, (tuple, list)) or len(sides) != 2:
        return False
    lower, upper = (s.item() if isinstance(s, np.ndarray) and s.size == 1 else s for s in sides)
    return all(
        side is None or (isinstance(side, float) and side == absent)
        for side, absent in ((lower, -math.inf), (upper, math.inf))
    )


def _kind_of(M: Any) -> str | None:
    if M is None:
        return None
    if isinstance(M, str):
        _choice("M", M, ("auto", "columns", "factor"), "None, an array, an operator or ")
        return M
    try:
        dimensions = len(M.shape) if hasattr(M, "shape") else np.ndim(M)
    except ValueError:  # ragged, which the checks on a matrix report
        dimensions = 2
    return "diagonal" if dimensions < 2 or diagonal_of(M) is not None else "operator"


def diagonal_of(M: Any) -> Array | None:
    """The diagonal of a stored matrix that has no zero on it, and nothing else beside it."""
    sparse = scipy.sparse.issparse(M)
    if not (sparse or isinstance(M, (np.ndarray, list, tuple))) or np.ma.is_masked(M):
        return None
    try:
        M = M if sparse else np.asarray(M)
        if M.ndim != 2 or not M.shape[0] == M.shape[1] <= M.size or M.dtype.kind not in "biufc":
            return None
        if sparse:
            M = M.copy()  # SciPy's checks and counts change a matrix
            if hasattr(M, "check_format"):
                M.check_format(full_check=True)
    except ValueError:  # malformed, which the checks on a matrix report
        return None
    diagonal: Array = M.diagonal()
    nonzeros = M.count_nonzero() if sparse else np.count_nonzero(M)
    return diagonal if nonzeros == len(diagonal) and diagonal.all() else None


def _choice(name: str, value: object, allowed: Collection[str], also: str = "") -> None:
    if not isinstance(value, str) or value not in allowed:
        names = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be {also}one of {names}; got {value!r}")


def _number(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number; got {value!r}")
    return float(array)


def _nonnegative(name: str, value: Any) -> float:
    number = value if type(value) is float else _number(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a finite number >= 0; got {number}")
    return number


def _damping(value: Any) -> float | Array:
    value = from_tensor("damp", value)
    try:
        array = np.array(value)
    except ValueError:  # ragged
        array = np.array(None)
    if array.ndim > 1 or array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        got = f"shape {array.shape} and type {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"damp must be a real number, or one for each unknown; got {got}")
    if not array.ndim:
        return _nonnegative("damp", float(array))
    array = array.astype(np.float64, copy=False)
    if len(wrong := np.flatnonzero(~((array >= 0) & (array < math.inf)))):
        raise ValueError(f"damp must be finite and >= 0; damp[{wrong[0]}] is {array[wrong[0]]}")
    return array


def _integer(name: str, value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}") from None


def _count(name: str, value: Any) -> int:
    count = _integer(name, value)
    if count < 1:
        raise ValueError(f"{name} must be at least 1, or None for the default; got {count}")
    return min(count, 2**62)


def _flag(name: str, value: Any, allowed: str = "True or False") -> bool:
    if not isinstance(value, (int, np.bool_)) or value not in (0, 1):
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return bool(value)


def _workers(value: Any) -> int:
    count = 1 if value is None else _integer("workers", value)
    if count < 1 and not -(os.cpu_count() or 1) <= count < 0:
        raise ValueError(f"workers must be at least 1, or -1 for every CPU; got {count}")
    return count
