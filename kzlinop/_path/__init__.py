"""One problem at many strengths of its regularization, and the choice among them.

`family` solves it at one scale after another, each from the start that `starts` makes, by
`subspace` or `shifts`. `rules` scores the solutions, and `search` picks the scales and makes the
`Path`.
"""

from .result import Path
from .search import follow_path

__all__ = ["Path", "follow_path"]
