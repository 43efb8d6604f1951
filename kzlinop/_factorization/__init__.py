"""Sparse factorizations that know their price before they pay it."""

from .gram import dense_gram

__all__ = ["dense_gram"]
