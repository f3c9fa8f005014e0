"""The model of one feature given the others, and new values drawn from it.

A draw gives a row the residual of another, its donor. Columns that share their donors keep their
dependence on each other.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._inference.effects.blend import HeldOutBlend, Rows
from gpu_pasr._inference.effects.study import Study
from gpu_pasr.laws.base import uniform_draws

_GROUPS_PER_STRATUM, _MOST_STRATA = 100, 20


@dataclass(frozen=True, eq=False)
class CategoryModel:
    """Each row's held-out chance of each level.

    Attributes
    ----------
    levels : ndarray of shape (k,)
    probabilities : ndarray of shape (n, k)
    residuals : ndarray of shape (n,)
        Where the row's own level falls in its distribution. They are uniform if that is right.
    relative_error : callable
        Measures `HeldOutBlend.relative_error`.
    """

    levels: Floats
    probabilities: Floats
    residuals: Floats
    relative_error: Callable[[], float]

    @property
    def mean(self) -> Floats:
        return self.probabilities @ np.arange(len(self.levels))

    def draw(self, donors: Indices) -> Floats:
        """Values of the shape of `donors`, (draws, n)."""
        cuts = self.probabilities.cumsum(axis=1)[:, :-1]
        return self.levels[np.sum(self.residuals[donors][..., None] > cuts, axis=-1)]


@dataclass(frozen=True, eq=False)
class NumberModel:
    """Each row's held-out `mean`, (n,), and the `residuals` from it, which are NaN where missing.

    `values` holds the column's distinct values in increasing order, and `relative_error` measures
    `HeldOutBlend.relative_error`.
    """

    mean: Floats
    residuals: Floats
    values: Floats
    relative_error: Callable[[], float]

    def draw(self, donors: Indices) -> Floats:
        """Values of the shape of `donors`, (draws, n), each one that the column really takes."""
        cuts = self.values[:-1] / 2 + self.values[1:] / 2
        return self.values[np.searchsorted(cuts, self.mean + self.residuals[donors])]


def fit_number_model(
    study: Study, values: Floats, without: Sequence[int], run: Run, n_folds: int = 4
) -> NumberModel:
    """The mean of `values`, (n,), given the study's columns other than `without`."""
    rows = study.rows.where(~np.isnan(values))
    distinct = np.unique(values[rows.weights > 0])
    reach = np.abs(distinct).max() or 1.0
    centre = rows.mean(values / reach)
    spread = np.sqrt(rows.mean((values / reach - centre) ** 2)) or 1.0
    targets = np.where(rows.weights > 0, values / reach - centre, 0) / spread
    held_out, error = _held_out(study, rows, targets[:, None], False, without, n_folds, run)
    mean = (held_out[:, 0] * spread + centre) * reach
    return NumberModel(mean, values - mean, distinct, error)


def fit_category_model(
    study: Study,
    values: Floats,
    without: Sequence[int],
    run: Run,
    rows: Rows | None = None,
    n_folds: int = 4,
) -> CategoryModel:
    """The chances of `values`, (n,), given the columns other than `without`. NaN is a level."""
    rows = rows or study.rows
    levels = np.unique(values[rows.weights > 0])
    codes = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
    # Two levels need a model only of the second.
    is_at = 1.0 * (codes[:, None] == np.arange(int(len(levels) == 2), len(levels)))
    chances, error = _held_out(study, rows, is_at, True, without, n_folds, run)
    if len(levels) == 2:
        chances = np.column_stack([1 - chances, chances])
    own = np.arange(len(codes)), codes
    uniform = uniform_draws(derive(study.key, 2, *without), range(1), len(codes), run)[0]
    residuals = chances.cumsum(axis=1)[own] - uniform * chances[own]
    return CategoryModel(levels, chances, residuals, error)


def _held_out(
    study: Study,
    rows: Rows,
    targets: Floats,
    is_probability: bool,
    without: Sequence[int],
    n_folds: int,
    run: Run,
) -> tuple[Floats, Callable[[], float]]:
    X, n_levels = np.delete(study.X, without, axis=1), np.delete(study.n_levels, without)
    key = derive(study.key, 1, *without)
    model = HeldOutBlend.fit(
        rows, X, n_levels, targets, is_probability, key, run, quick_folds=n_folds
    )
    return model.held_out, functools.partial(model.relative_error, rows, targets, run)


def draw_donors(rows: Rows, mean: Floats, n_draws: int, key: int, run: Run) -> Indices:
    """For each row, independent donors, (n_draws, n), from rows whose `mean` is near its own."""
    n_strata = np.clip(rows.n_groups // _GROUPS_PER_STRATUM, 1, _MOST_STRATA)
    order = np.argsort(mean, kind="stable")
    reached = np.cumsum(rows.weights[order])
    reached /= reached[-1]
    strata = np.empty(len(mean))
    strata[order] = np.minimum(np.floor(n_strata * reached), n_strata - 1)
    shares = (strata + uniform_draws(key, range(n_draws), len(mean), run)) / n_strata
    return order[np.searchsorted(reached, np.clip(shares, np.finfo(float).tiny, 1))]
