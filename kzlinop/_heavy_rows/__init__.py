"""Heavy rows are so much longer than the others that a norm no longer sees the light ones.

They arise from large weights, and from equalities that a caller enforces by a large factor. Every
function here is for any matrix, and gives the ordinary answer if it has no heavy rows. All are
collective.
"""

from .detection import has_heavy_rows, row_weights
from .rounding import gradient_noise, precise_adjoint, prepare_rank_tolerance, rank_tolerance
from .success import LIGHT_SLACK, LightRows, cut_down, hidden_residual, masked_light_rows, resolves

__all__ = [
    "LIGHT_SLACK",
    "LightRows",
    "cut_down",
    "gradient_noise",
    "has_heavy_rows",
    "hidden_residual",
    "masked_light_rows",
    "precise_adjoint",
    "prepare_rank_tolerance",
    "rank_tolerance",
    "resolves",
    "row_weights",
]
