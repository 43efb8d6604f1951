"""The referee of verdicts.py. It owes nothing to the library but the names of the statuses."""

from functools import cached_property

import numpy as np
import scipy.optimize
from numpy.linalg import norm
from verdict_cases import Case, lengths, nonnegative_minimum

from kzlinop import Status

# A result may be this many times outside its tolerance, or rounding level, before it is false.
SLACK = 10
# Relative to the largest, and in units of rounding: a singular value below the first is noise,
# and one above the second must be fitted. A solve may take those between either way.
NOISE, SEEN = 4, 100
# `INCONSISTENT` takes a fit that is right to this, however loose rtol is.
PROOF = 1e-6
# The words by which a message says that the rows it kept leave x open.
WARNING = "determine x less"
# And those by which it says that a system with no solution has still got its best x.
IS_MINIMUM = "x is the least-squares solution"


class Referee:
    """Works on the weighted and stacked system, with residuals in extended precision."""

    def __init__(self, case):
        self.case, self.options = case, case.options
        self.eps = case.eps or np.finfo(case.A.dtype).eps
        self.wide = np.promote_types(case.A.dtype, float)
        A, b, n = case.A.astype(self.wide), case.b.astype(self.wide), case.A.shape[1]
        x0 = self.options.get("x0")
        self.x0 = np.zeros(n, self.wide) if x0 is None else x0.astype(self.wide)
        self.centre = self.options.get("prior", self.x0).astype(self.wide)
        # An FFT spreads its rounding error over every entry, whatever the lengths of the columns.
        self.gain = 0.0 if case.operator is None else norm(A, 2)
        if "weights" in self.options:
            roots = np.sqrt(self.options["weights"])
            A, b = roots[:, None] * A, roots * b
        self.left_out = int(round(self.options.get("outliers", 0) * len(b), 6))
        self.rtol = self.options["rtol"]
        trusted = max(len(b) - self.left_out, np.count_nonzero(b == 0) + 1)
        self.tolerance = self.rtol * norm(np.sort(np.abs(b))[:trusted])
        damp = self.options.get("damp", 0)
        self.is_damped = bool(np.any(damp))
        if self.is_damped:
            A, b = np.vstack([A, damp * np.eye(n)]), np.r_[b, damp * self.centre]
        self.A, self.b, self.is_dense = A, b, isinstance(A, np.ndarray)
        self.extended = A.astype(np.promote_types(self.wide, np.longdouble))
        self.lengths = lengths(A) if self.is_dense else np.sqrt((A * A).sum(axis=0))
        self.lengths = np.maximum(self.lengths * (not self.gain), self.gain)
        lower, upper = self.options.get("bounds", (-np.inf, None))
        self.lower, self.upper = lower, np.inf if upper is None else upper
        self.is_bounded = "bounds" in self.options
        self.selects = "outliers" in self.options or "inequalities" in self.options

    def residual(self, x):
        return (self.b - self.extended @ x).astype(self.wide)

    def counted(self, x):
        """The norm in the test of the residual."""
        r = self.residual(x)
        if "inequalities" in self.options:
            r[self.options["inequalities"] & (r > 0)] = 0
        if self.left_out:
            distances = np.abs(r) / np.maximum(norm(self.A, axis=1), 1e-200)
            r = r[np.argsort(distances)[: -self.left_out]]
        return norm(r)

    def level(self, x):
        """The rounding error in the residual of x."""
        b = self.b if self.case.corrupted is None else self.b[~self.case.corrupted]
        sizes = np.abs(x) + np.maximum(np.abs(self.x0), np.abs(self.centre))
        return self.eps * (norm(abs(self.A) @ sizes) + self.gain * norm(sizes) + norm(b))

    def rounding(self, x):
        """The allowance for x, which it cannot widen by being larger than the references."""
        return min(self.level(x), max(map(self.level, self.references), default=0))

    @cached_property
    def svd(self):
        return np.linalg.svd(self.A / self.lengths, full_matrices=False)

    @cached_property
    def references(self):
        """Minima: one that is known, or LAPACK's on unit columns and then the nearest to x0."""
        if self.case.minimum is not None or self.selects:
            return [] if self.case.minimum is None else [self.case.minimum]
        U, values, Vh = self.svd
        real = values > NOISE * self.eps * values[0]
        coefficients = U[:, real].conj().T @ self.residual(self.x0) / values[real]
        step = Vh[real].conj().T @ coefficients / self.lengths
        if real.sum() == len(step):
            return [self.x0 + step]
        Q = np.linalg.qr(self.lengths[:, None] * Vh[real].conj().T)[0]
        return [self.x0 + step, self.x0 + Q @ (Q.conj().T @ step)]

    def fault(self, result):
        """What is false about the verdict, or None."""
        x = result.x.astype(self.wide)
        if not np.isfinite(x).all():
            return "x is not finite"
        if self.is_bounded:
            lower, upper = (np.asarray(v, self.case.A.dtype) for v in (self.lower, self.upper))
            if ((x < lower) | (x > upper)).any():
                return "x is outside the bounds"
        if fault := self.descent_fault(x, result):
            return fault
        if result.status is Status.INCONSISTENT:
            if self.has_solution():
                return "called inconsistent"
            if IS_MINIMUM not in result.message:
                return None
            return self.minimum_fault(x) or self.nearest_fault(x)
        if self.case.noise is not None:
            return self.refit_fault(x, result) if result.success else None
        if result.status is Status.CONVERGED:
            fault = self.residual_fault(x)
        elif result.status is Status.LEAST_SQUARES:
            fault = self.minimum_fault(x)
        else:
            return None
        if self.case.corrupted is not None:
            return fault or self.outliers_fault(x, result)
        return fault or self.light_rows_fault(x) or self.nearest_fault(x)

    def descent_fault(self, x, result):
        """No x may be worse than the start. With outliers, the rows that count differ from one x
        to the next, so a success is exempt."""
        start = np.clip(self.x0.real, self.lower, self.upper) if self.is_bounded else self.x0
        before, after = self.counted(start), self.counted(x)
        if self.case.noise is not None:
            before, after = (norm(self.residual(v)[~result.rejected]) for v in (start, x))
        if self.left_out and result.status in (Status.CONVERGED, Status.LEAST_SQUARES):
            return None
        if after <= before + SLACK * (self.level(start) + self.rounding(x)):
            return None
        return f"the residual rose from {before:.9g} to {after:.9g}"

    def has_solution(self):
        rounded = (x.astype(self.case.A.dtype) for x in self.references)
        return any(self.counted(x) <= self.tolerance for x in rounded)

    def residual_fault(self, x):
        excess = self.counted(x) - self.tolerance
        # No sum in double precision can do better than its own rounding error, and an operator
        # is taken at its word.
        share = 1 if self.case.form == "opaque" else np.finfo(float).eps / self.eps
        if excess > 0 and excess > share * self.rounding(x):
            return f"residual {excess:.3g} above a tolerance of {self.tolerance:.3g}"
        return None

    def minimum_fault(self, x):
        return self.fit_fault(x) if self.case.minimum is None else self.excess_fault(x)

    def fit_fault(self, x):
        U, values, _ = self.svd
        r, seen = self.residual(x), values > SEEN * self.eps * values[0]
        if not seen.any():
            return None
        # The second term is what a rounding error in each entry of A does to the fit.
        rounding = self.rounding(x) + self.eps * values[0] / values[seen][-1] * norm(r)
        return beyond("fit", norm(U[:, seen].conj().T @ r), max(self.rtol * norm(r), rounding))

    def excess_fault(self, x):
        """By `‖r‖² − ‖r*‖²`. A reference that is not quite the minimum accuses no one falsely."""
        best = self.case.minimum
        least, change = self.residual(best), (self.extended @ (best - x)).astype(self.wide)
        excess = norm(change) ** 2 + 2 * np.vdot(least, change).real
        moved = self.eps * norm(abs(self.A) @ np.abs(best - x))
        rounding = self.rounding(x) + np.sqrt(norm(least) * min(moved, self.level(best)))
        return beyond("fit", np.sqrt(max(excess, 0)), max(self.rtol * norm(least), rounding))

    def light_rows_fault(self, x):
        """`auto` goes on until the rows that heavy ones hide are solved too, given the time."""
        light, best = self.case.light, self.case.minimum
        if light is None or self.options["method"] != "auto" or "maxiter" in self.options:
            return None
        allowed = SLACK * max(self.rtol, self.eps) * norm(light * self.b)
        return beyond("light rows", norm(light * (self.A @ (x - best))), allowed)

    def nearest_fault(self, x):
        options = self.options
        if options.get("M") == "columns" or self.is_damped or self.is_bounded:
            return None
        if "inequalities" in options or not self.b.any():
            return None
        best, step = self.references[-1], x - self.x0
        size = norm(best) + norm(self.x0)
        if not self.is_dense:
            null = self.case.null
            return None if null is None else beyond("nearest x", norm(null.T @ step), 1e-7 * size)
        unit = self.A / self.lengths
        scalings = self.svd[1], np.linalg.svd(unit / lengths(unit, 1)[:, None], compute_uv=False)
        rank = max(np.count_nonzero(v > NOISE * self.eps * v[0]) for v in scalings)
        if rank in (0, len(x)):
            return None
        _, values, Vh = np.linalg.svd(self.A)
        if (least := values[rank - 1]) <= self.eps * values[0]:
            return None
        # Wedin's bound on what a rounding error in A does to the nearest solution. The normal
        # equations square the condition number, which is excused as far as the tolerance.
        kappa = values[0] / least
        share = max(self.eps * kappa, min(self.eps * kappa**2, self.rtol))
        rounding = share * size + self.eps * kappa * self.counted(best) / least
        # An x within rtol of the nearest is never false.
        allowed = max(SLACK * rounding, self.rtol * size / SLACK)
        return beyond("nearest x", norm(Vh[rank:] @ step), allowed)

    def outliers_fault(self, x, result):
        """Good rows that agree with a wrong x leave it open, and the message must say so."""
        corrupted, kept = self.case.corrupted, ~result.rejected
        if result.rejected.sum() > self.left_out:
            return "too many rows rejected"
        if WARNING in result.message:
            needless = self.options["method"] == "auto" and self.case.in_reach
            return "a warning on clean data" if needless and not corrupted.any() else None
        unit = self.A / self.lengths
        if np.linalg.matrix_rank(unit[kept], 1e-10) < np.linalg.matrix_rank(unit, 1e-5):
            return "the kept rows leave x open"
        if self.hides(kept & corrupted):
            return None
        return self.recovery_fault(x) or self.nearest_fault(x)

    def refit_fault(self, x, result):
        """With `lstsq=True`, x is the fit of the kept rows, and none of those is grossly wrong."""
        case, kept = self.case, ~result.rejected
        if result.rejected.sum() > self.left_out:
            return "too many rows rejected"
        options = {name: value for name, value in self.options.items() if name != "outliers"}
        A, b, minimum = case.A[kept], case.b[kept], None
        if self.is_bounded:
            unit, shifted = self.A[kept] / lengths(A), self.b[kept] - self.A[kept] @ self.lower
            minimum = self.lower + nonnegative_minimum(unit, shifted, self.eps) / lengths(A)
        referee = Referee(Case(A, b, case.form, case.large, options, minimum))
        if result.status is Status.CONVERGED:
            fault = referee.residual_fault(x)
        else:
            fault = referee.minimum_fault(x)
        wrong = kept & case.corrupted
        if fault or "Warning" in result.message or not wrong.any():
            return fault
        if self.hides(wrong, case.noise * np.sqrt(len(b))) or not all(self.l1_fits_recover):
            return None
        return "a wrong row is kept"

    def recovery_fault(self, x):
        error = norm(self.A @ (x - self.case.minimum))
        return beyond("fit of all rows", error, SLACK * max(self.tolerance, self.rounding(x)))

    def has_failed(self, result):
        """On a solvable system. A wrong x with a warning is truthful, but a failure too, unless
        the two L1 fits differ, as they can where few rows see some direction."""
        x = result.x.astype(self.wide)
        if result.status is Status.INCONSISTENT:
            return IS_MINIMUM not in result.message
        if not result.success or self.case.noise is not None:
            return not result.success
        if WARNING in result.message:
            return all(self.l1_fits_recover) and bool(self.recovery_fault(x))
        return self.options["lstsq"] is True and self.has_stopped_short(x)

    def has_stopped_short(self, x):
        """With `lstsq=True`, a residual within `rtol * |b|` does not end the solve."""
        small = self.counted(x) <= SLACK * (self.rtol * self.tolerance + self.rounding(x))
        return not small and self.fit_is_in_reach() and bool(self.minimum_fault(x))

    def hides(self, wrong, noise=0.0):
        """Whether one of these rows is the only one that sees some direction, or nearly right."""
        U, values, _ = self.svd
        leverages = norm(U[:, values > SEEN * self.eps], axis=1) ** 2
        errors = np.abs(self.residual(self.case.minimum))
        allowed = SLACK * self.tolerance + noise + SEEN * self.eps * errors
        return (wrong & ((1 - leverages) * errors <= allowed)).any()

    def is_solvable(self):
        """As verdicts.py defines it."""
        if not (self.case.in_reach and self.references):
            return False
        x = self.references[0].astype(self.case.A.dtype)
        level = max(map(self.level, self.references))
        if SLACK * (self.counted(x) + level) <= self.tolerance:
            return self.case.corrupted is None or any(self.l1_fits_recover)
        if self.case.noise:
            return SLACK * level <= self.rtol * self.case.noise and all(self.l1_fits_recover)
        return not self.selects and self.fit_is_in_reach()

    def fit_is_in_reach(self):
        x = self.references[0].astype(self.case.A.dtype)
        level = max(map(self.level, self.references))
        r = self.residual(x)
        gradient = self.A.conj().T @ r / self.lengths
        if self.is_bounded:
            gradient[np.where(gradient < 0, x <= self.lower, x >= self.upper)] = 0
        proves = self.options["lstsq"] is False and not self.is_damped
        return SLACK * (norm(gradient) + level) <= min(self.rtol, PROOF if proves else 1) * norm(r)

    @cached_property
    def l1_fits_recover(self):
        """On the rows as they are, or on unit rows."""
        return self.l1_recovers(1), self.l1_recovers(lengths(self.A / self.lengths, 1)[:, None])

    def l1_recovers(self, row_lengths):
        """Whether the errors in b are their own least-absolute-deviations residual."""
        errors = np.where(self.case.corrupted, self.residual(self.case.minimum), 0)
        if not errors.any():
            return True
        # They are if the good rows can balance their pull with room to spare (Fuchs).
        rows = (self.svd[0][:, self.svd[1] > SEEN * self.eps] / row_lengths).conj().T
        wrong = errors != 0
        pull, good = rows[:, wrong] @ (errors[wrong] / np.abs(errors[wrong])), rows[:, ~wrong]
        limit = 0.9
        if self.wide.kind == "c":
            good = np.block([[good.real, -good.imag], [good.imag, good.real]])
            pull, limit = np.r_[pull.real, pull.imag], limit / np.sqrt(2)
        costs = np.zeros(good.shape[1])
        return scipy.optimize.linprog(costs, A_eq=good, b_eq=pull, bounds=(-limit, limit)).success


def beyond(what, error, allowed):
    if error <= SLACK * allowed:
        return None
    return f"{what} off by {error:.3g}, where {allowed:.3g} is allowed"
