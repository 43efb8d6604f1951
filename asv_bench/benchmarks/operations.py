"""Each operation that a solve is made of."""

import numpy as np
import problems

from kzlinop import _kernels, solve
from kzlinop._solve import System

from .common import matrix, one_iteration, product_pair, pyamg_pass, race


def of_density(density, dtype="float64"):
    A = (
        problems.gaussian(1000, 950)
        if density == 1
        else problems.sparse_gaussian(1000, 950, density)
    )
    return (A * (1 + 1j) if "complex" in dtype else A).astype(dtype)


class Rows:
    params = [0.01, 0.08, 1]
    param_names = ["density"]

    def setup(self, density):
        self.A = of_density(density)
        self.x, self.b = np.ones(950), np.ones(self.A.shape[0])
        self.rows = System(self.A).operator(self.A.dtype, True, 1)

    def time_check_and_row_norms(self, density):
        System(self.A).operator(self.A.dtype, True, 1)

    def time_residual_check(self, density):
        self.rows.norm(self.rows.residual(self.x, self.b))


class RowOrder:
    params = ["shuffle", "tiled", "uniform", "norm"]
    param_names = ["sampling"]

    def setup(self, sampling):
        m = 100_000
        self.sampler = _kernels.Sampler(
            np.arange(m),
            np.random.SFC64(0),
            sampling in ("uniform", "norm"),
            256 if sampling == "tiled" else 0,
            np.linspace(1, 9, m) if sampling == "norm" else None,
        )

    def time_draw(self, sampling):
        self.sampler()


class Iteration:
    params = (
        ["rk", "ark", "sark", "cgnr", "cgmn"],
        [0.01, 0.08, 1],
        ["float32", "float64", "complex64", "complex128"],
    )
    param_names = ["method", "density", "dtype"]

    def setup(self, method, density, dtype):
        self.step = one_iteration(of_density(density, dtype), method)

    def time_iteration(self, *_):
        self.step()


class SarkFlush:
    """With a cycle of 1 a pass is all flushes; with a long one, all cache updates."""

    params = [1, 20, 1000]
    param_names = ["cycle"]

    def setup(self, cycle):
        self.step = one_iteration(of_density(0.01), "sark", cycle=cycle)

    def time_pass(self, cycle):
        self.step()


class Watching:
    params = ["nobody", "x", "state", "history"]
    param_names = ["watcher"]

    def setup(self, watcher):
        self.A = of_density(0.08)
        self.b = problems.right_side(self.A)
        self.options = {
            "nobody": {},
            "x": {"callback": lambda x: None},
            "state": {"callback": lambda state: state.residual_norm, "callback_type": "state"},
            "history": {"history": True},
        }[watcher]

    def time_100_passes(self, watcher):
        solve(self.A, self.b, method="ark", rtol=0, maxiter=100, rng=0, **self.options)


class AgainstProductPair:
    params = (["dense 500", "dense 3000", "banded", "raefsky2", "wang4"], ["ark", "cgnr"])
    param_names = ["matrix", "method"]
    unit = "ratio"

    def setup(self, name, method):
        A = matrix(name)
        self.runners = one_iteration(A, method), product_pair(A)

    def track_ratio(self, *_):
        ours, peer = race(*self.runners, seconds=0.5)
        return ours / peer


class AgainstPyamg(AgainstProductPair):
    params = ["banded", "raefsky2", "wang4"]
    param_names = ["matrix"]

    def setup(self, name):
        A = matrix(name)
        self.runners = one_iteration(A, "rk", sampling="cyclic"), pyamg_pass(A)
