"""The array types used throughout."""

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
    return np.asarray(values.get() if hasattr(values, "__cuda_array_interface__") else values)
