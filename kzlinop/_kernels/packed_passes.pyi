from .._typing import Array
from .packed import PackedRows
from .steps import Estimates
from .team import Team

class PackedSteps(Team):
    rows: PackedRows
    memory: float
    def aim(self, order: Array) -> PackedSteps: ...
    def follow_gap(self, gap_unit: float, gain: float) -> None: ...
    @property
    def visited(self) -> tuple[float, float]: ...

class PackedProjections(PackedSteps):
    damp: float
    def __init__(
        self,
        rows: PackedRows,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        x: Array,
        lower: Array | None = None,
        upper: Array | None = None,
        *,
        coupling: Array | None = None,
    ) -> None: ...
    def set_bounds(self, lower: Array, upper: Array) -> None: ...

class PackedBlockMomentum(PackedSteps):
    def __init__(
        self,
        packed: PackedRows,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        rows: int,
        block: int,
        *,
        coupling: Array | None = None,
    ) -> None: ...
    def settle(self, lam: float, leverage: float = 1) -> None: ...
    def iterate(self) -> Array: ...
    def image(self) -> Array: ...
    def restart(self, x: Array, anchor: Array | None = None) -> None: ...
    def shift(self, change: Array) -> None: ...

class PackedMomentum(PackedSteps):
    def __init__(
        self,
        packed: PackedRows,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        rows: int,
        *,
        importance: Array,
        coupling: Array | None = None,
    ) -> None: ...
    def settle(self, lam: float, leverage: float = 1) -> None: ...
    def iterate(self) -> Array: ...
    def image(self) -> Array: ...
    def restart(self, x: Array) -> None: ...
    def shift(self, change: Array) -> None: ...
