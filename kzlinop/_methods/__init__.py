"""The methods, one to a file."""

from .ark import Ark
from .base import Learnt, Method, MethodFactory, Setup, Start
from .cgmn import Cgmn
from .cgnr import Cgnr, ScaledCgnr
from .rk import Rk
from .sark import Sark

BY_NAME: dict[str, MethodFactory] = {"rk": Rk, "ark": Ark, "sark": Sark, "cgnr": Cgnr, "cgmn": Cgmn}

__all__ = ["BY_NAME", "Learnt", "Method", "MethodFactory", "ScaledCgnr", "Setup", "Start"]
