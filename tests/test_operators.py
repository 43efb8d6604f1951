"""LinearOperators: unwrapped, streamed by rows, recovered from products, or left opaque."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from helpers import METHODS, assert_close, consistent, nearest, of_rank, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from kzlinop import RowOperator, Status, ark, solve
from kzlinop._operators import Source, recover, row_operator, streamed

M = of_rank(24, 16, 16, complex)
N = of_rank(16, 16, 16, complex, seed=5)


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.forward, self.backward = matrix, 0, 0

    def _matvec(self, x):
        self.forward += 1
        return self.matrix @ x

    def _rmatvec(self, y):
        self.backward += 1
        return self.matrix.conj().T @ y


def by_pylops(matrix):
    return pylops.MatrixMult(matrix, dtype=matrix.dtype)


WRAPPERS = {
    "scipy": aslinearoperator,
    "scipy, sparse": lambda matrix: aslinearoperator(scipy.sparse.csc_array(matrix)),
    "pylops": by_pylops,
    "opaque": Counted,
}
FORMS = {
    "plain": (lambda op, wrap: op, M),
    "T": (lambda op, wrap: op.T, M.T),
    "H": (lambda op, wrap: op.H, M.conj().T),
    "scaled": (lambda op, wrap: 2j * op, 2j * M),
    "nested": (lambda op, wrap: (-op.T * 3).H, -3 * M.conj()),
    "product": (lambda op, wrap: op @ wrap(N), M @ N),
    "sum": (lambda op, wrap: op + wrap(M), 2 * M),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize(("form", "matrix"), FORMS.values(), ids=FORMS)
def test_as_with_the_explicit_matrix(method, wrap, form, matrix):
    b = random(len(matrix), complex, 3)
    result = solve(form(wrap(M), wrap), b, rtol=1e-11, method=method, rng=0)
    assert result.success
    assert_close(result.x, nearest(matrix, b), 1e-7)


@pytest.mark.parametrize("wrap", ["scipy", "scipy, sparse", "pylops"])
@pytest.mark.parametrize("form", ["plain", "T", "H", "scaled", "nested"])
def test_a_stored_matrix_is_found_without_probing(monkeypatch, wrap, form):
    monkeypatch.setattr(recover, "MAX_SIZE", 0)
    make, matrix = FORMS[form]
    assert ark(make(WRAPPERS[wrap](M), None), matrix @ np.ones(matrix.shape[1]))[1] == 0


@pytest.mark.parametrize(
    "operator",
    [
        by_pylops(M).conj(),
        pylops.FirstDerivative(20, kind="forward"),
        pylops.Restriction(20, [1, 5, 6]),
        pylops.VStack([pylops.Identity(12), pylops.Smoothing1D(3, 12)]),
        pylops.MatrixMult(M.real, otherdims=(2,)),
        pylops.signalprocessing.FFT(8),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_pylops(method, operator):
    matrix = np.array(
        [operator.matvec(v) for v in np.eye(operator.shape[1], dtype=operator.dtype)]
    ).T
    b = matrix @ random(matrix.shape[1], complex)
    x, info = ark(operator, b, 1e-11, method=method, rng=0)
    assert info == 0
    assert_close(x, nearest(matrix, b), 1e-8)


def test_a_misleading_attribute_is_not_believed():
    operator = Counted(M)
    operator.A = M.conj()
    x, info = ark(operator, M @ np.ones(16), 1e-10, rng=0)
    assert info == 0
    assert_close(x, np.ones(16), 1e-8)


def test_success_is_confirmed_by_the_operator_itself():
    A, b = consistent()
    operator = Counted(A + 1e-11 * random(A.shape, seed=3))
    operator.A = A  # near enough to pass for the matrix
    assert not solve(operator, b, rtol=1e-13, method="cgmn", lstsq=False).success


@pytest.mark.parametrize("shape", [(200, 15), (15, 200)])
def test_recovery_takes_the_cheaper_side(shape):
    A, b = consistent(*shape)
    operator = Counted(A)
    assert ark(operator, b, rng=0)[1] == 0
    assert operator.forward + operator.backward <= 15 + 5


def test_matvec_alone_is_enough_and_only_sees_vectors():
    scales = np.arange(1.0, 9)
    operator = LinearOperator((5, 8), lambda x: (scales * x)[:5], dtype=float)
    x, info = ark(operator, np.ones(5), 1e-10, rng=0)
    assert info == 0
    assert_close(x, np.r_[1 / scales[:5], 0, 0, 0], 1e-8)
    with pytest.raises(ValueError, match=r"no rmatvec.*method='cgmn'"):
        solve(operator, np.ones(5))


def test_recovery_uses_matmat_and_keeps_sparsity():
    A, widths = scipy.sparse.random(3000, 2000, 0.002, "csr", random_state=0), []
    operator = LinearOperator(
        A.shape, A.dot, matmat=lambda X: (widths.append(X.shape[1]), A @ X)[1], dtype=float
    )
    matrix = recover.rebuilt_matrix(Source(operator).operator)
    assert scipy.sparse.issparse(matrix)
    assert (matrix != A).nnz == 0
    assert 1 < len(widths) < 10


def test_too_large_to_recover(monkeypatch):
    huge = LinearOperator((10**6, 10**6), pytest.fail, dtype=float)
    with pytest.raises(ValueError, match=r'method="cgnr".*RowOperator'):
        ark(huge, np.ones(10**6))
    monkeypatch.setattr(recover, "MAX_NONZEROS", 100)
    with pytest.raises(ValueError, match=r'nonzeros.*method="cgnr"'):
        ark(Counted(M), np.ones(24))


def test_an_operator_that_is_not_linear():
    with pytest.raises(ValueError, match="matvec is linear"):
        ark(LinearOperator((4, 4), np.abs, dtype=float), np.ones(4))


@pytest.mark.parametrize("name", ["cgnr", "auto"])
def test_cgnr_never_probes(name):
    diagonal = np.resize([1.0, 2, 3], 10**5)
    operator = Counted(scipy.sparse.diags(diagonal).tocsr())
    result = solve(operator, np.ones(10**5), rtol=1e-10, method=name)
    assert (result.method, result.iterations) == ("cgnr", 3)
    assert operator.forward + operator.backward < 12
    assert_close(result.x, 1 / diagonal, 1e-9)


@pytest.mark.parametrize("scale", [1e-170, 1, 1e170])
def test_an_opaque_operator_with_damping_and_many_columns(scale):
    B, x0 = random((24, 9), complex), random((16, 9), seed=1)
    for damp in (0, 0.7):
        result = solve(Counted(M * scale), B * scale, x0=x0, damp=damp * scale, rtol=1e-11)
        assert list(result.status) == [Status.LEAST_SQUARES] * 9
        assert_close(result.x, nearest(M, B, x0, damp), 1e-8)


def test_an_operator_may_overwrite_its_argument_or_have_no_dtype(method):
    class Doubling(LinearOperator):
        def __init__(self):
            super().__init__(None, (3, 3))

        def _matvec(self, x):
            x *= 2
            return x

        _rmatvec = _matvec

    x, info = ark(Doubling(), [2, 4, 6], 1e-12, method=method, rng=0)
    assert info == 0
    assert_close(x, [1, 2, 3], 1e-10)


def test_nan_in_an_operator(method):
    for wrap in (aslinearoperator, Counted, lambda A: RowOperator(A.shape, A.__getitem__)):
        with pytest.raises(ValueError, match=r"^A .*NaN"):
            solve(wrap(np.array([[1, np.nan], [0, 1]])), [1, 1], method=method)


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (row_operator, streamed):
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 150)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("block", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("options", [{}, {"damp": 0.5}])
def test_row_operator_takes_the_same_steps_in_small_blocks(small_blocks, name, block, options):
    A, b = consistent(37, 30, complex, density=0.6)
    asked = []

    def rows(indices):
        asked.append(indices.copy())
        chosen = A[indices]
        indices[:] = -1
        return block(chosen)

    options = {**options, "method": name, "maxiter": 6, "rtol": 0, "rng": 0}
    streaming = solve(RowOperator(A.shape, rows, complex), b, **options)
    assert_close(streaming.x, solve(A, b, **options).x, 1e-11)
    assert max(map(len, asked)) <= 10
    assert all(np.all(np.diff(indices) > 0) for indices in asked)


@pytest.mark.parametrize("options", [{"sampling": "uniform"}, {"workers": 2}, {}])
def test_row_operator_with_noise_and_mixed_blocks(small_blocks, options):
    A, b = random((50, 12), density=0.7), random(50, seed=1)
    operator = RowOperator(A.shape, lambda i: scipy.sparse.csr_array(A[i]) if i[0] % 2 else A[i])
    result = solve(operator, b, rtol=1e-10, rng=0, **options)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, nearest(A, b), 1e-8)


def test_row_operator_is_a_linear_operator(small_blocks):
    operator, y = RowOperator(M.shape, M.__getitem__, M.dtype), random((24, 3), complex)
    assert_close(operator @ N, M @ N, 1e-14)
    assert_close(operator.H @ y, M.conj().T @ y, 1e-14)
    assert_close(operator.T @ y[:, 0], M.T @ y[:, 0], 1e-14)
    assert_close(lsqr(operator, y[:, 0], atol=1e-12, btol=1e-12)[0], nearest(M, y[:, 0]), 1e-9)


def test_row_operator_errors():
    with pytest.raises(TypeError, match="rows must be a function"):
        RowOperator((2, 2), np.eye(2))
    with pytest.raises(ValueError, match=r"must return shape \(2, 2\)"):
        ark(RowOperator((2, 2), lambda i: np.eye(3)), [1, 1])
    with pytest.raises(TypeError, match="complex dtype"):
        ark(RowOperator((2, 2), lambda i: 1j * np.eye(2)[i]), [1, 1])
    broken = scipy.sparse.csr_array(np.eye(2))
    broken.indices[1] = 7
    with pytest.raises(ValueError, match="index outside"):
        ark(RowOperator((2, 2), lambda i: broken), [1, 1])
