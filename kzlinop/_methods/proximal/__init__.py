"""Proximal Kaczmarz: row steps for least squares with penalties, constraints and bounds."""

from .method import NonsmoothKaczmarz, ProximalKaczmarz

__all__ = ["NonsmoothKaczmarz", "ProximalKaczmarz"]
