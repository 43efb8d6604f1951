"""Test problems, shared by the examples, the benchmarks and the tests.

The first three follow section 6 of Liu and Wright's paper, so their rows have unit norm.

Real matrices are used if `KZLINOP_MATRICES` names a folder of `NAME.npz` files, from
`scipy.sparse.save_npz`, with any published right-hand side as `NAME.rhs.npy`. It needs the sets
below, and young1c and qc324. The right-hand sides of a9a and w8a are the class labels.

`KZLINOP_WORKLOADS` names a folder of the same form for the workloads of docs/performance.md. Its
`SOURCES.tsv` has the columns `name`, `kind`, `damp`, `least_residual` and `lsqr_iterations`. NIST's
certified coefficients are `NAME.x.npy`. For `KZLINOP_LARGE` and `KZLINOP_FIELDS`, see `large` and
`field`.
"""

from __future__ import annotations

import csv
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]

# From the SuiteSparse Matrix Collection (Davis and Hu); a9a and w8a are from LIBSVM
# (Chang and Lin).
MAIN_SET = (
    "illc1850", "well1033", "ash219", "Trefethen_300", "bibd_16_8", "df2177", "nemsafm",
    "Maragal_4", "ch8-8-b1", "n3c6-b3", "abtaha2", "lp_pds_10", "lp_osa_14", "lp_ken_18",
    "pde2961", "raefsky2", "a9a", "w8a",
)  # fmt: skip
HARD_SET = ("orsirr_1", "memplus", "wang4")
LEAST_SQUARES_SET = ("illc1850", "well1033", "Maragal_4", "a9a", "w8a")


def matrix_folder() -> str:
    return os.environ.get("KZLINOP_MATRICES", "")


def real_matrix(name: str) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.load_npz(Path(matrix_folder(), f"{name}.npz")))


def published_rhs(name: str) -> Array:
    return np.asarray(np.load(Path(matrix_folder(), f"{name}.rhs.npy")))


class Workload(NamedTuple):
    """A least-squares problem with its own right-hand side."""

    A: Any
    b: Array
    damp: float
    least_residual: float  # with the damping term

    def error(self, x: Array) -> float:
        """The error of the fit, |A (x - x*)| / |b|."""
        squared = np.linalg.norm(self.b - self.A @ x) ** 2 + (self.damp * np.linalg.norm(x)) ** 2
        return float(np.sqrt(max(squared - self.least_residual**2, 0)) / np.linalg.norm(self.b))


def workload_folder() -> str:
    return os.environ.get("KZLINOP_WORKLOADS", "")


