"""A few wild outcomes, such as typing errors and codes for a missing value.

One of them would swamp every mean square that the helper models rest on, and so widen every
interval. Those models see tamed outcomes. The deployed forest keeps the real ones.
"""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.task import Task
from gpu_pasr._core.warnings import warn
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Predictions

_LARGEST_SHARE, _TAIL_SHARE, _FEWEST_IN_TAIL = 0.02, 0.05, 8
# A wild value is this many times the largest tame one, and a tail like theirs would seldom give it.
_SMALLEST_GAP, _CHANCE = 3.0, 1e-5
_SMALLEST_RESIDUAL = 8.0  # in units of the other rows' root mean square
_ROWS_NAMED = 5


def find_wild(y: Floats, forest: Predictions) -> Indices:
    """The wild rows of `y`, (n,), given a forest's held-out predictions there."""
    distances, residuals = np.abs(y - np.median(y)), np.abs(y - forest.mean[:, 0])
    is_wild = _beyond_a_gap(distances) & (residuals > distances / 2)
    # Trees disagree beside a wild row, so dividing by their spread tells it from its neighbours.
    spread = np.median(residuals) + np.zeros_like(y)
    if forest.tree_variance is not None:
        spread = np.hypot(spread, np.sqrt(np.nan_to_num(forest.tree_variance[:, 0])))
    is_wild |= _beyond_a_gap(residuals / np.where(spread > 0, spread, np.inf))
    usual = np.quantile(residuals[~is_wild], 0.9)
    return np.flatnonzero(is_wild & (residuals > _SMALLEST_RESIDUAL / 1.64 * usual))


def _beyond_a_gap(sizes: Floats) -> np.ndarray:
    """Which of the largest few `sizes` stand apart from the power-law tail below them."""
    n_tail = max(_FEWEST_IN_TAIL, int(_TAIL_SHARE * len(sizes)))
    most = min(max(3, int(_LARGEST_SHARE * len(sizes))), len(sizes) - n_tail - 1)
    largest = -np.sort(-sizes)[: max(most, 0) + n_tail + 1]
    if most < 1 or largest[-1] <= 0:
        return np.zeros(len(sizes), bool)
    # Under a power law, the k-th gap between logs, times k, is exponential (Renyi, Hill).
    gaps = -np.diff(np.log(largest))
    scaled = gaps * np.arange(1, len(largest))
    below = np.cumsum(scaled)
    rest = below[n_tail:] - below[:most]
    chances = (rest / np.maximum(rest + scaled[:most], 1e-300)) ** n_tail
    found = np.flatnonzero((gaps[:most] > np.log(_SMALLEST_GAP)) & (chances < _CHANCE))
    return sizes >= (largest[found[-1]] if len(found) else np.inf)


def tame_training(training: Training, task: Task | None = None) -> Training:
    """`training` with tamed outcomes. `task` has their units, if the forest's own does not."""
    return training.with_outcome(_tame(training.y, training.held_out, task or training.task))


def _tame(y: Floats, forest: Predictions, task: Task) -> Floats:
    """`y`, with the forest's guess in place of each wild outcome, which a warning names."""
    if not len(rows := find_wild(y, forest)):
        return y
    others, shown = np.delete(y, rows), rows[:_ROWS_NAMED]
    values = [f" ({task.to_original_units(y[row]):.6g})" * (task.kind == "mean") for row in shown]
    named = ", ".join(f"row {row}{value}" for row, value in zip(shown, values, strict=True))
    more = f" and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
    warn(
        f"y has wild values, far from what the other rows suggest, at {named}{more}; rows count "
        "from 0. They pull the predictions near them, and only those intervals are widened. If "
        "they are errors or codes for a missing value, correct them. If they are real, transform y."
    )
    tamed, guesses = y.copy(), forest.mean[rows, 0]
    is_plausible = (others.min() <= guesses) & (guesses <= others.max())
    tamed[rows] = np.where(is_plausible, guesses, np.median(others))
    return tamed
