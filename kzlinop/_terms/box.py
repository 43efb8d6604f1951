"""Bounds on the unknowns."""

from __future__ import annotations

from typing import NamedTuple

from .._typing import Array


class Box(NamedTuple):
    """The constraint `lower <= x <= upper`. Either side may hold infinities."""

    lower: Array
    upper: Array

    @property
    def needs(self) -> tuple[str, ...]:
        return ("bounds",)
