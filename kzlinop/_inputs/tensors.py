"""PyTorch's tensors and JAX's sparse arrays, read without importing either library."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse


def from_tensor(name: str, value: Any) -> Any:
    """A NumPy array, or a SciPy matrix for what is sparse and 2-D. Other values are unchanged."""
    for kind in type(value).__mro__:
        if (kind.__module__, kind.__name__) == ("torch", "Tensor"):
            return _from_torch(name, value)
        if kind.__module__.startswith("jax.experimental.sparse"):
            return _from_jax(name, value)
    return value


def _from_torch(name: str, tensor: Any) -> Any:
    if tensor.requires_grad:
        raise ValueError(
            f"{name} requires a gradient, and none flows through a solve; pass {name}.detach()"
        )
    if tensor.device.type != "cpu":
        raise ValueError(f"{name} is on the device {tensor.device}; pass {name}.cpu()")
    if "sparse" not in str(tensor.layout) or tensor.ndim != 2 or tensor.dense_dim():
        return _values(name, tensor.to_dense())
    entries = tensor.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return _matrix(_values(name, entries.values()), places, tuple(tensor.shape))


def _values(name: str, tensor: Any) -> Any:
    try:
        return tensor.resolve_conj().resolve_neg().numpy()
    except TypeError as error:
        raise TypeError(f"{name} has type {tensor.dtype}; pass {name}.float()") from error


def _from_jax(name: str, array: Any) -> Any:
    if array.ndim != 2:
        return np.asarray(array.todense())
    if hasattr(array, "to_bcoo"):
        array = array.to_bcoo()
    if hasattr(array, "update_layout"):
        array = array.update_layout(n_batch=0, n_dense=0)
        rows, columns = np.asarray(array.indices).T
    elif hasattr(array, "indptr"):
        offsets = np.asarray(array.indptr)
        lines = np.searchsorted(offsets, np.arange(len(array.data)), "right") - 1
        places = lines, np.asarray(array.indices)
        rows, columns = places[::-1] if type(array).__name__ == "CSC" else places
    else:
        rows, columns = np.asarray(array.row), np.asarray(array.col)
    values, (m, n) = np.asarray(array.data), array.shape
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} has type {values.dtype}; convert it to float32")
    # JAX pads with entries that lie outside the matrix, and counts negative indices from the end.
    inside = (-m <= rows) & (rows < m) & (-n <= columns) & (columns < n)
    return _matrix(values[inside], (rows[inside] % m, columns[inside] % n), (m, n))


def _matrix(values: Any, places: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    half = values.dtype == np.float16  # which SciPy's matrices cannot hold
    return scipy.sparse.coo_array((values.astype(np.float32) if half else values, places), shape)
