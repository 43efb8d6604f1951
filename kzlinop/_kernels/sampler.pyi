import numpy as np

from .._typing import Array
from .steps import Step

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
