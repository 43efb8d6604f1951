"""What all terms have in common."""

from __future__ import annotations

from typing import Protocol


class Term(Protocol):
    @property
    def needs(self) -> tuple[str, ...]:
        """The features that a method must support. There are none if the term has been turned into
        further rows of A, since the method then sees an ordinary least-squares problem."""
