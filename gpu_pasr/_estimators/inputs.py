"""Arguments that the survival and causal forests read in the same way."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import is_real
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.task import read_column, read_numbers
from gpu_pasr.backends.base import UnsupportedForestError

_VALUES_SHOWN = 5


def native_design(forest: Any, kind: str) -> ForestDesign:
    """Return `forest`, unless it is a library's. `kind` is a word such as "survival"."""
    if not isinstance(forest, ForestDesign):
        raise UnsupportedForestError(
            f"Only the native backend grows {kind} forests, so forest must be a ForestDesign or "
            f"None; got a {type(forest).__name__}. Give its settings to a ForestDesign."
        )
    return forest


def read_quantity(values: Any, n_rows: int, name: str, remedy: str) -> Floats:
    """As `read_numbers`, with `remedy` as the advice for values that are not numbers."""
    column = read_column(values, n_rows, name)
    if column.dtype.kind not in "biuf":
        kind = pd.api.types.infer_dtype(column)
        if kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            raise ValueError(
                f"{name} must hold numbers; got values such as {column[0]!r}. {remedy}"
            )
    return read_numbers(column, n_rows, name)


def read_indicator(values: Any, n_rows: int, name: str, one: str, zero: str) -> Floats:
    """Return zeros and ones of shape (n_rows,). `one` and `zero` say what each stands for."""
    column = read_column(values, n_rows, name)
    found = pd.unique(column).tolist()
    if not all(value in (0, 1) for value in found):
        found.sort(key=str)
        shown = ", ".join(map(repr, found[:_VALUES_SHOWN])) + ", ..." * (len(found) > _VALUES_SHOWN)
        raise ValueError(
            f"{name} must be True or 1 for {one}, and False or 0 for {zero}; got {shown}. Recode "
            f"it with a comparison: if {found[-1]!r} stands for {one}, pass "
            f"{name}=(values == {found[-1]!r})."
        )
    return (column == 1).astype(np.float64)


def read_points(
    given: Any, name: str, is_allowed: Callable[[float], bool], expected: str
) -> Floats:
    """Quantiles or times: shape (k,), or () for one number. `expected` is for the message."""
    cells = np.array(given, dtype=object)
    are_allowed = all(is_real(cell) and is_allowed(cell) for cell in cells.flat)
    if cells.ndim > 1 or not cells.size or not are_allowed:
        raise ValueError(f"{name} must be {expected}; got {given!r}.")
    points = cells.astype(np.float64)
    if (points.ravel()[1:] <= points.ravel()[:-1]).any():
        raise ValueError(f"{name} must be in increasing order, without repeats; got {given!r}.")
    return points
