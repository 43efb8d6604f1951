"""The compiled kernels: one source, built for several instruction sets.

Each build is a module with the same names. Other modules reach them through the
`kernels` attribute of their rows, so one solve never mixes builds.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

try:
    from . import cpu
except ImportError as error:
    raise ImportError(
        "kzlinop's compiled kernels are missing. If you are in its source folder, Python "
        "found that in place of the installed package: change to another folder, or run "
        "`pytest` rather than `python -m pytest`. Otherwise install it with `pip install .`."
    ) from error

BUILDS = [name for name in cpu.supported() if find_spec(f"{__name__}.{name}")]


@cache
def load(build: str) -> Any:
    module = import_module(f"{__name__}.{build}")
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=module.after_fork)
    return module


active = load(BUILDS[-1])


@contextmanager
def using(build: str) -> Iterator[None]:
    """Make new solves use another of `BUILDS`. For tests and benchmarks."""
    global active
    if build not in BUILDS:
        raise ValueError(f"build must be one of {BUILDS} on this CPU; got {build!r}")
    previous, active = active, load(build)
    try:
        yield
    finally:
        active = previous
