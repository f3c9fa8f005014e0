"""How far a column's fresh values may go beyond its training values.

A fixed multiple of the range is too tight for incomes and too loose for dates. So a generalised
Pareto tail is fitted to each end, averaged over every shape that the data allow, and followed out
to where a fresh value is all but impossible. `python -m bench.edges` measures the outcome.
"""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats

# A limit is where a fresh value has this chance, and as far again, since a real tail may grow
# heavier beyond the data.
_CHANCE, _SAFETY = 1e-6, 2
# A wider or longer table offers more chances, so each is made smaller in proportion.
_USUAL_COLUMNS, _USUAL_ROWS = 5, 1000
_TAIL_SHARE, _MOST_IN_TAIL = 1 / 3, 200
# The tail's shape is -1 where values stop abruptly, 0 if they thin out exponentially, and 1 for
# Cauchy's law.
_LIGHTEST, _HEAVIEST = -1.0, 2.0
# The prior on the shape is flat up to 0, and then falls at this rate.
_RARITY = 3
# Nothing is far from the last training value that is within this share of the quartiles' gap.
_SMALLEST_MARGIN = 0.02
# Shape over scale, in units of the largest excess.
_BENDS = np.r_[-1 / (1 + np.geomspace(1e-3, 30, 40)), np.geomspace(0.03, 1e7, 48)]
_DISTANCES = 1 + np.geomspace(1e-3, 1e15, 196).reshape(14, 14)


def limits_of(values: Floats, is_date: bool, rows_per_draw: float, n_columns: int) -> Floats:
    """The lower limit, the smallest value, the largest value and the upper limit.

    `rows_per_draw` says how many of the `values`, (n,), may amount to one independent draw.
    """
    known = np.sort(values[np.isfinite(values)]) / 2  # halved, so that no difference overflows
    if not len(known) or known[0] == known[-1]:
        # No tree splits on this column, and nothing says how rare another value is.
        return np.array([-np.inf, -np.inf, np.inf, np.inf])
    chance = _CHANCE * min(1, _USUAL_COLUMNS / n_columns) * min(1, _USUAL_ROWS / len(known))
    # The past may have a long tail, but the calendar ends.
    above = _reach(known, 0.0 if is_date else _HEAVIEST, rows_per_draw, chance)
    below = _reach(-known[::-1], _HEAVIEST, rows_per_draw, chance)
    with np.errstate(over="ignore"):
        return 2 * np.array([known[0] - below, known[0], known[-1], known[-1] + above])


def _reach(ordered: Floats, heaviest: float, rows_per_draw: float, chance: float) -> float:
    """How far the limit lies above the last of `ordered`, which increases and is not constant."""
    n_rows = len(ordered)
    size = max(1, int(min(_TAIL_SHARE * n_rows, _MOST_IN_TAIL * rows_per_draw)))
    top = _without_ties(ordered, size + 1)
    excess, span = top[1:] - top[0], float(top[-1] - top[0])
    margin = _SMALLEST_MARGIN * float(ordered[3 * n_rows // 4] - ordered[n_rows // 4])
    if span == 0:
        return margin
    n_draws = max(1, size / rows_per_draw)
    far = _tail_quantile(excess / span, n_draws, chance * n_rows / size, heaviest)
    return max(float(top[-1]) + _SAFETY * (far - 1) * span, margin)


def _without_ties(ordered: Floats, size: int) -> Floats:
    """The last `size` values less the largest, with ties spread half-way to their neighbours."""
    first = np.searchsorted(ordered, ordered[-size])
    levels, counts = np.unique(ordered[max(first - 1, 0) :], return_counts=True)
    levels = levels - levels[-1]
    gaps = np.diff(levels)
    edges = np.r_[levels[0] - gaps[0] / 2, levels[1:] - gaps / 2, gaps[-1] / 2]
    ends = np.r_[0, np.cumsum(counts)]
    return np.interp(ends[-1] - size + np.arange(size) + 0.5, ends, edges)


def _tail_quantile(excess: Floats, n_draws: float, chance: float, heaviest: float) -> float:
    """What a new excess passes with this `chance`, averaged over the shapes.

    Given the bend, ``log(1 + bend * excess) / bend`` is exponential, so its scale integrates out.
    """
    shapes = np.log1p(_BENDS[:, None] * excess).mean(axis=1)
    scales = shapes / _BENDS
    is_allowed = (shapes >= _LIGHTEST) & (shapes <= heaviest)
    if not is_allowed.any():
        return np.inf
    fit = -(n_draws * (np.log(scales) + shapes) + _RARITY * np.maximum(shapes, 0))[is_allowed]
    weights = np.exp(fit - fit.max()) * np.gradient(shapes)[is_allowed]
    bends, totals = _BENDS[is_allowed, None], n_draws * scales[is_allowed, None]

    def is_far(distances: Floats) -> np.ndarray:
        with np.errstate(divide="ignore"):  # past the end of a bounded tail
            stretched = np.log1p(np.maximum(bends * distances, -1)) / bends
        return weights @ (1 + stretched / totals) ** -n_draws <= chance * weights.sum()

    if not (reached := is_far(_DISTANCES[:, -1])).any():
        return np.inf
    finer = _DISTANCES[reached.argmax()]
    return float(finer[np.argmax([*is_far(finer[:-1]), True])])
