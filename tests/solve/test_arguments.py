"""Whatever SciPy users pass is taken, left unchanged, or refused with a reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_close, consistent, nearest
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

from kzlinop import History, Solver, StageSummary, State, ark, solve
from kzlinop._source import Source

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")

A = np.array([[3.0, 1, 0], [1, 4, 1], [0, 0, 2], [1, 0, 1]])
x = np.array([1.0, -2, 3])
b = A @ x


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def read_only_csr(array):
    matrix = scipy.sparse.csr_array(array)
    for name in ("data", "indices", "indptr"):
        setattr(matrix, name, read_only(getattr(matrix, name)))
    return matrix


def unaligned(array):
    out = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    out[...] = array
    return out


def mixed_indices(array):
    matrix = scipy.sparse.csr_array(array)
    matrix.indptr = matrix.indptr.astype(np.int64)
    matrix.data, matrix.indices = np.append(matrix.data, np.nan), np.append(matrix.indices, -5)
    return matrix


def sparse_frame(array, fill=0.0):
    return pd.DataFrame(array).astype(pd.SparseDtype(float, fill))


COMMON = {
    "list": np.ndarray.tolist,
    "int": lambda a: a.astype(np.int8),
    "object": lambda a: a.astype(object),
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "big-endian": lambda a: a.astype(">f8"),
    "matrix": np.matrix,
    "masked, none hidden": np.ma.array,
    "read-only": read_only,
    "unaligned": unaligned,
}
MATRICES = {
    **COMMON,
    "fortran": np.asfortranarray,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Float64"),
    "sparse frame": sparse_frame,
    "sparse frame that omits ones": lambda a: sparse_frame(a, 1.0),
    "read-only csr": read_only_csr,
    "integer csr": lambda a: scipy.sparse.csr_array(a.astype(int)),
    "mixed indices and spare room": mixed_indices,
    **{
        f"{name}_{kind}": getattr(scipy.sparse, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
}
VECTORS = {
    **COMMON,
    "column": lambda a: a[:, None],
    "column matrix": lambda a: np.matrix(a).T,
    "series": pd.Series,
    "sparse series": lambda a: sparse_frame(a)[0],
    "sparse column": lambda a: scipy.sparse.csc_array(a[:, None]),
}


def snapshot(given):
    return pickle.dumps(given.to_numpy() if isinstance(given, pd.DataFrame) else given)


@pytest.mark.parametrize("form", MATRICES.values(), ids=MATRICES)
def test_forms_of_A(method, form):
    given = form(A)
    before = snapshot(given)
    found, info = ark(given, b, 1e-12, method=method, rng=0)
    assert (info, type(found), found.dtype) == (0, np.ndarray, np.float64)
    assert_close(found, x, 1e-10)
    assert_close(Solver(given, method=method, rng=0).solve(b, rtol=1e-12).x, x, 1e-10)
    assert snapshot(given) == before


@pytest.mark.parametrize("form", VECTORS.values(), ids=VECTORS)
def test_forms_of_b_and_x0(method, layout, form):
    found, info = ark(layout(A), form(b), 1e-12, x0=form(np.ones(3)), method=method, rng=0)
    assert (info, type(found)) == (0, np.ndarray)
    assert_close(found, x, 1e-10)


def test_a_frame_of_dummies_stays_sparse():
    table = pd.DataFrame({"size": [1.5, 0, 2, 4, 3], "kind": list("abcab"), "age": range(5)})
    frame = pd.get_dummies(table, sparse=True)
    matrix = Source(frame).matrix
    assert matrix.nnz == 4 + 4 + 5
    assert np.array_equal(matrix.toarray(), pd.get_dummies(table).to_numpy(float))


def test_a_sparse_frame_with_missing_entries_is_refused():
    with pytest.raises(ValueError, match=r"^A contains NaN"):
        solve(sparse_frame(np.where(A, A, np.nan), np.nan), b)


def test_pydata_sparse(method):
    sparse = pytest.importorskip("sparse")
    matrix, vector = sparse.COO.from_numpy(A), sparse.COO.from_numpy(b)
    assert Source(matrix).matrix.nnz == np.count_nonzero(A)
    for given in (matrix, sparse.COO.from_numpy(A, fill_value=1.0), aslinearoperator(matrix)):
        assert_close(solve(given, vector, rtol=1e-12, method=method, rng=0).x, x, 1e-10)


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_x0", "expected"),
    ["ffff", "fdfd", "ffdd", "fFfF", "fFdD", "dfFD", "?ffd", "fifd", "eeef", "Bbbd"],
)
def test_types_are_promoted(layout, of_A, of_b, of_x0, expected):
    matrix = np.eye(2, dtype=of_A) if of_A == "e" else layout(np.eye(2, dtype=of_A))
    found, info = ark(matrix, np.ones(2, of_b), x0=np.zeros(2, of_x0), rng=0)
    assert (info, found.dtype) == (0, np.dtype(expected))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("dtype", [float, np.int8])
def test_unsorted_and_duplicate_entries_are_summed_in_a_copy(method, kind, dtype):
    arrays = np.array([100, 20, 100, 30, 10], dtype), np.array([1, 0, 1, 1, 0]), np.array([0, 3, 5])
    matrix = kind(arrays, shape=(2, 2))
    summed = np.array([[20, 200], [10, 30]])
    summed = summed if matrix.format == "csr" else summed.T
    result = solve(matrix, [1, 2], rtol=1e-12, method=method, rng=0)
    assert_close(result.x, nearest(summed, [1, 2]), 1e-9)
    assert matrix.indices.tolist() == [1, 0, 1, 1, 0]
    assert matrix.data.tolist() == [100, 20, 100, 30, 10]


@pytest.mark.parametrize("form", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("indices", 1, 99),
        ("indices", 0, -1),
        ("indptr", 1, 99),
        ("indptr", 2, 0),
        ("indptr", 1, -3),
        ("indptr", 0, 1),
        ("indptr", -1, 99),
    ],
)
def test_malformed_structure(method, form, name, place, value):
    matrix = scipy.sparse.csr_array(A).asformat(form)
    getattr(matrix, name)[place] = value
    with pytest.raises(ValueError, match=r"^A.*rebuild"):
        solve(matrix, b, method=method)


def test_malformed_coordinates():
    matrix = scipy.sparse.coo_array(A)
    matrix.col[0] = 3
    with pytest.raises(ValueError, match="index outside"):
        solve(matrix, b)


@pytest.mark.parametrize("name", ["A", "b", "x0"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, complex(0, np.nan), np.ma.masked])
def test_entries_that_are_not_numbers(method, layout, name, bad):
    given = {"A": A, "b": b, "x0": x}
    if bad is np.ma.masked:
        given[name] = np.ma.masked_greater(given[name], 0)
    else:
        given[name] = np.where(given[name] > 2, bad, given[name])
        given["A"] = layout(given["A"])
    with pytest.raises(ValueError, match=f"^{name} (contains NaN|has masked)"):
        solve(**given, method=method)


def test_a_bad_A_is_refused_even_if_b_is_zero():
    with pytest.raises(ValueError, match=r"^A contains NaN"):
        solve([[np.nan]], [0])


@pytest.mark.parametrize(
    ("error", "words", "changes"),
    [
        (ValueError, "maxiter must be at least 1", {"maxiter": 0}),
        (ValueError, "maxiter must be at least 1", {"maxiter": -1}),
        (TypeError, "maxiter must be an integer", {"maxiter": 2.5}),
        (ValueError, "rtol must be .* >= 0", {"tol": -1}),
        (ValueError, "rtol must be .* >= 0", {"rtol": np.nan}),
        (ValueError, "atol must be .* >= 0", {"atol": -1}),
        (TypeError, "atol must be a real number", {"atol": "legacy"}),
        (TypeError, "only one", {"tol": 1e-3, "rtol": 1e-3}),
        (TypeError, "x0=", {"tol": np.zeros(3)}),
        (TypeError, "x0=", {"tol": [0.0]}),
        (ValueError, "method must be one of 'rk'", {"method": "gmres"}),
        (ValueError, "lam must be", {"lam": -1}),
        (ValueError, "lam must be", {"lam": "guess"}),
        (ValueError, "damp must be", {"damp": -1}),
        (ValueError, "relax must lie", {"relax": 2, "method": "rk"}),
        (ValueError, "cycle must be", {"cycle": 0, "method": "sark"}),
        (ValueError, "lstsq must be", {"lstsq": "yes"}),
        (ValueError, "workers must be", {"workers": 0}),
        (ValueError, "callback_type must be", {"callback_type": "pr_norm"}),
        (TypeError, "callback must be", {"callback": 3}),
        (TypeError, "rng must be", {"rng": "seed"}),
        (ValueError, "needs method 'rk'$", {"sampling": "cyclic"}),
        (ValueError, "needs method 'ark' or 'sark'", {"lam": 0.1, "method": "cgnr"}),
        (ValueError, "needs method 'sark'", {"cycle": 3}),
        (ValueError, "needs method 'rk' or 'cgmn'", {"relax": 1.5}),
        (ValueError, "workers.* needs method 'ark'", {"workers": 2, "method": "sark"}),
        (ValueError, "bounds needs method 'rk'", {"bounds": (0, 1)}),
        (ValueError, "lam needs.*relax needs", {"lam": 0, "relax": 0.5, "method": "auto"}),
        (ValueError, r"b must have shape \(4,\)", {"b": np.ones(3)}),
        (ValueError, "b has 2 columns.*solve", {"b": np.ones((4, 2))}),
        (ValueError, r"x0 must have shape \(3,\)", {"x0": np.ones(4)}),
        (ValueError, "x0 must be .* the string 'Mb'.*x0=M @ b", {"x0": "Mb"}),
        (ValueError, "b must be .* the string 'b.npy'$", {"b": "b.npy"}),
        (ValueError, "x0 must have one column", {"x0": np.ones((3, 2))}),
        (ValueError, "A must be a 2-D", {"A": np.ones(4)}),
        (ValueError, "A must be a rectangular", {"A": [[1, 2], [3]]}),
        (TypeError, "A must be an array", {"A": {}}),
        (TypeError, "A has type", {"A": A.astype(str)}),
        (ValueError, "norm of b overflows", {"b": np.full(4, 1e308)}),
        (ValueError, "x0 overflows", {"A": 1e200 * A, "x0": 1e200 * x}),
    ],
)
def test_errors_name_the_argument(error, words, changes):
    with pytest.raises(error, match=words):
        ark(**{"A": A, "b": b, **changes})


def test_results_can_be_shown_and_pickled():
    result = solve(*consistent(), history=True)
    assert repr(result).startswith("<Result CONVERGED")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.status is result.status
    assert np.array_equal(copy.history.residual_norm, result.history.residual_norm)


def test_the_types_for_annotations_are_exported():
    seen = []
    result = solve(A, b, history=True, callback=seen.append, callback_type="state")
    given = seen[0], result.history, result.stages[0]
    assert tuple(map(type, given)) == (State, History, StageSummary)


def clipped(target, bounds):
    """The nearest point within the bounds."""
    return solve(np.eye(len(target)), target, bounds=bounds, rtol=1e-10).x


@pytest.mark.parametrize(
    "pair", [lambda *sides: sides, lambda *sides: list(sides), Bounds, lambda *sides: iter(sides)]
)
@pytest.mark.parametrize("side", [list, tuple, np.array, lambda v: pd.Series(v, dtype=object)])
def test_none_in_a_list_is_no_bound(pair, side):
    bounds = pair(side([0, None, None, 1]), side([None, 2, None, 3]))
    assert clipped([-5, 5, -5, 5], bounds) == pytest.approx([0, 2, -5, 3])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (([0, None], None), [0, 50]),
        (([0, 1], [2, 10]), [0, 10]),
        (([0, 1], [0, 10]), [0, 10]),
        (((0, 1), (2, 10)), [0, 10]),
        ([np.array([0, 1]), np.array([2, 10])], [0, 10]),
        (np.array([[0, 1], [2, 10]]), [0, 10]),
        ([[0, 0], [2, 10]], [0, 10]),
        ([(0, 0), (1, 1)], [0, 1]),
        ([(1, 0), (2, 10)], [1, 10]),  # no intervals
        ([(0, 1), (1, 10)], [0, 10]),  # the same either way
        (Bounds([0, 1], [2, 10]), [0, 10]),
        (Bounds(0), [0, 50]),
    ],
)
def test_lower_and_upper_for_two_unknowns_do_not_warn(bounds, expected):
    assert clipped([-50, 50], bounds) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (2, 10)], [0, 10]),
        ([[0, 1], [2, 10]], [0, 10]),
        ([(0, 0), (2, 10)], [0, 10]),
        ([(0, None), (0, None)], [0, 50]),
        (((0, None), (0, None)), [0, 50]),
        (np.array([[0, 1], [0, 1]]), [0, 1]),
    ],
)
def test_what_may_be_linprogs_pairs_keeps_its_meaning_and_warns(bounds, expected):
    with pytest.warns(UserWarning, match=r"linprog.* 0 <= x\[0\] <=") as caught:
        assert clipped([-50, 50], bounds) == pytest.approx(expected)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "pairs", [[(0, 1)], [(0, 10), (2, 5)], [(0, None), (2, 3), (None, 4)], np.tile([0, 1], (5, 1))]
)
def test_other_pairs_are_refused_with_a_remedy_that_works(pairs):
    target = np.full(len(pairs), -50)
    with pytest.raises(ValueError, match=r"^bounds.*linprog") as caught:
        clipped(target, pairs)
    bounds = eval(str(caught.value).split("pass bounds=")[1])
    assert clipped(target, bounds) == pytest.approx([-50 if a is None else a for a, _ in pairs])