def _index(folder: str) -> dict[str, dict[str, str]]:
    if not folder:
        return {}
    with Path(folder, "SOURCES.tsv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file, delimiter="\t")}


def workload_index() -> dict[str, dict[str, str]]:
    """The rows of the folder's SOURCES.tsv, by name; none if there is no folder."""
    return _index(workload_folder())


def workload(name: str) -> Workload:
    folder, facts = Path(workload_folder()), workload_index()[name]
    A = scipy.sparse.csr_array(scipy.sparse.load_npz(folder / f"{name}.npz"))
    b = np.load(folder / f"{name}.rhs.npy")
    return Workload(A, b, float(facts["damp"]), float(facts["least_residual"]))


def large_folder() -> str:
    return os.environ.get("KZLINOP_LARGE", "")


def large_index() -> dict[str, dict[str, str]]:
    """The same for the problems that are too large to factor. Some are among the workloads."""
    return {
        name: facts
        for name, facts in _index(large_folder()).items()
        if facts["lsqr_iterations"].isdigit()
        and (Path(large_folder(), f"{name}.npz").exists() or name in workload_index())
    }


def large(name: str) -> Workload:
    """One of those.

    The folder has a `SOURCES.tsv` like the workloads', which also has `nnz`. A name without a file
    there is a workload. `NAME.npz` holds `b`, any further right-hand sides as the columns of `B`,
    and either CSR's `data`, `indices`, `indptr` and `shape`, or the `angles` and `offsets` of
    parallel beams. In a name that ends in `_tfidf`, the data are word counts.
    """
    path, facts = Path(large_folder(), f"{name}.npz"), large_index()[name]
    if not path.exists():
        A, b, *_ = workload(name)
    else:
        with np.load(path) as file:
            b = file["b"].astype(float)
            if "angles" in file:
                offsets = file["offsets"]
                A = ray_lengths(len(offsets), file["angles"] + 1e-9, offsets, 1e-6)
            else:
                arrays = file["data"].astype(float), file["indices"], file["indptr"]
                A = scipy.sparse.csr_array(arrays, shape=tuple(file["shape"]))
                A = tfidf(A) if name.endswith("_tfidf") else A
    return Workload(A, b, float(facts["damp"]), float(facts["least_residual"]))


def further_right_sides(name: str) -> Array | None:
    """Those of a large problem, as columns, if it has any."""
    path = Path(large_folder(), f"{name}.npz")
    if not path.exists():
        return None
    with np.load(path) as file:
        return np.asarray(file["B"], float) if "B" in file else None


def fields_folder() -> str:
    return os.environ.get("KZLINOP_FIELDS", "")


def fields_index() -> dict[str, dict[str, str]]:
    """The same for the large undamped problems."""
    return _index(fields_folder())


def field(name: str) -> Workload:
    """One of those.

    The folder's `SOURCES.tsv` has the columns `name`, `least_residual` and `scaled_cg_iterations`,
    which are those of CG on unit columns. `NAME.npz` is A, and `NAME.rhs.npz` holds `b`.
    """
    A = scipy.sparse.csr_array(scipy.sparse.load_npz(Path(fields_folder(), f"{name}.npz")))
    with np.load(Path(fields_folder(), f"{name}.rhs.npz")) as file:
        b = file["b"].astype(float)
    return Workload(A.astype(float), b, 0.0, float(fields_index()[name]["least_residual"]))


def unit_rows(A: Array) -> Array:
    norms = np.linalg.norm(A, axis=1)
    return np.asarray(A[norms > 0] / norms[norms > 0, None])


def gaussian(m: int, n: int, seed: int = 0) -> Array:
    return unit_rows(np.random.default_rng(seed).standard_normal((m, n)))


def sparse_gaussian(m: int, n: int, density: float, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < density)
    return scipy.sparse.csr_array(unit_rows(A))


def power_law(m: int, n: int, exponent: float, seed: int = 0) -> Array:
    """Singular values i**-exponent, before the rows are normalized."""
    U, _, Vt = np.linalg.svd(np.random.default_rng(seed).standard_normal((m, n)), False)
    return unit_rows(U * np.arange(1.0, min(m, n) + 1) ** -exponent @ Vt)


def banded(n: int, width: int, seed: int = 0, index_type: Any = np.int32) -> Any:
    """A nonsymmetric n-by-n matrix with `width` neighbouring entries in each row."""
    values = np.random.default_rng(seed).random((n, width))
    values *= -1.7 / width
    first = np.clip(np.arange(n) - width // 2, 0, n - width)
    values[np.arange(n), np.arange(n) - first] = 1
    columns = first.astype(index_type)[:, None] + np.arange(width, dtype=index_type)
    A = scipy.sparse.csr_array((n, n))
    # Assigned, because the constructor may narrow the indices.
    A.data, A.indices = values.ravel(), columns.ravel()
    A.indptr = np.arange(n + 1, dtype=index_type) * width
    return A


def tomography(size: int, angles: int) -> Any:
    """Parallel beams through a size-by-size image: the length of each ray in each pixel.

    Rays are a pixel apart and cover the diagonal. Those that miss give zero rows.
    """
    rays = round(size * np.sqrt(2))
    offsets = np.arange(rays) - (rays - 1) / 2 + 1e-3
    return ray_lengths(size, (np.arange(angles) + 0.25) * np.pi / angles, offsets, 1e-9)


def ray_lengths(size: int, angles: Array, offsets: Array, shortest: float) -> Any:
    """A row for each angle and each offset from the centre. No ray may run along the grid."""
    rays, offsets = len(offsets), offsets[:, None]
    grid = np.arange(size + 1) - size / 2
    blocks = []
    for angle in angles:
        cos, sin = np.cos(angle), np.sin(angle)
        # A ray is (offset * cos - t * sin, offset * sin + t * cos); cut it at the grid lines.
        cuts = np.sort(np.hstack([(offsets * cos - grid) / sin, (grid - offsets * sin) / cos]))
        middle, length = (cuts[:, 1:] + cuts[:, :-1]) / 2, np.diff(cuts)
        x = np.floor(offsets * cos - middle * sin + size / 2)
        y = np.floor(offsets * sin + middle * cos + size / 2)
        inside = (x >= 0) & (x < size) & (y >= 0) & (y < size) & (length > shortest)
        places = (inside.nonzero()[0].astype(np.int32), (y * size + x)[inside].astype(np.int32))
        blocks.append(scipy.sparse.csr_array((length[inside], places), shape=(rays, size * size)))
    return scipy.sparse.vstack(blocks, format="csr")


def word_counts(documents: int, words: int, length: int = 100, seed: int = 0) -> Any:
    """Documents of about `length` words, whose frequencies follow Zipf's law."""
    rng = np.random.default_rng(seed)
    lengths = np.ceil(length * rng.lognormal(-0.25, 0.7, documents)).astype(int)
    ranks = (10 * (1 + words / 10) ** rng.random(lengths.sum()) - 10).astype(np.int32)
    rows = np.arange(documents, dtype=np.int32).repeat(lengths)
    places = rows, rng.permutation(words).astype(np.int32)[ranks]
    return scipy.sparse.csr_array((np.ones(len(rows)), places), shape=(documents, words))


def tfidf(counts: Any) -> Any:
    """As scikit-learn's `TfidfTransformer(sublinear_tf=True)`, so with rows of norm 1."""
    A = counts.astype(float)
    containing = np.bincount(A.indices, minlength=A.shape[1])
    A.data = (np.log(A.data) + 1) * (np.log((A.shape[0] + 1) / (containing + 1)) + 1)[A.indices]
    A.data /= np.sqrt(A.power(2).sum(axis=1)).repeat(np.diff(A.indptr))
    return A


def income_table(m: int, seed: int = 0) -> tuple[Array, Array]:
    """A regression in raw units: income, age, a dummy and an intercept, with unit noise."""
    rng = np.random.default_rng(seed)
    A = np.c_[rng.lognormal(11, 0.6, m), rng.uniform(18, 80, m), rng.random(m) < 0.5, np.ones(m)]
    return A, A @ [1e-5, 0.02, 1, 2] + rng.standard_normal(m)


def dense_table(m: int, n: int, seed: int = 0) -> tuple[Array, Array]:
    """A regression on correlated features, whose units span six orders of magnitude."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) + 10 * rng.standard_normal((m, 1)) + 30
    b = A @ rng.standard_normal(n) + rng.standard_normal(m)
    return A * 10 ** rng.uniform(-1, 5, n), b


def fixed_effects(m: int, levels: tuple[int, ...], seed: int = 0) -> tuple[Any, Array]:
    """An intercept, two features in raw units, and every level of some factors.

    Each factor adds one to the nullity. A level of one factor meets mostly the nearby levels of
    the others, as workers meet the firms of their town.
    """
    rng = np.random.default_rng(seed)
    place = rng.random(m)
    blocks = [np.c_[np.ones(m), rng.lognormal(10, 0.5, m), rng.uniform(18, 65, m)]]
    for count in levels:
        level = (place * count + 3 * rng.standard_normal(m)).astype(np.int32) % count
        ones = (np.ones(m), level, np.arange(m + 1, dtype=np.int32))
        blocks.append(scipy.sparse.csr_array(ones, shape=(m, count)))
    A = scipy.sparse.csr_array(scipy.sparse.hstack([scipy.sparse.csr_array(B) for B in blocks]))
    effects = rng.standard_normal(A.shape[1])
    effects[1:3] *= [1e-4, 1e-1]
    return A, A @ effects + rng.standard_normal(m)


def ratings(m: int, levels: tuple[int, ...], skew: float = 3, seed: int = 0) -> tuple[Any, Array]:
    """Every level of factors that meet at random, as users and products do, so a factor fills in.

    With a `skew` above 1, a few levels are common and most are rare. Each factor after the first
    adds one to the nullity, and so do rare levels that meet only each other.
    """
    rng = np.random.default_rng(seed)
    chosen = (np.array(levels) * rng.random((m, len(levels))) ** skew).astype(np.int32)
    chosen += np.cumsum((0, *levels[:-1]), dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * len(levels)
    A = scipy.sparse.csr_array((np.ones(chosen.size), chosen.ravel(), starts), (m, sum(levels)))
    return A, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(m)


def unwrapping(size: int, seed: int = 0) -> tuple[Any, Array]:
    """Noisy differences between the neighbours of a cube, with weights over two decades."""
    rng, line = np.random.default_rng(seed), scipy.sparse.identity(size)
    step = scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size))
    axes = (step, line, line), (line, step, line), (line, line, step)
    A = scipy.sparse.vstack([scipy.sparse.kron(scipy.sparse.kron(x, y), z) for x, y, z in axes])
    A = scipy.sparse.csr_array(scipy.sparse.diags(10 ** rng.uniform(-2, 0, A.shape[0])) @ A)
    A.eliminate_zeros()
    return A, with_noise(A @ np.linspace(0, 30, size**3), 0.3, seed)


def pose_graph(poses: int, seed: int = 0) -> tuple[Any, Array]:
    """A Gauss-Newton step for a robot's path in the plane, with odometry and loop closures.

    Each measurement gives three whitened rows. The first pose is fixed.
    """
    rng = np.random.default_rng(seed)
    heading = np.cumsum(0.3 * rng.standard_normal(poses))
    place = np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)
    loops = rng.integers(0, poses - 1, poses // 3)
    i = np.r_[np.arange(poses - 1), loops]
    j = np.r_[np.arange(1, poses), np.minimum(loops + rng.integers(2, 60, len(loops)), poses - 1)]
    cos, sin, (dx, dy) = np.cos(heading[i]), np.sin(heading[i]), (place[j] - place[i]).T
    zero, one = np.zeros(len(i)), np.ones(len(i))
    jacobian = np.array(
        [
            [-cos, -sin, cos * dy - sin * dx, cos, sin, zero],
            [sin, -cos, -sin * dy - cos * dx, -sin, cos, zero],
            [zero, zero, -one, zero, zero, one],
        ]
    ).transpose(2, 0, 1) * np.array([[20], [20], [100]])
    columns = (3 * np.c_[i, i, i, j, j, j] + [0, 1, 2, 0, 1, 2])[:, None].repeat(3, axis=1)
    places = np.arange(3 * len(i), dtype=np.int32).repeat(6), columns.ravel().astype(np.int32)
    A = scipy.sparse.csr_array((jacobian.ravel(), places))[:, 3:]
    A.eliminate_zeros()
    drift = np.cumsum(0.05 * rng.standard_normal((poses - 1, 3)), axis=0).ravel()
    return A, A @ drift + rng.standard_normal(A.shape[0])


def convection_diffusion(size: int, wind: float = 0.4) -> Any:
    """Five points on a size-by-size mesh, not symmetric."""
    line = scipy.sparse.diags([-1 - wind, 2.0, -1 + wind], [-1, 0, 1], (size, size))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def laplacian(size: int, neumann: bool = False) -> Any:
    """Seven points on a cube. With `neumann` conditions, the constants are its null space."""
    diagonal = np.full(size, 2.0)
    diagonal[[0, -1]] -= neumann
    line = scipy.sparse.diags([-np.ones(size - 1), diagonal, -np.ones(size - 1)], [-1, 0, 1])
    return scipy.sparse.csr_array(scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line))


def saddle_point(size: int, seed: int = 0) -> Any:
    """The optimality conditions for that Laplacian's energy, under random sparse constraints."""
    rng, n = np.random.default_rng(seed), size**3
    places = (
        np.arange(n // 4, dtype=np.int32).repeat(4),
        rng.integers(n, size=n // 4 * 4, dtype="i"),
    )
    B = scipy.sparse.csr_array((rng.standard_normal(n // 4 * 4), places), shape=(n // 4, n))
    return scipy.sparse.csr_array(scipy.sparse.bmat([[laplacian(size), B.T], [B, None]]))


def kernel_matrix(n: int, nugget: float = 1e-2, length: float = 0.3, seed: int = 0) -> Array:
    """A Gaussian process's covariance at random points of a cube, plus that of the noise."""
    points = np.random.default_rng(seed).random((3, n)) / length
    squares = sum((axis[:, None] - axis) ** 2 for axis in points)
    return np.asarray(np.exp(-squares / 2) + nugget * np.eye(n))


def gaussian_blur(n: int, width: float = 5.0) -> Array:
    """An ill-posed problem: the singular values fall to rounding level."""
    offsets = np.arange(n)[:, None] - np.arange(n)
    return np.asarray(np.exp(-((offsets / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)))


def gravity(n: int, depth: float = 0.25) -> tuple[Array, Array]:
    """The pull, along the surface, of a line of mass at that depth; and a density for it.

    This is the gravity survey of Hansen's Regularization Tools.
    """
    t = (np.arange(n) + 0.5) / n
    A = depth / (depth**2 + (t[:, None] - t) ** 2) ** 1.5 / n
    return A, np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t)


def phantom(size: int) -> Array:
    """A head-like image of ellipses on a background of zeros, with values in [0, 1]."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    image = np.zeros((size, size))
    for value, x0, y0, width, height, tilt in [
        (1.0, 0, 0, 0.72, 0.9, 0),
        (0.25, 0, 0.01, 0.66, 0.83, 0),
        (0.0, 0.24, 0, 0.11, 0.32, 0.3),
        (0.0, -0.24, 0, 0.15, 0.4, -0.3),
        (0.45, 0, -0.42, 0.2, 0.22, 0),
        (0.6, 0.02, 0.16, 0.05, 0.05, 0),
        (0.7, -0.1, 0.6, 0.06, 0.03, 0),
        (0.7, 0.1, 0.6, 0.03, 0.06, 0),
    ]:
        along = (x - x0) * np.cos(tilt) + (y - y0) * np.sin(tilt)
        across = (y - y0) * np.cos(tilt) - (x - x0) * np.sin(tilt)
        image[(along / width) ** 2 + (across / height) ** 2 <= 1] = value
    return image


def with_noise(clean: Array, share: float, seed: int = 0) -> Array:
    """Gaussian noise, whose norm is that share of the data's."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return np.asarray(clean + noise * (share * np.linalg.norm(clean) / np.linalg.norm(noise)))


def right_side(A: Any, seed: int = 2) -> Array:
    """A consistent b."""
    return np.asarray(A @ np.random.default_rng(seed).standard_normal(A.shape[1]))


def least_eigenvalue(A: Any) -> float:
    """The paper's λ_min, by a dense SVD."""
    values = np.linalg.svd(unit_rows(A.toarray() if scipy.sparse.issparse(A) else A), False, False)
    return float(values[values > 1e-10 * values[0]][-1] ** 2)


def paper_problems() -> dict[str, Any]:
    """Every matrix of the paper's experiments."""
    sizes = [(100, 50), (100, 80), (100, 100), (1000, 300), (1000, 500), (1000, 800)]
    return {
        **{f"dense {m}x{n}": gaussian(m, n) for m, n in sizes},
        **{f"power law {a}": power_law(500, 500, a) for a in (0.5, 0.75, 0.9)},
        **{f"sparse {d}": sparse_gaussian(1000, 950, d) for d in (0.8, 0.08, 0.01)},
    }
