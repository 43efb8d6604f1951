"""The methods, one to a file, and the table that lists them."""

from .._options import Options
from .ark import Ark
from .base import Method, MethodFactory, RandomStream, Setup
from .cgmn import Cgmn
from .cgnr import Cgnr
from .preconditioned import any_cg
from .rk import Rk
from .sark import Sark

METHODS: dict[str, type[Method]] = {method.name: method for method in (Rk, Ark, Sark, Cgnr, Cgmn)}
BY_PREFERENCE = tuple(sorted(METHODS, key=lambda name: METHODS[name].preference))


def able_to(feature: str) -> tuple[str, ...]:
    return tuple(name for name, method in METHODS.items() if feature in method.honours)


def candidates(options: Options, many_columns: bool) -> tuple[str, ...]:
    """The methods that may run, best first: the one named, or those that honour every option."""
    names = BY_PREFERENCE
    if options.method != "auto":
        if not isinstance(options.method, str) or options.method not in METHODS:
            known = ", ".join(map(repr, [*METHODS, "auto"]))
            raise ValueError(f"method must be one of {known}; got {options.method!r}")
        names = (options.method,)
    demands = options.demands(many_columns).values()
    for demand in demands:
        names = tuple(name for name in names if demand.feature in METHODS[name].honours)
    if not names:
        needs = "; ".join(
            f"{label} needs method {' or '.join(map(repr, able_to(feature)))}"
            for label, feature in demands
            if options.method not in able_to(feature)
        )
        raise ValueError(f"method={options.method!r} cannot honour these options: {needs}")
    return names


__all__ = [
    "BY_PREFERENCE",
    "METHODS",
    "Ark",
    "Cgmn",
    "Cgnr",
    "Method",
    "MethodFactory",
    "RandomStream",
    "Rk",
    "Setup",
    "able_to",
    "any_cg",
    "candidates",
]
