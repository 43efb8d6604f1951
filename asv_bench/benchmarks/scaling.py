"""Many right-hand sides, threads, and matrices on disk."""

import tempfile
from pathlib import Path

import numpy as np
import problems

from kzlinop import solve

from .common import extra_bytes, matrix, one_iteration


def mapped_banded(folder, entries, index_type):
    A = problems.banded(entries // 50, 50, index_type=index_type)
    for name in ("data", "indices", "indptr"):
        np.save(Path(folder, f"{name}.npy"), getattr(A, name))
        setattr(A, name, np.load(Path(folder, f"{name}.npy"), mmap_mode="r"))
    return A


class Columns:
    params = (["dense 1000x800", "raefsky2", "lp_pds_10"], [1, 8])
    param_names = ["matrix", "columns"]

    def setup(self, name, columns):
        self.A = matrix(name)
        self.B = self.A @ np.random.default_rng(2).standard_normal((self.A.shape[1], columns))

    def time_solve(self, *_):
        solve(self.A, self.B, rtol=1e-8)


class Threads:
    params = (["cgnr", "cgmn"], [1, 2])
    param_names = ["method", "workers"]

    def setup(self, *_):
        self.A = problems.banded(100_000, 50)
        self.b = problems.right_side(self.A)

    def time_solve(self, method, workers):
        solve(self.A, self.b, rtol=1e-8, method=method, workers=workers)


class Mapped:
    params = ([5_000_000, 15_000_000, 50_000_000], ["int32", "int64"])
    param_names = ["nonzeros", "indices"]
    timeout = 300

    def setup(self, entries, index_type):
        self.folder = tempfile.TemporaryDirectory()
        self.A = mapped_banded(self.folder.name, entries, index_type)
        self.b = problems.right_side(self.A)
        self.step = one_iteration(self.A, "cgnr")

    def teardown(self, *_):
        self.folder.cleanup()

    def time_pass(self, *_):
        self.step()

    def track_bytes_beyond_A(self, *_):
        return extra_bytes(lambda: solve(self.A, self.b, maxiter=8))

    track_bytes_beyond_A.unit = "bytes"
