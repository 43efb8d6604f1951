"""Solves random problems with penalties and constraints, and has Clarabel judge the verdicts.

    python tests/penalized_verdicts.py 10000 [first seed] [--setting SETTING]

prints each false verdict and each failure, and then the counts. A seed alone repeats its problem.
terms/test_random_problems.py runs a few hundred.

A success is false if x breaks a bound, violates a constraint by more than `rtol` of that row's
terms, or has an objective that differs from Clarabel's by more than `rtol` of itself. Rounding in x
is allowed for, in Clarabel's too. An x that is feasible but for rounding may beat Clarabel's.
`INCONSISTENT` is false unless the problem was drawn with a contradiction.
"""

import argparse
import collections
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
from penalized_cases import draw, minimum
from scipy.sparse.linalg import LinearOperator

from kzlinop import Status, solve

# How a problem is solved, and how often that is drawn.
SETTINGS = {
    "dense": 5, "sparse": 3, "tight": 2, "loose": 1, "warm": 2, "single": 2, "operator": 1,
    "M=None": 1,
}  # fmt: skip


class Trial(NamedTuple):
    seed: int
    description: str
    setting: str
    status: Status | None
    fault: str | None  # what is false about the verdict
    failed: bool
    refereed: bool  # whether the truth is known

    def __str__(self):
        verdict = f"FALSE {self.status}, {self.fault}" if self.fault else f"failed, {self.status}"
        return f"seed {self.seed}, {self.setting}: {verdict} ({self.description})"


def arguments_for(case, setting, rng):
    """In single precision the case is changed to hold the rounded numbers."""
    options = {"rtol": {"tight": 1e-8, "loose": 1e-2, "single": 1e-4}.get(setting, 1e-5)}
    A, b = case.A, case.b
    if setting == "single":
        A, b = A.astype(np.float32), b.astype(np.float32)
        case.A, case.b = A.astype(float), b.astype(float)
        if case.bounds is not None:  # rounded outwards, so that the feasible point stays inside
            sides = zip(case.bounds, np.float32([-np.inf, np.inf]), strict=True)
            case.bounds = tuple(np.nextafter(np.float32(s), end).astype(float) for s, end in sides)
    elif setting == "sparse":
        A = scipy.sparse.csr_array(A)
    elif setting == "operator":
        A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    elif setting == "warm":
        options["x0"] = case.units * rng.standard_normal(A.shape[1]) * 10 ** rng.uniform(-1, 2)
    elif setting == "M=None":
        options["M"] = None
    elif setting not in SETTINGS:
        options["method"] = setting
    return A, b, options | case.options()


def fault_of(case, result, rtol, reference):
    if result.status is Status.INCONSISTENT:
        return "it is feasible" if case.feasible else None
    if not result.success:
        return None
    x, eps = result.x.astype(float), np.finfo(result.x.dtype).eps
    if not case.feasible:
        return "it is infeasible" if case.violation(x) > rtol else None
    if case.bounds is not None and not np.array_equal(x, np.clip(x, *case.bounds)):
        return "x breaks a bound"
    if (violation := case.violation(x)) > rtol:
        return f"a constraint is violated by {violation:.1e}"
    M, side = case.quadratic()
    found, size = case.objective(x), np.linalg.norm(side)
    level = 16 * eps * (np.linalg.norm(abs(M) @ abs(x)) + size)
    rounding = level**2 + 8 * eps * sum(np.linalg.norm(abs(G) @ abs(x)) for G in case.norms())
    if abs(result.objective - found) > 1e-6 * found + rounding + level * np.sqrt(2 * found):
        return f"its objective is {found:.8e}, and not {result.objective:.8e}"
    if result.status is Status.CONVERGED:
        is_small = found <= (1.001 * rtol * size) ** 2 / 2 + rounding
        return None if is_small else "the residual is too large"
    if reference is None:
        return None
    least, allowed = case.objective(reference[0]), rtol * found + rounding
    # Clarabel's own x may be slightly infeasible, or short of the minimum.
    doubt = 1e-9 * found + 1e-8 * np.sqrt(found) * size * (case.C is not None) / 100
    attainable = max(least, case.objective(reference[0].astype(result.x.dtype)))
    if found > attainable + allowed + doubt:
        return f"its objective is too high by a relative {found / least - 1:.1e}"
    if violation > 1e-12 and reference[1] and found < least - allowed - 1e-9 * case.size**2:
        return f"its objective is too low by a relative {1 - found / least:.1e}"
    return None


def judge(seed, setting=None):
    case, rng = draw(seed), np.random.default_rng([seed, 1])
    shares = np.array(list(SETTINGS.values()))
    setting = setting or str(rng.choice(list(SETTINGS), p=shares / shares.sum()))
    A, b, options = arguments_for(case, setting, rng)
    reference = minimum(case) if case.feasible else None
    description = ", ".join([case.kind, str(case.A.shape), *case.traits])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = solve(A, b, rng=0, **options)
    except Exception as error:  # one crash must not end a long run
        return Trial(seed, description, setting, None, repr(error), True, True)
    failed = not result.success if case.feasible else result.status is not Status.INCONSISTENT
    fault = fault_of(case, result, options["rtol"], reference)
    refereed = reference is not None or not case.feasible
    return Trial(seed, description, setting, result.status, fault, failed, refereed)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("count", type=int)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--setting", help=f"a method's name, or one of {', '.join(SETTINGS)}")
    arguments = parser.parse_args()
    counts = collections.defaultdict(collections.Counter)
    for seed in range(arguments.first, arguments.first + arguments.count):
        trial = judge(seed, arguments.setting)
        for name in (trial.setting, "all"):
            counts[name].update(
                problems=1, false=bool(trial.fault), failed=trial.failed,
                unrefereed=not trial.refereed,
            )  # fmt: skip
        if trial.fault or trial.failed:
            print(trial, flush=True)
    for name, count in sorted(counts.items()):
        print(f"{name:>10}:", ", ".join(f"{number:,} {what}" for what, number in count.items()))


if __name__ == "__main__":
    main()
