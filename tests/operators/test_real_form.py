"""Operators that are linear only over the reals."""

import numpy as np
import pytest
from helpers import assert_close, nearest, of_rank, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, solve
from kzlinop._source import Source

C = of_rank(14, 6, 6, complex)


def pylops():
    return pytest.importorskip("pylops")


def real_unknowns(dtype):
    return LinearOperator(C.shape, C.dot, lambda y: (C.conj().T @ y).real, dtype=dtype)


def numpy_rfft():
    """It refuses complex input."""
    return LinearOperator(
        (9, 16), np.fft.rfft, lambda y: 16 * np.fft.ifft(y, 16).real, dtype=complex
    )


# The operator, and the types of x and b.
CASES = {
    "real unknowns, declared real": (lambda: real_unknowns(float), float, complex),
    "real unknowns, declared complex": (lambda: real_unknowns(complex), float, complex),
    "real unknowns, real b": (lambda: real_unknowns(complex), float, float),
    "real images": (lambda: real_unknowns(complex).H, complex, float),
    "real images, complex b": (lambda: real_unknowns(float).H, complex, complex),
    "conjugation": (
        lambda: LinearOperator(
            C.shape, lambda x: C @ x.conj(), lambda y: C.T @ y.conj(), dtype=complex
        ),
        complex,
        complex,
    ),
    "numpy's rfft": (numpy_rfft, float, complex),
    "numpy's rfft, adjoint": (lambda: numpy_rfft().H, complex, float),
    "toreal": (
        lambda: pylops().MatrixMult(C, dtype=complex).toreal(forw=False, adj=True),
        float,
        complex,
    ),
    "toreal, forward": (
        lambda: pylops().MatrixMult(C, dtype=complex).toreal(forw=True, adj=False),
        complex,
        float,
    ),
    "FFT": (lambda: pylops().signalprocessing.FFT(64, real=True), float, complex),
    "FFT, adjoint": (lambda: pylops().signalprocessing.FFT(32, real=True).H, complex, float),
    "Conj": (lambda: pylops().Conj(5), complex, complex),
}


def reference(operator, b, x_type, x0=None):
    """LAPACK's answer for the real matrix that has a column for each real degree of freedom."""
    basis = np.eye(operator.shape[1], dtype=x_type)
    if x_type is complex:
        basis = np.vstack([basis, 1j * basis])
    images = np.array([operator.matvec(v) for v in basis]).T
    start = None if x0 is None else (basis.conj() @ x0).real
    stacked = np.vstack([images.real, images.imag]), np.concatenate([b.real, b.imag])
    return basis.T @ nearest(*stacked, start)


@pytest.mark.parametrize(("make", "x_type", "b_type"), CASES.values(), ids=CASES)
def test_the_real_least_squares_solution(method, make, x_type, b_type):
    operator = make()
    b = random(operator.shape[0], b_type, 1)
    result = solve(operator, b, rtol=1e-10, method=method, rng=0)
    assert (result.success, result.x.dtype) == (True, x_type)
    assert_close(result.x, reference(operator, b, x_type), 1e-7)
    true = np.linalg.norm(b - operator.matvec(result.x))
    assert result.residual_norm == pytest.approx(true, abs=1e-12)


@pytest.mark.parametrize("name", ["real unknowns, declared real", "real images"])
def test_many_columns_and_a_start(name):
    make, x_type, b_type = CASES[name]
    operator = make()
    B, x0 = random((operator.shape[0], 3), b_type), random((operator.shape[1], 3), x_type, 1)
    assert_close(solve(operator, B, x0=x0, rtol=1e-10).x, reference(operator, B, x_type, x0), 1e-7)


def test_real_unknowns_need_a_real_start():
    with pytest.raises(ValueError, match="x0 must be real"):
        solve(real_unknowns(complex), np.ones(14), x0=np.full(6, 1j))


def test_without_rmatvec():
    operator = LinearOperator(C.shape, lambda x: C @ x.conj(), dtype=complex)
    x = random(6, complex)
    assert_close(solve(operator, operator @ x, method="cgmn", rtol=1e-10).x, x, 1e-8)
    assert_close(solve(operator, operator @ x, rtol=1e-10).x, x, 1e-8)
    with pytest.raises(ValueError, match="no rmatvec"):
        solve(operator, operator @ x, method="cgnr")


def test_options_follow_their_rows_and_unknowns():
    form = Source(real_unknowns(complex)).real_form(np.ones(14))
    weights, b = np.arange(14.0), random(14, complex)
    assert np.array_equal(form.repeat_rows(weights) * form.to_rows(b), form.to_rows(weights * b))
    assert form.repeat_unknowns(np.ones(6)).shape == form.source.shape[1:] == (6,)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_ordinary_operators_are_left_as_they_are(dtype):
    A, calls = random((30, 20), dtype), []
    source = Source(
        LinearOperator(
            A.shape,
            lambda x: (calls.append(1), A @ x)[1],
            lambda y: (calls.append(1), A.conj().T @ y)[1],
            dtype=dtype,
        )
    )
    assert source.real_form(np.ones(30)) is None
    assert len(calls) == (3 if A.dtype.kind == "c" else 0)
    assert source.real_form(np.full(30, 1j)) is None
    assert len(calls) <= 3
    for given in (A, aslinearoperator(A), RowOperator(A.shape, pytest.fail, dtype)):
        assert Source(given).real_form(np.full(30, 1j)) is None


def test_a_complex_matrix_that_is_declared_real_is_refused(method):
    operator = LinearOperator(C.shape, C.dot, C.conj().T.dot, dtype=float)
    with pytest.raises(TypeError, match="give it a complex one"):
        solve(operator, random(14, complex), method=method)
