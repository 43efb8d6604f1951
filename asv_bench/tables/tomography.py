"""Tomography: time to equal image error, beside ASTRA and scikit-image."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import problems
from benchmarks.common import timed

from kzlinop import solve

from . import header, milliseconds, row

SIZE, VIEWS, RAYS, NOISE = 256, 180, 362, 0.01
ERRORS = (0.15, 0.12, 0.10)
SLICES = 8
# What is quicker than this in all is run again, and its best time counts.
REPEAT_SECONDS = 1.0


class Entrant(NamedTuple):
    """`images(relax, steps)` yields the image after each of those numbers of further iterations."""

    name: str
    images: Callable[[float, list[int]], Iterator[Any]]
    relaxations: tuple[float, ...]  # the best for each error counts
    limit: int  # on the iterations
    slices: int = 1


class Scan:
    """Every method gets the views in the golden-ratio order, which suits them all."""

    def __init__(self) -> None:
        import astra
        from imaging import from_astra, spread_out
        from skimage.transform import radon

        self.truth = problems.phantom(SIZE)
        angles = spread_out(VIEWS) * np.pi / VIEWS
        self.beams = astra.create_proj_geom("parallel", 1.0, RAYS, angles)
        self.volume = astra.create_vol_geom(SIZE, SIZE)
        self.projector = astra.create_projector("linear", self.beams, self.volume)
        self.build_seconds, self.A = timed(partial(from_astra, self.projector))
        self.b = problems.with_noise(self.A @ self.truth.ravel(), NOISE).astype(np.float32)
        # scikit-image has a projector of its own, so it gets data from that.
        self.degrees = np.arange(VIEWS) * 180 / VIEWS
        self.radon = problems.with_noise(radon(self.truth, self.degrees), NOISE)

    def error(self, image: Any) -> float:
        difference = np.reshape(image, self.truth.shape) - self.truth
        return float(np.linalg.norm(difference) / np.linalg.norm(self.truth))

    def by_rk(self, relax: float, steps: list[int], slices: int = 1, **options: Any) -> Any:
        b, x = np.tile(self.b[:, None], slices), None
        for k, count in enumerate(steps):
            x = solve(
                self.A, b, x0=x, method="rk", lstsq=False, relax=relax, rtol=0, maxiter=count,
                rng=k, **options,
            ).x  # fmt: skip
            yield x[:, 0]

    def by_astra(self, name: str, relax: float, steps: list[int], **options: Any) -> Any:
        import astra

        data = astra.data2d.create("-sino", self.beams, self.b.reshape(VIEWS, RAYS))
        image = astra.data2d.create("-vol", self.volume, 0)
        if name != "CGLS":
            options["Relaxation"] = relax
        algorithm = astra.algorithm.create({
            "type": name, "ProjectorId": self.projector, "ProjectionDataId": data,
            "ReconstructionDataId": image, "option": options,
        })  # fmt: skip
        try:
            for count in steps:
                # ART counts rays as iterations, and SART counts views.
                astra.algorithm.run(
                    algorithm, count * {"ART": self.b.size, "SART": VIEWS}.get(name, 1)
                )
                yield astra.data2d.get(image)
        finally:
            astra.algorithm.delete(algorithm)
            astra.data2d.delete([data, image])

    def by_skimage(self, relax: float, steps: list[int]) -> Any:
        from skimage.transform import iradon_sart

        image = None
        for count in steps:
            for _ in range(count):
                image = iradon_sart(self.radon, self.degrees, image, None, (0, np.inf), relax)
            yield image

    def entrants(self) -> list[Entrant]:
        rk = partial(self.by_rk, bounds=(0, None), sampling="cyclic")
        sart = partial(self.by_astra, "SART", ProjectionOrder="sequential")
        return [
            Entrant("`rk`, x ≥ 0", rk, (0.7, 1.0, 1.3), 5),
            Entrant(
                f"the same, {SLICES} slices at once, each",
                partial(rk, slices=SLICES),
                (0.7, 1.0, 1.3),
                3,
                SLICES,
            ),
            Entrant("`rk`, x ≥ 0, shuffled rays", partial(rk, sampling="shuffle"), (0.6, 1.0), 10),
            Entrant("`rk`", partial(rk, bounds=None), (0.3, 0.6), 6),
            Entrant("ASTRA SART, x ≥ 0", partial(sart, MinConstraint=0), (1.0, 1.4), 4),
            Entrant("ASTRA SART", sart, (0.5, 1.0), 5),
            Entrant(
                "ASTRA ART, x ≥ 0", partial(self.by_astra, "ART", MinConstraint=0), (0.7, 1.0), 3
            ),
            Entrant(
                "ASTRA SIRT, x ≥ 0", partial(self.by_astra, "SIRT", MinConstraint=0), (1.9,), 80
            ),
            Entrant("ASTRA CGLS", partial(self.by_astra, "CGLS"), (1.0,), 20),
            Entrant("scikit-image SART, x ≥ 0", self.by_skimage, (0.5, 1.0), 4),
        ]


def fewest_iterations(scan: Scan, entrant: Entrant) -> dict[float, tuple[int, float]]:
    """For each error that it reaches: the iterations, and the relaxation."""
    best: dict[float, tuple[int, float]] = {}
    for relax in entrant.relaxations:
        for count, image in enumerate(entrant.images(relax, [1] * entrant.limit), 1):
            error = scan.error(image)
            for level in ERRORS:
                if error <= level:
                    best[level] = min(best.get(level, (count, relax)), (count, relax))
            if error <= min(ERRORS):
                break
    return best


def seconds(entrant: Entrant, count: int, relax: float) -> float:
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS:
        times.append(timed(lambda: list(entrant.images(relax, [count])))[0])
    return min(times) / entrant.slices


def against_astra() -> None:
    scan = Scan()
    header(
        f"Milliseconds (and iterations) to an image error, at {SIZE}² with {NOISE:.0%} noise",
        "method", *(f"{level:.0%}" for level in ERRORS),
    )  # fmt: skip
    times = {}
    for entrant in scan.entrants():
        needs = fewest_iterations(scan, entrant)
        took = {
            count: seconds(entrant, count, relax) for count, relax in dict(needs.values()).items()
        }
        times[entrant.name] = [took[needs[e][0]] if e in needs else math.inf for e in ERRORS]
        row(entrant.name, *(
            f"{milliseconds(took[needs[e][0]])} ({needs[e][0]})" if e in needs else "–"
            for e in ERRORS
        ))  # fmt: skip
    peers = np.min(
        [own for name, own in times.items() if name.startswith(("ASTRA", "sci"))], axis=0
    )
    for label, ours in zip(["one slice", f"{SLICES} slices"], times.values(), strict=False):
        row(f"speed-up over the best peer, {label}", *(f"{x:.1f}" for x in peers / ours))
    print(f"\nBuilding the matrix took {scan.build_seconds:.1f} s, for {scan.A.nnz:,} entries.")
