"""The array types used throughout, and other libraries' arrays as those."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Keys = NDArray[np.uint64]


def to_host(array: Any) -> Floats:
    """A NumPy or CuPy array as NumPy float64."""
    return np.asarray(array if isinstance(array, np.ndarray) else array.get(), dtype=np.float64)


def from_any_library(values: Any) -> np.ndarray:
    """A sequence, or a NumPy, pandas, polars, CuPy or cuDF object, as a NumPy array."""
    if hasattr(values, "to_numpy"):
        return np.asarray(values.to_numpy())
    if hasattr(values, "__cuda_array_interface__"):
        return import_cupy().asarray(values).get()
    return np.asarray(values)


def import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise ImportError(
            "The data are on a GPU, but CuPy is not installed. Move them to host memory, or run "
            "pip install 'gpu-pasr[cuda12]'."
        ) from error
    return cupy


def as_float32(values: Floats) -> NDArray[np.float32]:
    """Round as libraries that work in float32 do, without overflowing."""
    largest = np.finfo(np.float32).max
    return np.clip(values, -largest, largest).astype(np.float32)


def slices(n_items: int, bytes_each: int, room: int) -> list[slice]:
    """Consecutive parts of `n_items` that each fit in `room` bytes, or hold one item."""
    step = max(1, room // bytes_each)
    return [slice(start, min(start + step, n_items)) for start in range(0, n_items, step)]
