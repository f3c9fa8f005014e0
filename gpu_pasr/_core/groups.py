"""Groups of dependent rows, which are held out together. None stands for independent rows."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats, Indices, from_any_library
from gpu_pasr._core.keys import shuffled
from gpu_pasr._core.warnings import warn

FEWEST_GROUPS = 5  # one for each fold
_ENOUGH_GROUPS = 20
# The weights of groups assume at least this correlation, so that no large one decides alone.
_LEAST_CORRELATION = 0.02


def read_groups(groups: Any) -> Indices | None:
    """Number a user's labels in order of appearance, so that renaming them changes nothing."""
    if groups is None:
        return None
    if isinstance(groups, list | tuple):  # NumPy would turn NaN among text into "nan"
        labels = pd.Series(groups, dtype=object).to_numpy()
    else:
        labels = from_any_library(groups)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        found = f"shape {labels.shape}" if labels.ndim else repr(groups)[:60]
        raise ValueError(
            f"groups must hold one label for each row, such as a table's column; got {found}. For "
            "several columns, pass table.groupby(columns).ngroup()."
        )
    try:
        codes = pd.factorize(labels)[0]
    except TypeError as error:
        raise ValueError(f"groups must hold labels, such as numbers or text ({error}).") from None
    if np.ma.isMaskedArray(groups):
        codes[np.ma.getmaskarray(groups).ravel()] = -1
    if (missing := codes < 0).any():
        raise ValueError(
            f"groups is missing in {missing.sum():,} rows, first at row {missing.argmax()}. Drop "
            "those rows, or give each a label of its own if it belongs with no other row."
        )
    return codes


def check_groups(groups: Indices | None, n_rows: int) -> Indices | None:
    """Return the codes for a problem: None if every row is a group of its own."""
    if groups is None:
        return None
    if len(groups) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows, but groups has {len(groups):,} labels.")
    sizes = np.bincount(groups)
    if len(sizes) == n_rows:
        return None
    if len(sizes) < FEWEST_GROUPS:
        raise ValueError(
            f"groups has {len(sizes)} distinct label{'s' * (len(sizes) != 1)}, but intervals for a "
            f"new group need at least {FEWEST_GROUPS}. If new rows will come from these same "
            "groups, make the label a column of X and leave groups out."
        )
    if len(sizes) < _ENOUGH_GROUPS:
        warn(
            f"There are only {len(sizes)} groups, so how far groups differ is poorly known, and "
            f"intervals may cover too rarely. Use at least {_ENOUGH_GROUPS} groups."
        )
    elif effective_count(sizes) < _ENOUGH_GROUPS / 2:
        warn(
            f"A few groups hold much of the data (the largest has {sizes.max():,} of {n_rows:,} "
            "rows) and will dominate the forest, so intervals may be wide or cover too rarely. "
            "Keep a random sample of the rows of the largest groups."
        )
    return groups


def effective_count(sizes: Any) -> float:
    """How many equal parts would give a mean as precise as that of parts of these `sizes`."""
    return float(np.sum(sizes) ** 2 / np.sum(np.square(sizes, dtype=np.float64)))


def shuffled_places(key: int, n_rows: int, groups: Indices | None) -> Indices:
    """Each row's place, (n,), in a shuffle of the groups. Modulo k, these are k folds."""
    return shuffled(key, n_rows) if groups is None else shuffled(key, groups.max() + 1)[groups]


@overload
def take_groups(groups: Indices, rows: Indices) -> Indices: ...
@overload
def take_groups(groups: None, rows: Indices) -> None: ...
def take_groups(groups: Indices | None, rows: Indices) -> Indices | None:
    """The groups of some rows, numbered afresh."""
    return None if groups is None else np.unique(groups[rows], return_inverse=True)[1]


def take_turns(key: int, groups: Indices) -> Indices:
    """Each row's place, (n,), in a shuffle of the rows of its own group."""
    order = shuffled(key, len(groups))
    order = order[np.argsort(groups[order], kind="stable")]
    sizes, turns = np.bincount(groups), np.empty_like(groups)
    turns[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return turns


def hold_out(
    key: int, n_rows: int, groups: Indices | None, share: float, most: int, fold: int = 0
) -> tuple[Indices, Indices]:
    """Set aside a `share` of the groups. Return at `most` so many of their rows, and the others'.

    Folds under one key do not overlap.
    """
    order = shuffled(key, n_rows if groups is None else groups.max() + 1)
    size = max(1, min(most, int(share * len(order))))
    span = slice(fold * size, (fold + 1) * size)
    if groups is None:
        return order[span], np.delete(order, span)
    is_held = np.isin(groups, order[span])
    held = np.flatnonzero(is_held)
    in_turn = np.argsort(take_turns(key, groups[held]), kind="stable")
    return held[in_turn[:most]], np.flatnonzero(~is_held)


def sum_by_group(values: Floats, groups: Indices) -> Floats:
    """From (n, k) to (n_groups, k)."""
    return np.column_stack([np.bincount(groups, column) for column in values.T])


def correlation_within(residuals: Floats, groups: Indices) -> Floats:
    """The correlation, (k,), between two rows of one group, from `residuals` of shape (n, k).

    Each group counts by the precision of its evidence, which levels off as it grows.
    """
    sizes = np.bincount(groups)[:, None].astype(np.float64)
    squares = sum_by_group(residuals**2, groups)
    products = sum_by_group(residuals, groups) ** 2 - squares
    squares *= sizes - 1
    correlation = np.ones(residuals.shape[1])
    for _ in range(3):
        weights = (1 + (sizes - 1) * np.maximum(correlation, _LEAST_CORRELATION)) ** -2
        total = np.sum(weights * squares, axis=0)
        correlation = np.sum(weights * products, axis=0) / np.where(total > 0, total, np.inf)
    return correlation


def design_effect(residuals: Floats, groups: Indices | None) -> Floats:
    """How many rows, (k,), are worth one independent row to the mean of held-out `residuals`.

    This is the larger of two estimates. The groups' own totals assume nothing, but are erratic if a
    few groups are large; one correlation for all the groups is steady.
    """
    if groups is None:
        return np.ones(residuals.shape[1])
    sizes, squares = np.bincount(groups), np.sum(residuals**2, axis=0)
    of_totals = np.sum(sum_by_group(residuals, groups) ** 2, axis=0)
    of_totals /= np.where(squares > 0, squares, np.inf)
    companions = np.mean(sizes[groups]) - 1
    steady = 1 + companions * np.maximum(correlation_within(residuals, groups), 0)
    return np.maximum(of_totals, steady)


def degrees_of_freedom(residuals: Floats, groups: Indices) -> Floats:
    """Of the variance of the mean of `residuals`, (k,): one less than the groups that count."""
    sizes = np.bincount(groups)
    correlations = np.maximum(correlation_within(residuals, groups), _LEAST_CORRELATION)
    by_size = [effective_count(sizes / (1 + (sizes - 1) * value)) for value in correlations]
    # Fewer count if a few carry the variance, such as the few treated ones. 3 is a normal kurtosis.
    totals = (
        sum_by_group(residuals, groups)
        / np.sqrt(sizes * (1 + (sizes - 1) * correlations[:, None])).T
    )
    by_spread = [3 * effective_count(own**2) if own.any() else np.inf for own in totals.T]
    return np.maximum(np.minimum(by_size, by_spread) - 1, 2)
