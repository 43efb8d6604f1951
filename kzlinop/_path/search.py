"""From the caller's arguments to the scales that are solved, and to the `Path`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._driver.progress import new_bar
from .._inputs.arrays import as_array
from .._options import Options
from .._result import Status
from .._typing import Array
from .family import Family
from .result import Path
from .rules import Discrepancy, Gcv, Holdout, LCurve, Point, Rule

RULES = ("auto", "gcv", "lcurve", "discrepancy", "holdout")
# A range that is picked here has this many scales in a decade.
DENSITY = 5
# Its decades: at least, without a rule, usually, and at most below and above the first scale.
FEWEST, WITHOUT_RULE, USUAL, MOST_BELOW, MOST_ABOVE = 2, 3, 5, 12, 3
# It ends where the residual or the score has changed by less than this share in this many decades.
FLAT, PLATEAU = 1e-3, 2
# It also ends after this many failures in a row, since weaker scales are harder still.
MOST_FAILURES = 2


def follow_path(
    A: Any, b: Any, x0: Any, scales: Any, name: Any, noise: Any, options: Options
) -> Path:
    scales = None if scales is None else _as_scales(scales)
    noise = None if noise is None else _as_noise(noise)
    if name is not None and not (isinstance(name, str) and name in RULES):
        raise ValueError(f"rule must be None or one of {', '.join(map(repr, RULES))}; got {name!r}")
    if noise is not None and name not in ("auto", "discrepancy"):
        raise ValueError(f"noise serves only rule='discrepancy'; drop it, or drop rule={name!r}")
    if name == "lcurve" and scales is not None and len(set(scales)) < 3:
        raise ValueError("rule='lcurve' needs at least three different scales to find a corner")
    # Scores may meet NaN and zeros, which must not warn. A callback keeps the caller's state.
    if (callback := options.callback) is not None:
        options.callback = partial(_call_in_state, np.geterr(), callback)
    with np.errstate(all="ignore"):
        return _follow(Family(A, b, x0, options), scales, name, noise, options.progress)


def _follow(
    family: Family, scales: Array | None, name: str | None, noise: float | None, progress: bool
) -> Path:
    search = Search(family, _rule(name, noise, family))
    with search.showing_progress(None if scales is None else len(set(scales)), progress):
        if scales is None:
            search.pick_range()
            scales = np.array(sorted(search.points, reverse=True))
        else:
            family.planned.extend(sorted(set(scales.tolist()), reverse=True))
            for scale in family.planned:
                search.visit(scale)
    return search.path(scales)


def _call_in_state(errors: Any, callback: Callable[[Any], object], argument: Any) -> None:
    with np.errstate(**errors):
        callback(argument)


def _as_scales(given: Any) -> Array:
    scales = as_array("scales", given)
    if scales.ndim != 1 or scales.dtype.kind not in "iuf":
        got = f"shape {scales.shape} and type {scales.dtype}" if scales.ndim else repr(given)
        raise TypeError(f"scales must be a list of real numbers, or None; got {got}")
    if not len(scales):
        raise ValueError("scales is empty; give at least one, or None to have a range picked")
    if len(wrong := np.flatnonzero(~((scales >= 0) & (scales < math.inf)))):
        raise ValueError(
            f"scales must be finite and >= 0; scales[{wrong[0]}] is {scales[wrong[0]]}"
        )
    return scales.astype(np.float64)


def _as_noise(given: Any) -> float:
    noise = as_array("noise", given)
    if noise.ndim or noise.dtype.kind not in "iuf":
        got = f"shape {noise.shape}" if noise.ndim else repr(given)
        raise TypeError(f"noise must be one real number, the norm of the noise in b; got {got}")
    if not 0 < noise < math.inf:
        raise ValueError(f"noise must be a finite number > 0; got {given}")
    return float(noise)


def _rule(name: str | None, noise: float | None, family: Family) -> Rule:
    if noise is not None:
        return Discrepancy(noise)
    if name is None:
        return Rule()
    if name == "discrepancy":
        raise ValueError("rule='discrepancy' needs noise, the norm of the noise in b")
    if name == "lcurve":
        return LCurve(family.options.rtol)
    if name != "holdout" and family.is_quadratic:
        return Gcv(family, cautious=name == "auto")
    if name == "gcv":
        raise ValueError(
            "rule='gcv' needs a quadratic problem, with no bounds, constraints, L1 or "
            "TotalVariation; use rule='holdout'"
        )
    return Holdout(family)


class Search:
    """The points that have been solved so far, by their scale."""

    def __init__(self, family: Family, rule: Rule) -> None:
        self.family, self.rule = family, rule
        self.points: dict[float, Point] = {}
        self.bar: Any = None

    def showing_progress(self, total: int | None, wanted: bool) -> Any:
        if not wanted:
            return contextlib.nullcontext()
        self.bar = new_bar(total=total, unit=" scales")
        return self.bar

    def visit(self, scale: float) -> Point:
        if self.bar is not None:
            self.bar.set_description_str(f"scale {scale:.3g}")
        family = self.family
        result = family.solve(scale)
        measured = self.rule.measure(scale, result) if result.success else None
        residual = math.hypot(*np.atleast_1d(result.residual_norm))
        size = family.regularizer.size(family.as_columns(result.x))
        self.points[scale] = point = Point(scale, result, residual, size, measured)
        if self.bar is not None:
            self.bar.update()
        return point

    def pick_range(self) -> None:
        """Go down from a strong scale until the best is behind, and then up if it lies there."""
        first = math.ceil(DENSITY * math.log10(self.family.strong_scale()))
        floor = self.family.shortest_column_scale()
        fewest, failures = DENSITY * (FEWEST if self.rule.name else WITHOUT_RULE), 0
        below = [10 ** ((first - step) / DENSITY) for step in range(DENSITY * MOST_BELOW + 1)]
        self.family.planned.extend(below[: DENSITY * USUAL])
        for step, scale in enumerate(below):
            point = self.visit(scale)
            failures = failures + 1 if point.measured is None else 0
            if failures == MOST_FAILURES or (step >= fewest and self._is_weak_enough(point, floor)):
                break
        for step in range(1, DENSITY * MOST_ABOVE + 1):
            best = self._scored()[2]
            if best is None or best.scale < max(self.points):
                break
            self.visit(10 ** ((first + step) / DENSITY))

    def _is_weak_enough(self, weakest: Point, floor: float) -> bool:
        points, scores, best = self._scored()
        if not self.rule.name or np.all(weakest.result.status == Status.CONVERGED):
            return True  # its residual is within the tolerance, and says nothing more
        if weakest.scale > floor:
            return False
        if len(points) > (span := DENSITY * PLATEAU):
            for values in np.array([point.residual for point in points]), scores:
                moved = abs(values[-1] - values[0]) > FLAT * abs(values[0])
                if moved and np.ptp(values[-span - 1 :]) <= FLAT * abs(values[-1]):
                    return True
        return best is not None and self.rule.has_passed_best(points, scores)

    def _scored(self) -> tuple[list[Point], Array, Point | None]:
        """The points that did not fail, the strongest first; their scores; and the best."""
        ordered = (self.points[scale] for scale in sorted(self.points, reverse=True))
        points = [point for point in ordered if point.measured is not None]
        scores = self.rule.scores(points) if points else np.zeros(0)
        best = None if np.isnan(scores).all() else points[self.rule.choose(points, scores)]
        return points, scores, best

    def path(self, scales: Array) -> Path:
        scored, scores, best = self._scored()
        score_of = {point.scale: score for point, score in zip(scored, scores, strict=True)}
        points = [self.points[scale] for scale in scales.tolist()]
        unit = self.rule.unit
        candidates = [scale for scale, score in score_of.items() if not math.isnan(score)]
        return Path(
            scales,
            tuple(point.result for point in points),
            np.array([score_of.get(point.scale, math.nan) for point in points]) * unit * unit,
            None if best is None else best.scale,
            None if best is None else best.result,
            self._choice_in_words(best, candidates) + self._failures_in_words(),
            np.array([point.residual for point in points]),
            np.array([point.size for point in points]),
            self.rule.score_name,
        )

    def _choice_in_words(self, best: Point | None, candidates: list[float]) -> str:
        if best is None:
            why = "no scale has a score" if self.rule.name else "there is no rule"
            return f"Nothing was chosen, since {why}."
        text = f"The rule {self.rule.name!r} chose the scale {best.scale:.3g}."
        ends = {"strong": max(candidates), "weak": min(candidates) or None}
        if isinstance(self.rule, Discrepancy):
            if best.residual <= self.rule.noise:
                ends["weak"] = None  # no weaker scale could be chosen
            else:
                text += " No residual is as small as the noise."
        if reached := [side for side, scale in ends.items() if scale == best.scale]:
            side = " and ".join(reached)
            text += f" That is the {side} end of the range, so a better one may lie beyond it."
        return text

    def _failures_in_words(self) -> str:
        failed = [point for point in self.points.values() if point.measured is None]
        if not failed:
            return ""
        first = failed[0]
        why = "A solve for its score failed." if first.result.success else first.result.message
        return f" {len(failed)} of {len(self.points)} scales failed. At {first.scale:.3g}: {why}"
