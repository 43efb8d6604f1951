from .._typing import Array

class Point:
    def __init__(
        self, w: Array, centre: Array, lower: Array | None, upper: Array | None
    ) -> None: ...
    def move_centre(self, share: float, pull: float) -> float: ...

class TermSweep:
    unit: float
    def run(self, most: int, worthwhile: float) -> tuple[float, int]: ...

class RowSweep(TermSweep):
    def __init__(
        self,
        point: Point,
        values: Array,
        columns: Array,
        starts: Array,
        order: Array,
        caps: Array,
        lower: Array,
        upper: Array,
        u: Array,
    ) -> None: ...

class ShrinkSweep(TermSweep):
    def __init__(self, point: Point, caps: Array, u: Array) -> None: ...

class GradientSweep(TermSweep):
    step: float
    def __init__(self, point: Point, shape: Array, isotropic: bool, u: Array) -> None: ...
