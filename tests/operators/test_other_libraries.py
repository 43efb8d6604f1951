"""Operators, tensors and options as users of PyLops, PyTorch, JAX and SciPy pass them."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, random
from hidden import scattered
from scipy.sparse.linalg import LinearOperator

from kzlinop import Solver, ark, solve, to_sparse

S = scipy.sparse.coo_array(scattered(40, 30, 3) + scipy.sparse.eye(40, 30))
X = random(30)
B = S @ X


@pytest.fixture
def pylops():
    return pytest.importorskip("pylops")


@pytest.mark.parametrize("composed", [False, True])
def test_a_pylops_subclass_with_only_matvec(pylops, composed):
    class Forward(pylops.LinearOperator):
        def _matvec(self, x):
            return S @ x

    A = Forward(dtype=float, shape=S.shape)
    A = pylops.Identity(40) @ (1.0 * A) if composed else A
    assert_close(to_sparse(A).toarray(), S.toarray(), 1e-14)
    assert_close(solve(A, B, rtol=1e-12).x, X, 1e-9)
    with pytest.raises(ValueError, match="A has no rmatvec"):
        solve(A, B, method="cgnr")


def test_an_attribute_error_of_the_operators_own_is_passed_on(pylops):
    A = pylops.FunctionOperator(S.dot, lambda y: y.Op, *S.shape)
    with pytest.raises(AttributeError, match="Op"):
        to_sparse(A)


def test_a_pylops_operator_that_reuses_its_output_array(pylops):
    M, outputs, calls = random((3, 5000)), (np.empty(3), np.empty(5000)), []

    def product(matrix, out):
        return lambda v: (calls.append(1), np.matmul(matrix, v, out=out))[1]

    A = pylops.FunctionOperator(product(M, outputs[0]), product(M.T, outputs[1]), *M.shape)
    assert np.array_equal(to_sparse(A).toarray(), M)
    assert len(calls) <= 16


def test_to_sparse_names_real_linearity(pylops):
    for A in (pylops.signalprocessing.FFT(16, real=True), pylops.Conj(8), pylops.Real(8)):
        with pytest.raises(ValueError, match=r"only over the real numbers .*clinear=False"):
            to_sparse(A)
    harmless = pylops.Identity(4)
    harmless.clinear = False
    assert np.array_equal(to_sparse(harmless).toarray(), np.eye(4))


def stand_in(module, name, **members):
    return type(name, (), {"__module__": module, **members})()


def test_a_stand_in_for_jax_with_padding_and_duplicates():
    places = np.r_[np.c_[S.row, S.col], np.c_[S.row, S.col - 30], [S.shape]]
    entries = SimpleNamespace(indices=places, data=np.r_[S.data, S.data, 14] / 2, shape=S.shape)
    A = stand_in(
        "jax.experimental.sparse.bcoo", "BCOO", ndim=2, update_layout=lambda *_, **__: entries
    )
    assert (to_sparse(A) != S).nnz == 0
    assert_close(solve(A, B, rtol=1e-12).x, X, 1e-9)


def test_a_stand_in_for_a_sparse_tensor():
    def dense(array):
        tensor = SimpleNamespace(numpy=lambda: array)
        tensor.resolve_conj = tensor.resolve_neg = lambda: tensor
        return lambda: tensor

    entries = SimpleNamespace(indices=dense(np.array([S.row, S.col])), values=dense(S.data))
    A = stand_in("torch", "Tensor", layout="torch.sparse_csr", ndim=2, shape=S.shape)
    A.to_sparse_coo, A.dense_dim = lambda: SimpleNamespace(coalesce=lambda: entries), lambda: 0
    A.requires_grad, A.device = False, SimpleNamespace(type="cpu")
    assert (to_sparse(A) != S).nnz == 0
    A.device.type = "cuda"
    with pytest.raises(ValueError, match=r"pass A\.cpu\(\)"):
        solve(A, B)


@pytest.mark.parametrize("name", ["A", "b", "x0", "weights"])
def test_a_tensor_that_requires_a_gradient(name):
    tensor = stand_in("torch", "Tensor", requires_grad=True)
    with pytest.raises(ValueError, match=rf"pass {name}\.detach\(\)"):
        solve(**{"A": S, "b": B, name: tensor})


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
def test_pytorch():
    torch = pytest.importorskip("torch")
    A, b = torch.tensor(S.toarray()), torch.tensor(B)
    forms = A.to_sparse(), A.to_sparse_csr(), A.to_sparse_csc(), A.to_sparse_bsr((2, 3))
    for form in (A, A.to_sparse(1), *forms):
        assert (to_sparse(form) != S).nnz == 0
        assert_close(Solver(form).solve(b.to_sparse(), x0=0 * b[:30], rtol=1e-12).x, X, 1e-9)
    assert (to_sparse((1j * A).conj()) != -1j * S).nnz == 0
    assert to_sparse(A.half().to_sparse()).dtype == np.float32
    assert_close(solve(A, b, damp=0 * b[:30], weights=1 + 0 * b, rtol=1e-12).x, X, 1e-9)
    with pytest.raises(TypeError, match=r"bfloat16; pass A\.float"):
        solve(A.bfloat16(), b)
    for name in ("A", "b", "damp", "M"):
        value = {"A": A, "b": b}.get(name, 1 + 0 * b[:30])
        with pytest.raises(ValueError, match=rf"pass {name}\.detach"):
            solve(**{"A": A, "b": b, name: torch.nn.Parameter(value)})


def test_jax():
    jax = pytest.importorskip("jax")
    sparse = pytest.importorskip("jax.experimental.sparse")
    A, b = jax.numpy.array(S.toarray()), jax.numpy.array(B)
    kinds = sparse.BCOO, sparse.BCSR, sparse.COO, sparse.CSR, sparse.CSC
    forms = [kind.fromdense(A, nse=S.nnz + 5) for kind in kinds]
    forms += [sparse.BCOO.fromdense(A, n_batch=1), sparse.BCOO.fromdense(A, n_dense=1)]
    for form in forms:
        assert np.array_equal(to_sparse(form).toarray(), A)
        assert_close(solve(form, sparse.BCOO.fromdense(b), rtol=1e-6).x, X, 1e-3)
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=A.dtype)
    assert_close(ark(operator, b, 1e-6)[0], X, 1e-3)


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: [c], lambda c: (c, c)])
@pytest.mark.parametrize(
    "constraint",
    [
        scipy.optimize.LinearConstraint(np.ones((1, 30)), 1, 1),
        scipy.optimize.LinearConstraint(np.ones((30, 30)), 0, np.ones(30)),
        scipy.optimize.NonlinearConstraint(np.sum, 1, 1),
        {"type": "eq", "fun": np.sum},
    ],
)
def test_a_constraint_is_not_taken_for_bounds(constraint, wrap):
    with pytest.raises(TypeError, match="pass a LinearConstraint as constraints"):
        solve(S, B, bounds=wrap(constraint))


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("equalities", "; use constraints"),
        ("A_eq", "; use constraints"),
        ("lamda", "; use damp or penalty"),
        ("weight", "; use weights"),
        ("m", "; use M"),
        *[(name, "") for name in ("loss", "inliers", "mask", "xtol", "dtype", "miniter")],
    ],
)
def test_no_hint_leads_to_another_problem(name, hint):
    with pytest.raises(TypeError, match=f"'{name}'{hint}$"):
        solve(S, B, **{name: 1})


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_examples_in_the_guide(library):
    pytest.importorskip(library)
    page = (Path(__file__).parents[2] / "docs/operators.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (example,) = (block for block in blocks if f"import {library}" in block)
    exec(example, names := {})
    assert to_sparse(names["A"]).nnz == 3 * names["n"] - 2
