"""Watch a solve through a callback, and stop it early."""

from __future__ import annotations

from typing import Any

import numpy as np
import problems

import kzlinop

A = problems.power_law(500, 500, 0.75)
b = problems.right_side(A)

# As in SciPy, a callback gets the iterate.
iterates: list[Any] = []
x, info = kzlinop.ark(A, b, 1e-8, iterates.append, rng=0)
print(f"info {info} after {len(iterates)} passes; residual {np.linalg.norm(b - A @ x):.1e}\n")


class StopWhenSettled:
    """Reports now and then, and ends the solve once a pass hardly moves x."""

    previous: Any = 0

    def __call__(self, state: kzlinop.State) -> None:
        if state.iteration % 10 == 0:
            # The residual costs a product with A, but only where it is read.
            print(
                f"pass {state.iteration:3}  residual {state.residual_norm:.1e}  lam {state.lam:.1e}"
            )
        if np.linalg.norm(state.x - self.previous) < 1e-4 * np.linalg.norm(state.x):
            raise StopIteration
        self.previous = state.x


result = kzlinop.solve(
    A, b, method="ark", rtol=1e-8, callback=StopWhenSettled(), callback_type="state", rng=0
)
print(result, result.message, sep="\n")

# Go on from there, with a record of every iteration.
result = kzlinop.solve(A, b, x0=result.x, rtol=1e-8, history=True, rng=0)
assert result.history is not None
print(f"\n{result}\n{result.history.passes[-1]:.0f} more passes over A")
