"""The public penalties."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._inputs.arrays import as_array
from .grid import as_grid
from .matrices import are_equal, as_term_matrix, as_term_vector, is_stored

P = TypeVar("P", bound="Penalty")


@dataclass(frozen=True, eq=False, repr=False)
class Penalty:
    """What the penalties share. Each holds its own read-only copy of any matrix or vector."""

    is_quadratic: ClassVar[bool] = False

    strength: Any

    def scaled(self: P, factor: float) -> P:
        """The same penalty with its strength multiplied by `factor`."""
        twin = copy.copy(self)
        twin._set(strength=self._checked(self.strength * _as_number("factor", factor)))
        return twin

    def _checked(self, strength: Any) -> Any:
        return _as_number("strength", strength)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __copy__(self: P) -> P:
        twin = object.__new__(type(self))
        twin._set(**vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._values()

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Penalty) and type(other) is type(self)):
            return NotImplemented
        return all(map(are_equal, self._values(), other._values()))

    def __hash__(self) -> int:
        return hash((type(self), float(np.sum(self.strength))))

    def __repr__(self) -> str:
        shown = (f"{field.name}={_brief(getattr(self, field.name))}" for field in fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False)
class Tikhonov(Penalty):
    """The penalty ``strength**2 * norm(L @ x - target)**2 / 2``, for a smooth x.

    It is quadratic, so the problem stays one of least squares, with the rows of
    ``strength * L`` below those of A. It is immutable, and can be pickled if L can.

    Parameters
    ----------
    strength : float
        At least 0. It is squared, as `damp` is.
    L : matrix or LinearOperator, shape (p, n)
        Such as `differences` gives. A matrix is copied. An operator needs ``rmatvec``.
    target : float or array_like of shape (p,), optional
        What ``L @ x`` should be near.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import Tikhonov, differences, solve
    >>> noisy = np.array([0.0, 3.0, 0.0, 3.0])
    >>> solve(np.eye(4), noisy, penalty=Tikhonov(2.0, differences(4))).x.round(2)
    array([1.22, 1.53, 1.47, 1.78])
    """

    __module__ = "kzlinop"  # so that pickles do not depend on where it lives
    is_quadratic = True

    L: Any
    target: Any = 0.0

    def __post_init__(self) -> None:
        strength, L = self._checked(self.strength), as_term_matrix("L", self.L)
        target = as_term_vector("target", self.target, L.shape[0], "biufc")
        if not np.isfinite(target).all():
            raise ValueError("target contains NaN or infinity; remove those rows of L")
        self._set(strength=strength, L=L, target=target)


@dataclass(frozen=True, eq=False, repr=False)
class L1(Penalty):
    """The penalty ``sum(strength * abs(L @ x))``, which makes entries of ``L @ x`` zero.

    It is immutable, and can be pickled if L can. x must be real.

    Parameters
    ----------
    strength : float or array_like of shape (p,)
        At least 0. A row with a strength of 0, such as an intercept's, is not penalized.
    L : matrix or LinearOperator, shape (p, n), optional
        It must be real. A matrix is copied. An operator needs ``rmatvec``. Without L the penalty
        is on x itself, which is the lasso.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import L1, solve
    >>> solve(np.eye(3), [3.0, 0.5, -2.0], penalty=L1(1.0)).x.round(4)
    array([ 2.,  0., -1.])
    """

    __module__ = "kzlinop"

    L: Any = None

    def __post_init__(self) -> None:
        if self.L is not None:
            self._set(L=as_term_matrix("L", self.L))
            if np.dtype(self.L.dtype).kind == "c":
                raise TypeError(
                    "L must be real in an L1 penalty; stack its real and imaginary parts"
                )
        self._set(strength=self._checked(self.strength))

    def _checked(self, strength: Any) -> Any:
        vector = as_term_vector("strength", strength, None if self.L is None else self.L.shape[0])
        if isinstance(vector, float):
            return _as_number("strength", vector)
        if len(wrong := np.flatnonzero(~((vector >= 0) & (vector < math.inf)))):
            raise ValueError(
                f"strength must be finite and >= 0; strength[{wrong[0]}] is {vector[wrong[0]]}"
            )
        return vector


@dataclass(frozen=True, eq=False, repr=False)
class TotalVariation(Penalty):
    """The total variation of an image or a volume, times `strength`. It keeps edges sharp.

    The gradient is taken by forward differences, which are zero at the far edge. The penalty is
    immutable, and can be pickled. x must be real.

    Parameters
    ----------
    strength : float
        At least 0.
    shape : int or tuple of int
        The grid, whose points are the unknowns in C order.
    isotropic : bool, optional
        If true, it sums the length of each point's gradient. If false, it sums the absolute value
        of each difference, which favours edges along the axes.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import TotalVariation, solve
    >>> noisy = np.array([0.1, -0.1, 5.1, 4.9])
    >>> solve(np.eye(4), noisy, penalty=TotalVariation(0.5, 4)).x.round(3)
    array([0.25, 0.25, 4.75, 4.75])
    """

    __module__ = "kzlinop"

    shape: Any
    isotropic: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.isotropic, (bool, np.bool_)):
            raise TypeError(f"isotropic must be True or False; got {self.isotropic!r}")
        strength, shape = self._checked(self.strength), as_grid(self.shape)
        self._set(strength=strength, shape=shape, isotropic=bool(self.isotropic))


def _as_number(name: str, value: Any) -> float:
    array = as_array(name, value)
    if array.ndim or array.dtype.kind not in "iuf":
        got = f"shape {array.shape}" if array.ndim else repr(value)
        raise TypeError(f"{name} must be a real number; got {got}")
    if not 0 <= array < math.inf:
        raise ValueError(f"{name} must be a finite number >= 0; got {value}")
    return float(array)


def _brief(value: Any) -> str:
    if not hasattr(value, "shape"):
        return repr(value)
    kind = "operator" if not is_stored(value) else "matrix" if value.ndim == 2 else "vector"
    return f"<{'x'.join(map(str, value.shape))} {kind}>"
