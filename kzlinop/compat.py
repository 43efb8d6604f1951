"""`lsqr` and `lsmr`, to import in place of those in `scipy.sparse.linalg`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _compat
from ._typing import Array

__all__ = ["lsmr", "lsqr"]


def lsqr(
    A: Any,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float | None = 1e-6,
    btol: float | None = 1e-6,
    conlim: float = 1e8,
    iter_lim: float | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: ArrayLike | None = None,
) -> tuple[Array, int, int, float, float, float, float, float, float, Array]:
    """Minimize ``norm(b - A @ x)**2 + damp**2 * norm(x - x0)**2``, as SciPy's lsqr does.

    With `iter_lim`, or a tolerance above the default, x is LSQR's own iterate, so stopping early
    regularizes as it does in SciPy. Otherwise x may be nearer the minimum than SciPy's: A is
    factored where that is cheaper than iterating, if its condition number is below `conlim`.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank.
    b : array_like, shape (m,) or (m, 1)
        The right-hand side.
    damp : float, optional
        The damping. A negative one counts as its absolute value.
    atol, btol : float, optional
        Stop once ``norm(r) <= btol * norm(b) + atol * anorm * norm(x - x0)``, or once
        ``arnorm <= atol * anorm * norm(r)``.
    conlim : float, optional
        Stop once `acond` reaches this; 0 for never.
    iter_lim : int, optional
        The most iterations. By default ``2 * n``, or a third more to make up for rounding.
    show : bool, optional
        Print the progress, in other words than SciPy's.
    calc_var : bool, optional
        Compute `var`. It takes a factorization, and is a `ValueError` past about a minute's
        work, or 1 GB.
    x0 : array_like, shape (n,), optional
        The start, and also the centre of `damp`, as in SciPy. To part the two, use `kzlinop.solve`.

    Returns
    -------
    x : ndarray, shape (n,)
    istop : int
        0: the start is returned. 1, 2: the first or second test above holds. 3: `conlim` is
        reached. 4, 5, 6: as 1, 2 and 3, at the limits of the arithmetic. 7: out of iterations.
    itn : int
        The iterations made.
    r1norm, r2norm : float
        The true ``norm(b - A @ x)``, without and with the damping term.
    anorm, acond : float
        Estimates of the Frobenius norm and condition number of A stacked on ``damp * I``.
    arnorm, xnorm : float
        The true ``norm(A^H r - damp**2 * (x - x0))`` and ``norm(x)``.
    var : ndarray, shape (n,)
        With `calc_var`, the diagonal of the inverse of ``A^H A + damp**2 * I``, or of the
        pseudoinverse if that is singular. It is real. Otherwise zeros.

    Notes
    -----
    The arguments, defaults, stopping rules and results are SciPy's, but for the few differences
    that :doc:`from-scipy` lists. If you rely on the default tolerances to regularize, give an
    `iter_lim`.

    Examples
    --------
    Fit a parabola to noisy samples, with the standard errors of its coefficients:

    >>> import numpy as np
    >>> from kzlinop.compat import lsqr
    >>> A = np.vander(np.linspace(-1, 1, 400), 3)
    >>> b = A @ [2.0, -1.0, 0.5] + np.random.default_rng(0).normal(0, 0.1, 400)
    >>> x, istop, itn, r1norm, *_, var = lsqr(A, b, calc_var=True)
    >>> x.round(1), istop
    (array([ 2. , -1. ,  0.5]), 2)
    >>> (r1norm * np.sqrt(var / (400 - 3))).round(2)
    array([0.02, 0.01, 0.01])
    """
    with np.errstate(all="ignore"):
        request = _compat.Request(A, b, damp, x0)
        n = request.shape[1]
        rules = _rules(atol, btol, conlim, "iter_lim", iter_lim, 2 * n)
        var, factor = _compat.variances(request) if calc_var else (np.zeros(n), None)
        step, istop, itn, norms, *estimates = _compat.run(
            _compat.Lsqr, request, rules, show, factor
        )
        x = request.solution(step, widen=x0 is None)
    r1norm, r2norm, arnorm, xnorm, anorm, acond = map(np.float64, (*norms, *estimates))
    return x, istop, itn, r1norm, r2norm, anorm, acond, arnorm, xnorm, var


def lsmr(
    A: Any,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float | None = 1e-6,
    btol: float | None = 1e-6,
    conlim: float = 1e8,
    maxiter: float | None = None,
    show: bool = False,
    x0: ArrayLike | None = None,
) -> tuple[Array, int, int, float, float, float, float, float]:
    """Minimize ``norm(b - A @ x)**2 + damp**2 * norm(x - x0)**2``, as SciPy's lsmr does.

    With `maxiter`, or a tolerance above the default, x is LSMR's own iterate, whose `normar`
    falls at every step. Otherwise x may be nearer the minimum than SciPy's, as in `lsqr`.

    Parameters
    ----------
    A, b, damp, atol, btol, conlim, show
        As in `lsqr`, but the first test has ``norm(x)``.
    x0 : array_like, shape (n,), optional
        The start, and also the centre of `damp`. Without damping, b = 0 gives x = 0 unless `x0`
        is a solution.
    maxiter : int, optional
        The most iterations. By default ``min(m, n)``, or a third more to make up for rounding.

    Returns
    -------
    x, istop, itn
        As in `lsqr`.
    normr, normar : float
        The true norms of the residual and the gradient, both with the damping term.
    norma, conda : float
        Estimates of the Frobenius norm of A, and of the condition number.
    normx : float
        The true ``norm(x)``.

    Notes
    -----
    :doc:`from-scipy` lists the few differences from SciPy's.

    Examples
    --------
    Sharpen a blurred, noisy signal. Ten iterations stop short of the noise, as SciPy's do:

    >>> import numpy as np
    >>> import scipy.sparse.linalg
    >>> from kzlinop.compat import lsmr
    >>> t = np.linspace(0, 1, 200)
    >>> A = np.exp(-(((t[:, None] - t) / 0.05) ** 2))
    >>> b = A @ np.sin(6 * t) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> x, istop, itn = lsmr(A, b, maxiter=10)[:3]
    >>> istop, itn, np.allclose(x, scipy.sparse.linalg.lsmr(A, b, maxiter=10)[0])
    (7, 10, True)
    """
    with np.errstate(all="ignore"):
        request = _compat.Request(A, b, damp, x0)
        rules = _rules(atol, btol, conlim, "maxiter", maxiter, min(request.shape))
        if request.residual_norm and not (request.b_norm or request.damp):
            request.start_from_zero()
        step, istop, itn, norms, *estimates = _compat.run(_compat.Lsmr, request, rules, show)
        x = request.solution(step, widen=x0 is None)
    _, normr, normar, normx, norma, conda = map(np.float64, (*norms, *estimates))
    return x, istop, itn, normr, normar, norma, max(conda, np.float64(1)), normx


def _rules(atol: Any, btol: Any, conlim: Any, name: str, limit: Any, default: int) -> _compat.Rules:
    number = _compat.real_number
    conlim = number("conlim", conlim)
    return _compat.Rules(
        _compat.DEFAULT_TOLERANCE if atol is None else number("atol", atol),
        _compat.DEFAULT_TOLERANCE if btol is None else number("btol", btol),
        conlim if conlim > 0 else math.inf,
        default if limit is None else number(name, limit),
        limit is None,
    )
