from collections.abc import Callable

from .._typing import Array
from .arrays import Batch
from .steps import Estimates, Step

_Combine = Callable[[Array, Array | None], None] | None

class Cgls(Step):
    x: Array
    p: Array
    s: Array
    r: Array
    q: Array
    iterations: int
    adjoints: int
    orthogonality_tolerance: float
    smoothed_aim: float
    def __init__(
        self, batch: Batch, estimates: Estimates, unknowns: int, combine: _Combine
    ) -> None: ...
    def rayleigh_quotients(self, column: int) -> tuple[float, float]: ...
    def extreme_eigenvalues(self, column: int) -> tuple[float, float]: ...
    def smoothed_gradient(self, column: int) -> float: ...

class TwoPassCgls(Cgls):
    def start(self, forward: Step, adjoint: Step) -> None: ...
    def iterate(self) -> Array: ...

class OnePassCgls(Cgls):
    t: Array
    e: Array
    refresh_share: float
    def __init__(
        self, batch: Batch, estimates: Estimates, combine: _Combine, shift: float | Array
    ) -> None: ...
    def reorthogonalize(self, project: Callable[[], dict[int, float]] | None) -> None: ...
    def switch(self, forward: Step, adjoint: Step | None = None) -> None: ...
    def start(self, forward: Step, adjoint: Step) -> None: ...
    def iterate(self) -> Array: ...
