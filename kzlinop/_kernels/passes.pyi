from .._typing import Array
from .arrays import Batch
from .kernel import Kernel
from .steps import Estimates

class Scan(Kernel):
    def __init__(self, batch: Batch, norms: Array | None) -> None: ...
    @property
    def finding(self) -> str: ...

class ColumnSquares(Kernel):
    def __init__(self, batch: Batch, out: Array, largest: bool = False) -> None: ...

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
    def follow_gap(self, gap_unit: float, gain: float) -> None: ...
    @property
    def visited(self) -> tuple[float, float]: ...

class Projections(RowSteps):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        x: Array,
        relax: float,
        lower: Array | None = None,
        upper: Array | None = None,
        *,
        coupling: Array | None = None,
    ) -> None: ...

class SelectedProjections(RowSteps):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        x: Array,
        relax: float,
        lower: Array | None = None,
        upper: Array | None = None,
        *,
        sample: int,
        reach: Array,
        squared_distances: Array | None,
        one_sided: Array | None,
        one_sided_relax: float,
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
        estimates: Estimates,
        rows: int,
        dense: bool,
        *,
        coupling: Array | None = None,
        importance: Array | None = None,
    ) -> None: ...

class BlockMomentum(Projections):
    x: Array
    anchor: Array
    def __init__(
        self,
        batch: Batch,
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
    def restart(self, x: Array) -> None: ...

class CachedMomentum(Accelerated):
    def __init__(
        self,
        batch: Batch,
        weights: Array,
        rhs: Array,
        damp: float,
        estimates: Estimates,
        rows: int,
        cycle: int,
    ) -> None: ...
