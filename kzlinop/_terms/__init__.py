"""The terms that a problem may have besides its data: regularizers and constraints.

Each term names the feature that a method must list in `supports` in order to be run on it.
"""

from .base import Term
from .box import Box
from .damping import Damping
from .nonsmooth import Nonsmooth
from .selection import Selection

__all__ = ["Box", "Damping", "Nonsmooth", "Selection", "Term"]
