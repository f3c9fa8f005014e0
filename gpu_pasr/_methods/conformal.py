"""Conformal quantiles of held-out scores."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import correlation_within
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.warnings import warn
from gpu_pasr._methods.base import Parts
from gpu_pasr._nuisance.spread import Spread

# How far groups agree in a tail is judged on this share of the scores.
_TAIL = 0.1


@saved
@dataclass(frozen=True, eq=False)
class ScaledResiduals:
    """The forest's held-out residuals over their local scale, sorted.

    Only models from the first release hold these. New ones hold the `BlendedTails` of tails.py.
    """

    spread: Spread
    scores: Floats

    def margins(
        self, parts: Parts, _centre: Floats, _scale: Floats, levels: Floats, run: Run
    ) -> tuple[Floats, Floats]:
        """The reach below and above the prediction, each of shape (m, 1, n_levels)."""
        tails = tail_shares(levels, len(self.scores))
        scale = self.spread.predict(parts.queries, parts.deployed, run)[:, None, None]
        below, above = upper_tail(-self.scores[::-1], tails), upper_tail(self.scores, tails)
        return scale * np.maximum(below, 0), scale * np.maximum(above, 0)


def as_if_independent(scores: Floats, groups: Indices) -> Floats:
    """From `scores`, (tails, n), as many as the groups are worth: sorted, and like a new group's.

    A group of copies gives one score, and a group whose rows do not agree gives all of its own.
    """
    sizes, order = np.bincount(groups)[groups], np.argsort(scores, axis=1, kind="stable")

    def quantiles(weights: Floats, shares: Floats) -> Floats:
        through = np.cumsum(weights[order], axis=1) / weights.sum()
        places = np.array([np.searchsorted(own, shares) for own in through])
        return np.take_along_axis(scores, np.take_along_axis(order, places, 1), 1)

    is_far = scores > quantiles(1 / sizes, np.array([1 - _TAIL]))
    residuals = is_far.T - np.average(is_far, axis=1, weights=1 / sizes)
    correlation = np.clip(correlation_within(residuals, groups).mean(), 0, 1)
    weights = 1 / (1 + (sizes - 1) * correlation)
    count = max(round(weights.sum()), 4)
    return quantiles(weights, (np.arange(count) + 0.5) / count)


def tail_shares(levels: Floats, n_rows: int, has_groups: bool = False) -> Floats:
    """The chance of a miss on each side. Warns if `n_rows` scores cannot show so small a one."""
    tails = (1 - levels) / 2
    if tails.min() * (n_rows + 1) < 1 - 1e-9:
        rows = (
            "independent rows, which is what the groups are worth,"
            if has_groups
            else "training rows"
        )
        warn(
            f"{n_rows} {rows} are too few to calibrate a {levels.max():g} "
            f"interval, which takes {math.ceil(1 / tails.min() - 1 - 1e-6):,}. The tails were "
            f"extrapolated; use more {'groups' if has_groups else 'rows'} or a lower "
            "confidence_level."
        )
    return tails


def upper_tail(scores: Floats, tails: Floats, weights: Floats | None = None) -> Floats:
    """The values that a new score exceeds with probability `tails`; `scores` is increasing.

    A new score exceeds the k-th largest of n with probability k / (n + 1). Between those
    probabilities, and past the largest score, the tail is taken as exponential. With `weights`, a
    score counts by its weight, and the new one by the mean weight in the weighted population.
    """
    n = len(scores)
    shares = np.ones(n) if weights is None else weights / weights[-1]
    depth = -np.log(tails * (shares.sum() + np.average(shares, weights=shares)))
    inside = np.interp(depth, -np.log(np.cumsum(shares[::-1])[::-1]), scores)
    n_top = max(3, math.isqrt(n))
    mean_excess = scores[-n_top:].mean() - scores[-n_top - 1]
    return inside + mean_excess * np.maximum(depth, 0)
