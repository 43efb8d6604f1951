"""The sparse factorizations, against dense LAPACK and naive symbolic elimination."""

import numpy as np
import pytest
import scipy.sparse as sp

from kzlinop._factorization import dense_gram


def random_sparse(rng, m, n, density, dtype=np.float64):
    values = rng.standard_normal((m, n))
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal((m, n))
    return (values * (rng.random((m, n)) < density)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_dense_gram_adds_to_the_upper_triangle(dtype):
    rng = np.random.default_rng(0)
    B = random_sparse(rng, 300, 40, rng.random((300, 1)), dtype)
    scale = rng.random(40)
    out = np.ones((40, 40), np.result_type(dtype, np.float64), order="F")
    dense_gram(sp.csr_array(B), scale, out)
    scaled = B * scale
    np.testing.assert_allclose(out, 1 + np.triu(scaled.conj().T @ scaled), atol=1e-12)
