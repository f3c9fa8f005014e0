"""Each fold's ridge regression, on numbers and on an indicator for each level of a category.

Trees and chosen terms miss many weak confounders, and the levels of a large category.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.linear import solve_ridge

_MOST_LEVELS, _MOST_SLOPES, _MOST_CELLS = 300, 2000, 2**23
_LEVEL_PENALTY = 2.0


@dataclass(frozen=True, eq=False)
class _Coding:
    """A category's commonest `levels`, or else a number's lowest, middle, highest and spread."""

    levels: Floats | None
    limits: tuple[float, ...] = ()

    @classmethod
    def fit(cls, values: Floats, n_levels: int) -> _Coding:
        known = values[~np.isnan(values)]
        if n_levels > 2 or len(known) == 0:
            levels, counts = np.unique(known, return_counts=True)
            return cls(levels[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
        # Halving keeps the widest range finite.
        ranks = np.rint(np.array([0.002, 0.5, 0.998]) * (len(known) - 1)).astype(np.intp)
        low, middle, high = np.sort(known)[ranks] / 2
        span = high - low or 1.0
        spread = span * max(np.std((np.clip(known / 2, low, high) - middle) / span), 0.01)
        return cls(None, (low, middle, high, spread))

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def apply(self, values: Floats) -> Floats:
        """Shape (m, width). A missing value gets zeros."""
        if self.levels is not None:
            return 1.0 * (values[:, None] == self.levels)
        low, middle, high, spread = self.limits
        scaled = (np.clip(values / 2, low, high) - middle) / spread
        return np.where(np.isnan(scaled), 0, scaled)[:, None]


@dataclass(frozen=True, eq=False)
class Ridges:
    """`intercepts` is (f, width). `slopes` has each column's coding and an (f, d, width) array."""

    intercepts: Floats
    slopes: dict[int, tuple[_Coding, Floats]]

    @property
    def n_folds(self) -> int:
        return len(self.intercepts)

    def part(self, fold: int, columns: Sequence[int]) -> Ridges:
        slopes = {j: (self.slopes[j][0], self.slopes[j][1][[fold]]) for j in columns}
        return Ridges(self.intercepts[[fold]], slopes)

    def fold_scores(self, X: Floats, run: Run) -> Floats:
        """Shape (f, m, width)."""
        scores = np.repeat(self.intercepts[:, None], len(X), axis=1)
        for column, (coding, slopes) in self.slopes.items():
            scores += coding.apply(X[:, column]) @ slopes
        return scores


def fit_ridges(
    X: Floats, targets: Floats, logistic: bool, n_levels: Indices, folds: Indices, key: int
) -> list[Ridges]:
    """The model of `targets`, (n, width), or none if it would have too many slopes."""
    codings = [_Coding.fit(values, count) for values, count in zip(X.T, n_levels, strict=True)]
    widths = [coding.width for coding in codings]
    if sum(widths) > _MOST_SLOPES:
        return []
    rows = np.flatnonzero(shuffled(key, len(X)) < _MOST_CELLS // (1 + sum(widths)))
    blocks = [coding.apply(values) for coding, values in zip(codings, X[rows].T, strict=True)]
    design = np.column_stack([np.ones(len(rows)), *blocks])
    # All the numbers together are expected to explain about as much as the noise.
    by_column = [X.shape[1] if coding.levels is None else _LEVEL_PENALTY for coding in codings]
    penalties = np.append(0.01, np.repeat(by_column, widths)) / (2 if logistic else 1)

    found = np.empty((folds.max() + 1, design.shape[1], targets.shape[1]))
    for fold, own in enumerate(found):
        is_kept = folds[rows] != fold
        for column, target in enumerate(targets[rows[is_kept]].T):
            own[:, column] = solve_ridge(design[is_kept], target, penalties, logistic)
    slopes = np.split(found[:, 1:], np.cumsum(widths)[:-1], axis=1)
    return [Ridges(found[:, 0], dict(enumerate(zip(codings, slopes, strict=True))))]
