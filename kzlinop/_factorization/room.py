"""Making sure of memory for the BLAS, which cannot say that it has none.

NumPy and SciPy each bring a copy of OpenBLAS. Each maps a buffer on its first use, and keeps it.
If that fails, it retries for ever or ends the process. So the buffers are taken on import, if
there is plenty of room: they cost address space, but no memory until they are used.
"""

import contextlib
import mmap
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy
from scipy.linalg.lapack import dpotrf

from .._typing import Array

MB = 2**20
# The buffer of the OpenBLAS in the wheels, and of one that is built with its defaults.
WHEEL_BUFFER, DEFAULT_BUFFER = 32 * MB, 128 * MB
# A threaded call also takes a few megabytes of heap and stack, and dies without them.
SPARE = 8 * MB
# Matrices below this size get no threads.
UNTHREADED = MB / 32
# The import leaves at least this much, since a solve may never need the buffers.
PLENTY = 64 * MB

# For each library that may have no buffer yet, a Cholesky factorization. It takes one at any size.
_pending: dict[ModuleType, Callable[..., object]] = {np: np.linalg.cholesky, scipy: dpotrf}


def require_room(size: float = 0.0) -> None:
    """Raise MemoryError unless the BLAS can work on `size` more bytes."""
    if waiting := list(_pending.items()):
        _probe(size + SPARE + sum(_buffer_size(library) for library, _ in waiting))
        for library, cholesky in waiting:
            cholesky(np.ones((1, 1)))
            _pending.pop(library, None)
    elif size > UNTHREADED:
        _probe(size + SPARE)


def matmul(matrix: Any, vectors: Array) -> Any:
    """`matrix @ vectors`, by a plain loop if the BLAS has no buffer and there is little room."""
    if np in _pending and isinstance(matrix, np.ndarray):
        try:
            require_room(PLENTY)
        except MemoryError:
            return np.einsum("ij,j...->i...", matrix, vectors)
    return matrix @ vectors


def _buffer_size(library: ModuleType) -> int:
    # NumPy 1.25 has no such record.
    blas = getattr(library.__config__, "CONFIG", {}).get("Build Dependencies", {}).get("blas", {})
    return WHEEL_BUFFER if blas.get("name") == "scipy-openblas" else DEFAULT_BUFFER


def _probe(size: float) -> None:
    try:
        mmap.mmap(-1, int(size), access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        raise MemoryError(f"out of memory: {size / 1e6:.0f} MB more are needed") from None


with contextlib.suppress(MemoryError):
    require_room(PLENTY)
