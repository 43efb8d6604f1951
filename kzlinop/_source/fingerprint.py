"""Checksums that show whether the caller has edited A."""

from __future__ import annotations

import functools
import zlib
from typing import Any

import numpy as np

from .._inputs.products import call, call_if_complex_is_taken, gaussian
from .._typing import Array

# 64-bit words that are summed at once: with their weights and a scratch copy, they fit in cache.
CHUNK_WORDS = 1 << 14
# Below this many bytes a CRC is quicker than NumPy's calls; above, it is several times slower.
CRC_BYTES = 1 << 13
# Folds the high bits into the low ones, as two changes of sign would cancel in a weighted sum.
# It is not 32, which would fold the signs of two float32 entries into each other.
FOLD_BITS = np.uint64(29)
# Probes weigh a column by up to this power of two, or its inverse: a float32 mantissa in all.
PROBE_OCTAVES = 12

_ARRAYS = {"coo": ("data", "row", "col"), "dia": ("data", "offsets")}


def matrix_fingerprint(matrix: Any) -> tuple[object, ...]:
    """Of every stored bit of an array or a SciPy sparse matrix, which may be malformed."""
    if isinstance(matrix, np.ndarray):
        return array_fingerprint(matrix)
    if matrix.format in ("lil", "dok"):
        matrix = matrix.tocsr() if matrix.format == "lil" else matrix.tocoo()
    names = _ARRAYS.get(matrix.format, ("data", "indices", "indptr"))
    return matrix.format, *(array_fingerprint(getattr(matrix, name)) for name in names)


def operator_fingerprint(operator: Any, dtype: np.dtype[Any]) -> tuple[object, ...]:
    """Of four products. Their scales differ, so that large entries hide few small ones."""
    rng, n = np.random.default_rng(0), operator.shape[1]
    prints = []
    for octaves in rng.integers(-PROBE_OCTAVES, PROBE_OCTAVES + 1, (2, n)):
        for scales in (2.0**octaves, 0.5**octaves):
            v = (gaussian(rng, n, dtype) * scales).astype(dtype)
            image = call_if_complex_is_taken(operator, v)
            prints.append(array_fingerprint(call(operator, v.real) if image is None else image))
    return tuple(prints)


def array_fingerprint(array: Array) -> tuple[object, ...]:
    """Reads the array in the order of its memory, with no more than a chunk of it copied."""
    if array.flags.forc:
        checksum = _checksum(array.ravel("K"), 0)
    else:
        checksum = 0
        parts: Any = np.nditer(array, ["external_loop", "buffered"], buffersize=CHUNK_WORDS)
        for part in parts:
            checksum = _checksum(np.ascontiguousarray(part), checksum)
    return array.shape, array.strides, array.dtype, checksum


def _checksum(values: Array, checksum: int) -> int:
    """Continue a checksum over a contiguous vector."""
    raw = values.view(np.uint8)
    if len(raw) >= CRC_BYTES:
        words, raw = raw[: len(raw) // 8 * 8].view(np.uint64), raw[len(raw) // 8 * 8 :]
        weights, scratch = _weights(), np.empty(min(len(words), CHUNK_WORDS), np.uint64)
        for start in range(0, len(words), CHUNK_WORDS):
            chunk = words[start : start + CHUNK_WORDS]
            folded = np.right_shift(chunk, FOLD_BITS, out=scratch[: len(chunk)])
            folded ^= chunk
            checksum = zlib.crc32(folded.dot(weights[: len(chunk)]).tobytes(), checksum)
    return zlib.crc32(raw.data, checksum)


@functools.cache
def _weights() -> Array:
    """Odd, so that a change to any one word changes the sum modulo 2⁶⁴."""
    return np.random.default_rng(0).integers(2**64, size=CHUNK_WORDS, dtype=np.uint64) | np.uint64(
        1
    )
