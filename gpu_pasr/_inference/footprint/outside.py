"""Rows beyond the training data."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.stats import betabinom

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.warnings import warn
from gpu_pasr._inference.footprint.footprint import Footprint
from gpu_pasr._tables.columns import ColumnCoding
from gpu_pasr._tables.decoding import show_value

# One fresh value in n passes the range. A batch may have this share of those far out by chance.
_FREAK_SHARE = 0.1
# A batch has moved if this share of it is past a column's range, and chance cannot explain it.
_MOVED_SHARE, _MOVED_CHANCE = 0.1, 1e-8
_COLUMNS_NAMED = 5


def mark_outside(footprint: Footprint, values: Floats) -> NDArray[np.bool_]:
    """Which rows, (m,), lie clearly beyond the training data, with a warning if that is no chance.

    A mark depends on its row alone. The warning looks at the whole batch.
    """
    low, smallest, largest, high = footprint.limits
    n_rows = len(values)
    is_outside, is_named, named = np.zeros(n_rows, bool), np.zeros(n_rows, bool), []
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    for j in np.flatnonzero((lowest < smallest) | (highest > largest)):
        column = values[:, j]
        is_far = (column < low[j]) | (column > high[j])
        is_past = (column < smallest[j]) | (column > largest[j])
        is_outside |= is_far
        if _has_moved(column, is_past, footprint.n_values[j]):
            is_named |= is_past
        elif is_far.sum() > _FREAK_SHARE * n_rows / footprint.n_draws:
            is_named |= is_far
        else:
            continue
        ends = lowest[j], highest[j], smallest[j], largest[j]
        named.append(_describe(footprint.view.labels[j], footprint.view.codings[j], *ends))
    if named:
        n_named, n_marked = int(np.sum(is_named | is_outside)), int(is_outside.sum())
        more = f"; and {len(named) - _COLUMNS_NAMED} more" * (len(named) > _COLUMNS_NAMED)
        marked = "them" if n_marked == n_named else f"the {n_marked:,} that are clearly so"
        warn(
            f"{n_named:,} of {n_rows:,} rows lie beyond the training data: "
            f"{'; '.join(named[:_COLUMNS_NAMED])}{more}. A forest is flat out there and its "
            "intervals do not widen, so they may cover far too rarely. Train on rows like these, "
            f"or leave such columns out. Uncertainty.outside marks {marked}."
        )
    return is_outside


def _has_moved(column: Floats, is_past: NDArray[np.bool_], n_values: int) -> bool:
    """Whatever the column's law, the share of it beyond n draws is Beta(2, n - 1)."""
    if is_past.mean() < _MOVED_SHARE:
        return False
    # Repeated values may be one draw, as for the visits of one patient.
    n_past, n_within = len(np.unique(column[is_past])), len(np.unique(column[~is_past]))
    n_tried = min(n_past + n_within, 1000)  # more would only slow the sum
    n_past = n_past * n_tried // (n_past + n_within)
    return bool(betabinom.sf(n_past - 1, n_tried, 2, max(n_values - 1, 1)) < _MOVED_CHANCE)


def _describe(
    label: str, coding: ColumnCoding, lowest: float, highest: float, smallest: float, largest: float
) -> str:
    reached = highest if highest - largest > smallest - lowest else lowest
    shown = (
        show_value(value, coding, largest - smallest) for value in (reached, smallest, largest)
    )
    return "{} reaches {}, and was {} to {} in training".format(label, *shown)
