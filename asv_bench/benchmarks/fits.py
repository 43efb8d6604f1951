"""Whole solves of the kinds that people wait for, generated at two sizes."""

import numpy as np
import problems

from kzlinop import Solver, ark, solve

from .common import extra_bytes


def mesh(size):
    A = problems.convection_diffusion(round(60 * size**0.5), 0.05)
    return A, np.ones(A.shape[0])


def constraints(size):
    """Wide and sparse, as a linear program's are."""
    A = problems.pose_graph(2000 * size)[0].T.tocsr()
    return A, problems.right_side(A)


def noisy_tomography(size):
    A = problems.tomography(round(24 * size ** (1 / 3)), round(48 * size ** (1 / 3)))
    b = A @ problems.phantom(round(A.shape[1] ** 0.5)).ravel()
    return A, b + 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b))


KINDS = {
    "pose graph": lambda size: problems.pose_graph(2000 * size),
    "fixed effects": lambda size: problems.fixed_effects(20_000 * size, (2000 * size, 200 * size)),
    "dense table": lambda size: problems.dense_table(10_000 * size, 50),
    "mesh": mesh,
    "constraints": constraints,
    "tomography": noisy_tomography,
}


class Fits:
    params = (list(KINDS), [1, 10])
    param_names = ["kind", "size"]

    def setup(self, kind, size):
        self.A, self.b = KINDS[kind](size)

    def run(self, **options):
        result = solve(self.A, self.b, rtol=1e-6, **options)
        if not result.success:
            raise RuntimeError(result.message)

    def time_auto(self, *_):
        self.run()

    def time_factor(self, *_):
        self.run(M="factor")

    def track_bytes_beyond_A(self, *_):
        return extra_bytes(self.run)

    track_bytes_beyond_A.unit = "bytes"


class ArkOnNoise:
    """`ark` must notice that there is no solution, and find the least-squares one."""

    params = ["pose graph", "fixed effects", "dense table", "tomography"]
    param_names = ["kind"]

    def setup(self, kind):
        self.A, self.b = KINDS[kind](1)

    def time_ark(self, kind):
        ark(self.A, self.b, 1e-6, rng=0)


class SecondRightHandSide:
    params = ["pose graph", "fixed effects", "mesh"]
    param_names = ["kind"]

    def setup(self, kind):
        A, b = KINDS[kind](3)
        self.solver, self.b = Solver(A), b[::-1].copy()
        self.solver.solve(b, rtol=1e-6)

    def time_solve(self, kind):
        self.solver.solve(self.b, rtol=1e-6)


class Scaled:
    """What weights and a diagonal M add to ten iterations."""

    params = (["cgnr", "cgmn", "ark"], ["neither", "weights", "columns"])
    param_names = ["method", "scaling"]

    def setup(self, method, scaling):
        self.A = problems.banded(20_000, 30)
        self.b = problems.right_side(self.A)
        choices = {"weights": {"weights": np.linspace(1, 2, 20_000)}, "columns": {"M": "columns"}}
        self.options = choices.get(scaling, {})

    def time_10_iterations(self, method, scaling):
        solve(self.A, self.b, method=method, maxiter=10, rtol=0, rng=0, **self.options)


class SmallCall:
    params = [10, 100]
    param_names = ["rows"]

    def setup(self, rows):
        self.A = problems.gaussian(rows, rows // 2)
        self.b = problems.right_side(self.A)

    def time_plain(self, rows):
        solve(self.A, self.b, rtol=1e-8)

    def time_with_an_option(self, rows):
        solve(self.A, self.b, rtol=1e-8, maxiter=10_000)
