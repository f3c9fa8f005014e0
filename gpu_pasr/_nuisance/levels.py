"""The effects of a category's levels, where there are too many for trees to tell apart.

Levels are numbered in no useful order, so trees miss most of their effects, and the boosted ones
miss the same part as the forest. That part shows as residuals that agree within a level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import sum_by_group
from gpu_pasr._core.stored import saved

_FEWEST_LEVELS = 10
_STANDARD_ERRORS = 3.0
_LARGEST_LOGIT = 5.0
_LEAST_NOISE = 0.05  # as a share of the residuals' variance


@saved
@dataclass(frozen=True, eq=False)
class LevelEffects:
    """Random effects of one column of whole numbers; for a probability, on the logit scale.

    Attributes
    ----------
    levels : ndarray of shape (k,)
        In increasing order, with missing last. Any other value has no effect.
    effects : ndarray of shape (k, width)
    error : ndarray of shape (width,)
        The mean posterior variance of a training row's effect, on the scale of the target.
    """

    column: int
    levels: Floats
    effects: Floats
    error: Floats

    def at(self, values: Floats) -> Floats:
        """The effects, (m, width), of the column's `values`, (m,)."""
        places = np.minimum(np.searchsorted(self.levels, values), len(self.levels) - 1)
        found = self.levels[places]
        is_known = (found == values) | (np.isnan(found) & np.isnan(values))
        return self.effects[places] * is_known[:, None]


def apply_level_effects(
    found: tuple[LevelEffects, ...], X: Floats, means: Floats, is_probability: bool
) -> Floats:
    """`means`, (m, width), moved by the effects at the rows of `X`."""
    for effects in found:
        means = _add(means, effects.at(X[:, effects.column]), is_probability)
    return means


def _add(means: Floats, effects: Floats, is_probability: bool) -> Floats:
    if not is_probability:
        return means + effects
    tilted = means * np.exp(np.clip(effects, -_LARGEST_LOGIT, _LARGEST_LOGIT))
    shares = tilted / (tilted + (1 - means))  # each class against the rest
    return shares if shares.shape[1] == 1 else shares / shares.sum(axis=1, keepdims=True)


def fit_level_effects(
    X: Floats,
    targets: Floats,
    held_out: Floats,
    is_probability: bool,
    groups: Indices | None = None,
) -> tuple[tuple[LevelEffects, ...], Floats]:
    """The effects that `held_out`, (n, width), evidently misses, and `held_out` with them."""
    found = []
    for column, values in enumerate(X.T):
        if np.any(values > np.floor(values)):
            continue
        slopes = held_out * (1 - held_out) if is_probability else np.ones_like(held_out)
        if fitted := _fit_column(column, values, targets - held_out, slopes, groups):
            found.append(fitted[0])
            held_out = _add(held_out, fitted[1], is_probability)
    return tuple(found), held_out


def _fit_column(
    column: int, values: Floats, residuals: Floats, slopes: Floats, groups: Indices | None
) -> tuple[LevelEffects, Floats] | None:
    """The effects, and each row's from the other groups in its level; None if there are none."""
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) < _FEWEST_LEVELS:
        return None

    # Rows of one group agree anyway, so each group's rows in a level count as one.
    cells = np.arange(len(codes))
    if groups is not None:
        cells = np.unique(groups * len(levels) + codes, return_inverse=True)[1]
        sizes = np.bincount(cells)[:, None]
        residuals, slopes = (sum_by_group(terms, cells) / sizes for terms in (residuals, slopes))
        codes = codes[np.unique(cells, return_index=True)[1]]

    def by_level(terms: Floats) -> Floats:
        return sum_by_group(terms, codes)

    def over_pairs(terms: Floats) -> Floats:
        """The sum of the products of two different rows' terms, within levels."""
        return np.sum(by_level(terms) ** 2 - by_level(terms**2), axis=0)

    agreement, pair_slopes = over_pairs(residuals), over_pairs(slopes)
    chance = np.sqrt(2 * np.maximum(over_pairs(residuals**2), 0))
    is_evident = (agreement > _STANDARD_ERRORS * chance) & (chance > 0) & (pair_slopes > 0)
    if not is_evident.any():
        return None
    variance = np.where(is_evident, agreement / np.where(is_evident, pair_slopes, 1), 0)
    squares = np.sum(residuals**2, axis=0)
    within = np.maximum(squares - variance * np.sum(slopes**2, axis=0), _LEAST_NOISE * squares)
    noise = np.divide(within, slopes.sum(axis=0), out=np.ones_like(within), where=is_evident)

    def posterior_variance(information: Floats) -> Floats:
        return variance * noise / (variance * np.maximum(information, 0) + noise)

    sums, information = by_level(residuals), by_level(slopes)
    effects = sums * posterior_variance(information) / noise
    of_others = (sums[codes] - residuals) * posterior_variance(information[codes] - slopes) / noise
    error = np.mean(slopes**2 * posterior_variance(information)[codes], axis=0)
    limit = 5 * np.sqrt(variance)  # one outlier must not carry its whole level away
    fitted = LevelEffects(column, levels, np.clip(effects, -limit, limit), error)
    return fitted, np.clip(of_others, -limit, limit)[cells]
