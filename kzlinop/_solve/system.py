"""Every public call solves through here."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from .._driver import Driver, Monitor
from .._inputs.products import NoAdjoint
from .._options import Options
from .._result import Result
from .._strategy import Context, carry_out
from .express import solve_at_once
from .follow_up import finish_fits
from .inconsistent import fit_inconsistent, settle_noisy
from .matrix import Matrix
from .posing import pose
from .refit import refit_kept_rows
from .report import make_result
from .selected import report_rejected


class System(Matrix):
    pose = pose

    def solve(self, b: Any, x0: Any, options: Options, monitor: Monitor) -> Result:
        errors: Any = np.geterr() if options.callback else {}
        # Overflow on the way is caught by the true residuals, and must not warn.
        with np.errstate(all="ignore"), contextlib.closing(monitor):
            try:
                return self._solve(b, x0, options, monitor, errors)
            except NoAdjoint:  # from the first product, which a test beforehand would add to
                if not options.method == options.M_kind == "auto":
                    raise
            self.recovers_rows = True
            return self._solve(b, x0, options, monitor, errors)

    def _solve(self, b: Any, x0: Any, options: Options, monitor: Monitor, errors: Any) -> Result:
        cache, setup, names, solutions, shape = self.pose(b, x0, options, monitor.watch)
        driver = Driver(cache.operator.comm, setup.maxiter, solutions, monitor)
        context = Context(cache, setup, names, [solution.problem for solution in solutions])
        monitor.open(cache.operator, solutions, shape, errors)
        if shape.settled:
            driver.record(shape.settled)
        carry_out(context, driver, settle_noisy)
        robust_factor = driver.factor if options.outliers else None
        if options.outliers:
            refit_kept_rows(context, driver)
        elif options.lstsq is True:  # the caller's own, which the context's may not be
            finish_fits(context, driver)
        elif options.lstsq is False:
            fit_inconsistent(context, driver)
        driver.finish()
        for solution in solutions:
            solution.prefer_better_start()
        result = make_result(driver, context, shape)
        if options.outliers:
            report_rejected(result, solutions, cache.operator.shape[0], shape, robust_factor)
        return result

    def solve_at_once(self, b: Any, options: Options, began: float) -> Result | None:
        """For a call that `is_plain`. None means that `solve` must do it."""
        source = self.source
        if source.matrix is None or b.dtype != source.dtype or len(b) != source.shape[0]:
            return None
        with np.errstate(all="ignore"):
            return solve_at_once(self.operator(b.dtype, False, 1), b, options, began)
