from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from .._typing import Array

_K = TypeVar("_K", bound=Kernel)

BOUNDS_CHECKS: bool
OPENMP: bool

def after_fork() -> None: ...
def norm(v: Array) -> float: ...

class Ending(IntEnum):
    RUNNING = 0
    EXHAUSTED = 1
    ORTHOGONAL = 2
    DIVERGED = 3

class Matrix:
    arrays: tuple[Array, Array | None, Array | None]
    def __init__(
        self,
        rows: int,
        n: int,
        values: Array,
        columns: Array | None = None,
        starts: Array | None = None,
    ) -> None: ...

class Batch:
    dtype: np.dtype[Any]
    m: int
    n: int
    groups: int
    lanes: int
    parts: int
    threads: int
    def __init__(
        self,
        dtype: np.dtype[Any],
        m: int,
        n: int,
        groups: int = 1,
        lanes: int = 1,
        parts: int = 1,
        threads: int = 1,
    ) -> None: ...
    def zeros(self, length: int) -> Array: ...

class Gauge:
    def __init__(self, batch: Batch) -> None: ...
    def arm(self, column: int, residual: float, optimality: float) -> None: ...
    def disarm(self, column: int) -> None: ...
    def reset(self, column: int, residual: float) -> None: ...
    def read(self, column: int) -> tuple[float, float, int]: ...
    def alarms(self, column: int) -> tuple[float, float]: ...
    def armed(self) -> list[int]: ...
    def ringing(self) -> list[int]: ...
    def drain(self) -> dict[int, float]: ...

class Step:
    def __call__(self) -> None: ...
    def repeat(self, limit: int, gauge: Gauge) -> int: ...

class Call(Step):
    def __init__(self, function: Callable[[], object]) -> None: ...

class Chain(Step):
    def __init__(self, first: Step, second: Step) -> None: ...

class Sampler(Step):
    order: Array
    def __init__(
        self,
        rows: Array,
        bit_generator: np.random.BitGenerator,
        replace: bool,
        tile: int,
        odds: Array | None = None,
    ) -> None: ...

class Kernel(Step):
    batch: Batch
    backward: bool
    def aim(
        self: _K,
        matrix: Matrix,
        order: Array | None,
        cuts: Sequence[int],
        origin: int = -1,
        opens: bool = True,
        closes: bool = True,
    ) -> _K: ...

class Scan(Kernel):
    def __init__(self, batch: Batch, norms: Array | None) -> None: ...
    @property
    def finding(self) -> str: ...

class Product(Kernel):
    def __init__(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> None: ...

class RowSteps(Kernel):
    memory: float
    @property
    def visited(self) -> tuple[float, float]: ...

class Projections(RowSteps):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        gauge: Gauge,
        x: Array,
        relax: float,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> None: ...

class Sweep(RowSteps):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array | None,
        damp: float,
        x: Array,
        relax: float,
        start: Array | None = None,
        record: Array | None = None,
    ) -> None: ...

class Accelerated(RowSteps):
    def follow_paper(self, lam: float) -> None: ...
    def settle(self, lam: float, leverage: float = 1) -> None: ...
    def iterate(self) -> Array: ...
    def restart(self, x: Array) -> None: ...

class Momentum(Accelerated):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        gauge: Gauge,
        rows: int,
        dense: bool,
    ) -> None: ...

class CachedMomentum(Accelerated):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        gauge: Gauge,
        rows: int,
        cycle: int,
    ) -> None: ...

_Combine = Callable[[Array, Array | None], None] | None

class Cgls(Step):
    x: Array
    p: Array
    s: Array
    r: Array
    q: Array
    iterations: int
    adjoints: int
    suspicion: float
    def __init__(self, batch: Batch, gauge: Gauge, unknowns: int, combine: _Combine) -> None: ...
    def quotients(self, column: int) -> tuple[float, float]: ...

class TwoPassCgls(Cgls):
    def start(self, forward: Step, adjoint: Step) -> None: ...
    def iterate(self) -> Array: ...

class OnePassCgls(Cgls):
    t: Array
    e: Array
    def __init__(self, batch: Batch, gauge: Gauge, combine: _Combine, shift: float) -> None: ...
    def start(self, forward: Step, adjoint: Step) -> None: ...
    def iterate(self) -> Array: ...
