"""LinearOperators: unwrapped, streamed by rows, recovered from products, or left opaque."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from helpers import METHODS, assert_close, assert_solves, consistent, nearest, of_rank, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from kzlinop import RowOperator, Status, ark, solve
from kzlinop._operators import row_operator, streamed
from kzlinop._recovery import recover
from kzlinop._source import Source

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
    return pytest.importorskip("pylops").MatrixMult(matrix, dtype=matrix.dtype)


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
    monkeypatch.setattr(recover, "MOST_BYTES", 0)
    make, matrix = FORMS[form]
    assert ark(make(WRAPPERS[wrap](M), None), matrix @ np.ones(matrix.shape[1]))[1] == 0


PYLOPS = {
    "conjugate": lambda pylops: by_pylops(M).conj(),
    "derivative": lambda pylops: pylops.FirstDerivative(20, kind="forward"),
    "restriction": lambda pylops: pylops.Restriction(20, [1, 5, 6]),
    "stack": lambda pylops: pylops.VStack([pylops.Identity(12), pylops.Smoothing1D(3, 12)]),
    "several vectors": lambda pylops: pylops.MatrixMult(M.real, otherdims=(2,)),
    "FFT": lambda pylops: pylops.signalprocessing.FFT(8),
}


@pytest.mark.parametrize("make", PYLOPS.values(), ids=PYLOPS)
def test_pylops(method, make):
    operator = make(pytest.importorskip("pylops"))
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


class Shifted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A = A

    def _matvec(self, x):
        return self.A @ x + 1e-4 * x

    _rmatvec = _matvec


def shifted_subclass_of(holder, A):
    class Subclass(type(holder(A))):
        _matvec = _rmatvec = Shifted._matvec

    return Subclass(A)


def shifted_instance(A):
    operator = aslinearoperator(A)
    operator._matvec = operator._rmatvec = operator._matmat = Shifted(A)._matvec
    return operator


@pytest.mark.parametrize(
    "make",
    [
        Shifted,
        lambda A: shifted_subclass_of(aslinearoperator, A),
        lambda A: shifted_subclass_of(by_pylops, A),
        shifted_instance,
    ],
    ids=["own class", "scipy's subclass", "pylops' subclass", "patched instance"],
)
def test_only_known_classes_give_up_their_matrix(method, make):
    laplacian = (12 * np.eye(12) - 1).astype(np.float32)  # of the complete graph
    exact = laplacian.astype(float) + 1e-4 * np.eye(12)
    x = random(12)
    x -= x.mean()
    result = solve(make(laplacian), exact @ x, rtol=1e-9, method=method, rng=0)
    assert result.status is Status.CONVERGED
    assert_solves(exact, exact @ x, result.x, 1e-9)


@pytest.mark.parametrize("wrap", ["scipy", "scipy, sparse", "pylops"])
@pytest.mark.parametrize(("dtype", "factor"), [("f4", 0.1), ("u1", -1), ("i1", 100), ("?", -2)])
def test_a_scaling_is_applied_in_the_working_type(method, wrap, dtype, factor):
    A = (100 * random((30, 10), density=0.6)).clip(0, 120).astype(dtype)
    b = factor * A.astype(float) @ np.ones(10)
    result = solve(factor * WRAPPERS[wrap](A), b, rtol=1e-11, method=method, rng=0)
    assert (result.status, result.x.dtype) == (Status.CONVERGED, np.float64)
    assert_close(result.x, np.ones(10), 1e-9)


class Bare(LinearOperator):
    """Skips LinearOperator.__init__, as ASTRA's operator does."""

    def __init__(self, matrix, **attributes):
        self.matrix, self.shape = matrix, matrix.shape
        vars(self).update(attributes)

    def _matvec(self, x):
        return self.matrix @ x

    def _rmatvec(self, y):
        return self.matrix.T @ y


