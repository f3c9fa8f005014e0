"""Checks of arguments that several entry points share."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.warnings import warn

MAX_COUNT = 2**31 - 1
_FEWEST_ROWS = 10


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, minimum: int, *, alternatives: str = "") -> int:
    """Return `value` as an int; `alternatives` names other forms, such as "'auto' or "."""
    if not is_integer(value) or not minimum <= value <= MAX_COUNT:
        raise ValueError(
            f"{name} must be {alternatives}an integer from {minimum} to {MAX_COUNT:,}; "
            f"got {value!r}."
        )
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_level(level: Any) -> float:
    """Return one confidence level as a float."""
    if not is_real(level) or not 0 < level < 1:
        hint = (
            f" For {level:g}%, pass {level / 100:g}." if is_real(level) and 1 < level < 100 else ""
        )
        raise ValueError(
            f"confidence_level must be one number between 0 and 1; got {level!r}.{hint}"
        )
    if level < 0.25:
        warn(
            f"confidence_level={level:g} asks for intervals that cover {level:.0%} of the time. "
            f"If that was meant as the error rate, pass {1 - level:g}."
        )
    return float(level)


def check_levels(levels: Any) -> list[float]:
    """Return one confidence level, or a sequence of them, as a list."""
    if np.ndim(levels) != 1 or len(levels) == 0:
        return [check_level(levels)]
    return [check_level(level) for level in levels]


def check_sample_weight(sample_weight: Any, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    weights = np.array(from_any_library(sample_weight), dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}.")
    if not np.isfinite(weights.sum()) or (weights < 0).any():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero; at least one must be positive.")
    return weights


def check_training_shape(shape: tuple[int, ...]) -> None:
    n_rows, n_features = shape
    if n_rows < _FEWEST_ROWS:
        raise ValueError(
            f"X has {n_rows} sample{'s' * (n_rows != 1)}, but at least {_FEWEST_ROWS} rows are "
            "needed to estimate the outcome's noise."
        )
    if n_rows > _kernels.MAX_ROWS or n_features > _kernels.MAX_FEATURES:
        raise ValueError(
            f"X has shape {shape}, but at most {_kernels.MAX_ROWS:,} rows and "
            f"{_kernels.MAX_FEATURES:,} columns are supported. Use a sample of it."
        )
