"""Whole solves to 1e-8, set-up included, beside `lsqr`."""

import problems
from scipy.sparse.linalg import lsqr

from kzlinop import solve

from .common import extra_bytes, matrix

NAMES = [
    "dense 1000x800", "power law 500", "sparse 1000x950", "banded", "illc1850", "w8a", "lp_pds_10"
]  # fmt: skip


class Solves:
    params = (NAMES, ["auto", "ark", "cgnr", "lsqr"])
    param_names = ["matrix", "method"]

    def setup(self, name, method):
        self.A = matrix(name)
        self.b = problems.right_side(self.A)

    def run(self, method):
        if method == "lsqr":
            return lsqr(self.A, self.b, atol=0, btol=1e-8, conlim=0, iter_lim=20_000)[2]
        result = solve(self.A, self.b, rtol=1e-8, method=method, rng=0)
        if not result.success:
            raise RuntimeError(result.message)
        return result.iterations

    def time_solve(self, name, method):
        self.run(method)

    def track_iterations(self, name, method):
        return self.run(method)

    track_iterations.unit = "iterations"


class AdaptiveLam:
    params = ["dense 1000x800", "power law 500", "sparse 1000x950"]
    param_names = ["matrix"]
    unit = "ratio"

    def track_passes_over_those_with_exact_lam(self, name):
        A = matrix(name)
        adapted, exact = (
            solve(A, problems.right_side(A), rtol=1e-8, method="ark", lam=lam, rng=0).iterations
            for lam in ("auto", problems.least_eigenvalue(A))
        )
        return adapted / exact


class Memory:
    params = (["rk", "ark", "sark", "cgnr", "cgmn"], [10, 200])
    param_names = ["method", "iterations"]

    def setup(self, method, iterations):
        self.A = matrix("sparse 1000x950")
        self.b = problems.right_side(self.A)

    def peakmem_solve(self, method, iterations):
        solve(self.A, self.b, method=method, rtol=0, maxiter=iterations, rng=0)

    def track_bytes_beyond_A(self, *params):
        return extra_bytes(lambda: self.peakmem_solve(*params))

    track_bytes_beyond_A.unit = "bytes"
