"""`kzlinop.compat` at SciPy's defaults, set-up included."""

from __future__ import annotations

import problems

from kzlinop import compat

WORKLOADS = ("nist_longley", "diamonds", "lp_dfl001", "movielens", "slam_garage", "flights")


class Compat:
    params = (WORKLOADS, ["lsqr", "lsmr"])
    param_names = ["problem", "function"]

    def setup(self, name, function):
        if not problems.workload_folder():
            raise NotImplementedError("KZLINOP_WORKLOADS is not set")
        self.problem, self.function = problems.workload(name)[:3], getattr(compat, function)

    def time_defaults(self, name, function):
        self.function(*self.problem)

    def time_fifty_iterations(self, name, function):
        self.function(*self.problem, 0, 0, 0, 50)

    def track_iterations(self, name, function):
        return self.function(*self.problem)[2]

    track_iterations.unit = "iterations"
