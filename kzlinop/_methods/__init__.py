"""The methods, one to a file, and the table of those that a caller may name."""

from typing import NamedTuple

from .._options import Options
from .ark import Ark
from .base import Findings, Method, RandomStream, Setup, Tracks, Work
from .cgmn import Cgmn
from .cgnr import Cgnr
from .minres import Minres
from .preconditioned_cg import PreconditionedCgls
from .rk import Rk
from .sark import Sark


class Named(NamedTuple):
    """A name stands for a method, and for the forms of it that its options call for."""

    method: type[Method]
    preference: int  # where options leave a choice, the least runs
    honours: frozenset[str] = frozenset()  # the features of `Options.demands` that it offers


_MOMENTUM = frozenset({"lam", "uniform sampling"})
METHODS = {
    "rk": Named(Rk, 4, frozenset({
        "uniform sampling", "other sampling", "relax", "inequalities", "outliers", "bounds",
        "damped bounds", "free columns",
    })),
    "ark": Named(Ark, 2, _MOMENTUM | {
        "free columns", "nonsmooth terms", "bounded penalty", "workers",
    }),
    "sark": Named(Sark, 3, _MOMENTUM | {"cycle"}),
    "cgnr": Named(Cgnr, 0, frozenset({
        "workers", "ranks", "products alone", "any M", "bounds", "bounded minimum",
        "damped bounds", "reorthogonalize", "nonsmooth terms", "bounded penalty",
    })),
    "cgmn": Named(Cgmn, 1, frozenset({"relax", "workers", "ranks"})),
    "minres": Named(Minres, 5, frozenset({"workers", "products alone", "reorthogonalize"})),
}  # fmt: skip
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
    "Findings",
    "Method",
    "Minres",
    "Named",
    "PreconditionedCgls",
    "RandomStream",
    "Rk",
    "Setup",
    "Tracks",
    "Work",
    "able_to",
    "candidates",
]
