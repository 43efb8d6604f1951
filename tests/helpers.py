"""Small problems, and checks that owe nothing to the library."""

import numpy as np
import scipy.sparse

METHODS = ("rk", "ark", "sark", "cgnr", "cgmn")
DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
STORAGES = ("dense", "csr32", "csr64")


def random(shape, dtype=np.float64, seed=0, density=1.0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return (values * (rng.random(shape) < density)).astype(dtype)


def with_spectrum(m, n, values, dtype=np.float64, seed=0):
    """A matrix with these nonzero singular values."""
    wide = np.promote_types(dtype, np.float64)
    U = np.linalg.qr(random((m, len(values)), wide, seed))[0]
    V = np.linalg.qr(random((n, len(values)), wide, seed + 1))[0]
    return (U * values @ V.conj().T).astype(dtype)


def of_rank(m, n, rank, dtype=np.float64, seed=0):
    return with_spectrum(m, n, np.linspace(1, 4, rank), dtype, seed)


def consistent(m=60, n=40, dtype=np.float64, seed=0, density=1.0):
    A = random((m, n), dtype, seed, density)
    return A, A @ random(n, dtype, seed + 1)


def poisson(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def stored_as(A, storage):
    if storage == "dense":
        return A
    A = scipy.sparse.csr_array(A)
    index_type = np.int32 if storage == "csr32" else np.int64
    A.indices, A.indptr = A.indices.astype(index_type), A.indptr.astype(index_type)
    return A


def nearest(A, b, x0=None, damp=0.0):
    """LAPACK's (damped) least-squares solution nearest x0."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    cutoff = 1e-5 if A.dtype.char in "fF" else 1e-12
    A = A.astype(np.promote_types(A.dtype, np.float64))
    n = A.shape[1]
    x0 = np.zeros((n, *np.shape(b)[1:])) if x0 is None else x0
    r = b - A @ x0
    if damp:
        A, r = np.vstack([A, damp * np.eye(n)]), np.concatenate([r, 0 * x0])
    return x0 + np.linalg.lstsq(A, r, rcond=cutoff)[0]


def assert_close(x, expected, tolerance):
    assert np.shape(x) == np.shape(expected)
    assert np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


def assert_solves(A, b, x, rtol, atol=0.0):
    wide = x.astype(np.promote_types(x.dtype, np.float64))
    assert np.linalg.norm(b - A @ wide) <= max(rtol * np.linalg.norm(b), atol)


def fit_error(A, b, x, damp=0.0, x0=None):
    """|A (x - x*)| / |r|, by LAPACK on unit columns."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    A = A.astype(np.promote_types(A.dtype, np.float64))
    if damp:
        A = np.vstack([A, damp * np.eye(len(x))])
        b = np.concatenate([b, damp * (0 * x if x0 is None else x0)])
    lengths = np.linalg.norm(A, axis=0)
    U, values, _ = np.linalg.svd(A / np.where(lengths > 0, lengths, 1), full_matrices=False)
    r = b - A @ x
    return np.linalg.norm(U[:, values > 1e-13 * values[0]].conj().T @ r) / np.linalg.norm(r)


def preconditioners(result):
    return [stage.preconditioner for stage in result.stages]