@pytest.mark.parametrize(
    "attributes",
    [{"dtype": np.float32}, {"dtype": "float64"}, {"dtype": float, "args": None}, {}],
    ids=str,
)
def test_loosely_declared_subclasses(method, attributes):
    A, b = consistent(30, 10)
    result = solve(Bare(A, **attributes), b, rtol=1e-10, method=method, rng=0)
    assert result.success
    assert_close(result.x, nearest(A, b), 1e-8)


def test_a_source_can_be_pickled():
    operator = Counted(M)
    operator.dtype = None
    source = Source(operator)
    assert source.has_adjoint
    assert pickle.loads(pickle.dumps(source)).fingerprint() == source.fingerprint()


def test_a_comparison_needs_only_matvec():
    A, b = consistent(30, 10)
    operator = LinearOperator(A.shape, A.dot, dtype=float)
    assert not Source(operator).has_adjoint
    _, info, table = ark(operator, b, 1e-10, compare=True, rng=0)
    assert (info, list(table)) == (0, ["ark", "cgnr"])
    for result in table.values():
        assert_close(result.x, nearest(A, b), 1e-8)


@pytest.mark.parametrize("shape", [(200, 15), (15, 200)])
def test_recovery_takes_the_cheaper_side(shape):
    A, b = consistent(*shape)
    operator = Counted(A)
    assert ark(operator, b, rng=0)[1] == 0
    assert operator.forward + operator.backward <= 15 + 20


def test_matvec_alone_is_enough_and_only_sees_vectors():
    scales = np.arange(1.0, 9)
    operator = LinearOperator((5, 8), lambda x: (scales * x)[:5], dtype=float)
    x, info = ark(operator, np.ones(5), 1e-10, rng=0)
    assert info == 0
    assert_close(x, np.r_[1 / scales[:5], 0, 0, 0], 1e-8)
    assert_close(solve(operator, np.ones(5), rtol=1e-10).x, x, 1e-8)
    for options in {"method": "cgnr"}, {"M": None}:
        with pytest.raises(ValueError, match=r"no rmatvec.*method='cgmn'"):
            solve(operator, np.ones(5), **options)


def test_an_operator_that_is_not_linear():
    with pytest.raises(ValueError, match="matvec is linear"):
        ark(LinearOperator((4, 4), np.abs, dtype=float), np.ones(4))


@pytest.mark.parametrize(("name", "ran"), [("cgnr", "cgnr"), ("auto", "minres")])
def test_cgnr_never_probes(name, ran):
    diagonal = np.resize([1.0, 2, 3], 10**5)
    operator = Counted(scipy.sparse.diags(diagonal).tocsr())
    result = solve(operator, np.ones(10**5), rtol=1e-10, method=name)
    assert (result.method, result.iterations) == (ran, 3)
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


@pytest.mark.skipif(not hasattr(LinearOperator, "rdot"), reason="SciPy before 1.18 has no batches")
@pytest.mark.parametrize("matrix", [M, M[:1], M[:, :1]], ids=["tall", "one row", "one column"])
def test_row_operator_takes_batches(small_blocks, matrix):
    operator = RowOperator(matrix.shape, lambda i: scipy.sparse.csr_array(matrix[i]), complex)
    for form, explicit in [(operator, matrix), (operator.H, matrix.conj().T)]:
        X = random((2, 3, explicit.shape[1], 4), complex)
        assert_close(form.matmat(X), explicit @ X, 1e-14)
        assert_close(form.matvec(X[..., 0]), (explicit @ X)[..., 0], 1e-14)


def test_row_operator_with_blocks_from_pydata_sparse(method):
    sparse = pytest.importorskip("sparse")
    A, b = consistent(30, 10, density=0.5)
    operator = RowOperator(A.shape, lambda i: sparse.COO.from_numpy(A[i]))
    assert_close(solve(operator, b, rtol=1e-10, method=method, rng=0).x, nearest(A, b), 1e-8)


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
