"""A sum of terms, each the product of up to three curves of one feature.

Trees find an interaction only through its main effects, and need many steps for a curve. A few
such terms, chosen by term_search.py, give the boosted trees a start that has neither fault.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.backends.boosting import BoostedTrees, mean_of_folds

_NORMAL_SCORES = np.linspace(-2.9, 2.9, 65)
_KNOT_LEVELS = ndtr(_NORMAL_SCORES)
_KNOT_MASSES = np.diff(ndtr((_NORMAL_SCORES[1:] + _NORMAL_SCORES[:-1]) / 2), prepend=0, append=1)
_N_WAVES, _SMALLEST_SIDE = 6, 0.03
#: A line, a parabola, a step at the median, ever shorter waves, and last a step that is fitted.
N_SHAPES = 4 + _N_WAVES
MOST_FACTORS = 3
#: Fitted numbers are rounded, so that a linear-algebra library's last digits change no replicate.
DIGITS = 5


def lay_curves(X: Floats) -> tuple[Floats, Floats]:
    """Each feature's knots, (p, K), and its shapes' values there, (p, N_SHAPES - 1, K).

    The shapes have mean 0 and variance 1, or are 0 where a feature has too few values for them.
    """
    known = np.where(np.isnan(X).all(axis=0), 0, X)
    knots = np.nanquantile(known, _KNOT_LEVELS, axis=0, method="nearest").T
    halves = knots / 2  # keeps the widest range finite
    span = halves[:, -1:] - halves[:, :1]
    line = (halves - halves[:, :1]) / np.where(span > 0, span, 1)
    side = np.sign(line[:, :, None] - line[:, None, :])
    ranks = (1 + side @ _KNOT_MASSES) / 2
    # Halfway between values and ranks, waves suit both even and skewed features.
    waves = [np.cos(np.pi * (k + 2) * (line + ranks) / 2) for k in range(1, _N_WAVES + 1)]
    shapes = [np.ones_like(line)]
    for values in (line, line**2, *waves):
        shapes.append(_standardise(values, shapes))
    is_stepped = np.any(shapes[2], axis=1, keepdims=True)
    step = _standardise(side[:, :, len(_KNOT_LEVELS) // 2] * is_stepped, shapes[:1])
    return knots, np.stack([*shapes[1:3], step, *shapes[3:]], axis=1).round(DIGITS)


def _standardise(values: Floats, earlier: list[Floats]) -> Floats:
    """`values`, (p, K), less what the `earlier` shapes explain, at a variance of 1."""
    for shape in earlier:
        values = values - shape * ((values * shape) @ _KNOT_MASSES)[:, None]
    size = np.sqrt(values**2 @ _KNOT_MASSES)[:, None]
    return values / np.where(size > 1e-4, size, np.inf)


def lay_step(values: Floats, order: Indices, residuals: Floats) -> tuple[Floats, Floats]:
    """The knots and the curve, (K,), of the step that best fits `residuals`.

    `order` sorts the feature's known `values`, and has only the rows that may be looked at.
    """
    ordered, n_knots = values[order], len(_KNOT_LEVELS)
    shares = np.arange(1, len(order)) / max(len(order), 1)
    totals = np.cumsum(residuals[order])
    merits = (totals[:-1] - shares * totals[-1:]) ** 2 / (shares * (1 - shares))
    merits *= (ordered[1:] > ordered[:-1]) & (np.minimum(shares, 1 - shares) > _SMALLEST_SIDE)
    if not merits.any():
        return np.zeros(n_knots), np.zeros(n_knots)
    place, is_above = np.argmax(merits), np.arange(n_knots) > 0
    curve = (is_above - (1 - shares[place])) / np.sqrt(shares[place] * (1 - shares[place]))
    return ordered[place + is_above], curve.round(DIGITS)


def read_curves(values: Floats, knots: Floats, curves: Floats) -> Floats:
    """Some `curves`, (c, K), of one feature at its `values`, (m,): shape (c, m). Missing is 0."""
    distinct, first = np.unique(knots / 2, return_index=True)
    places = np.interp(values / 2, distinct, np.arange(len(distinct)))
    is_known = np.isfinite(places) & ~np.isnan(values)
    places[~is_known] = 0
    below = places.astype(np.intp)
    heights = curves[:, first]
    rises = np.diff(heights, axis=1, append=heights[:, -1:])
    return (heights.take(below, axis=1) + rises.take(below, axis=1) * (places - below)) * is_known


@saved
@dataclass(frozen=True, eq=False)
class Terms:
    """The models of f folds and `width` targets, on c curves and t terms that they share.

    Attributes
    ----------
    columns : ndarray of shape (c,)
        Each curve's feature.
    knots, curves : ndarray of shape (c, K)
    factors : ndarray of shape (t, 3)
        Each term's curves; c stands for the constant 1.
    coefficients : ndarray of shape (t, f, width)
    """

    columns: Indices
    knots: Floats
    curves: Floats
    factors: Indices
    coefficients: Floats

    @functools.cached_property
    def _families(self) -> list[Indices]:
        """The curves that share a feature and its knots, and so are read together."""
        _, family = np.unique(
            np.column_stack([self.columns, self.knots]), axis=0, return_inverse=True
        )
        return [np.flatnonzero(family == number) for number in np.unique(family)]

    def scores(self, X: Floats) -> Floats:
        """Shape (f, m, width). A matrix product's rounding would depend on the other rows."""
        values = np.ones((len(self.columns) + 1, len(X)))
        for own in self._families:
            values[own] = read_curves(
                X[:, self.columns[own[0]]], self.knots[own[0]], self.curves[own]
            )
        scores = np.zeros((*self.coefficients.shape[1:], len(X)))
        for (a, b, c), coefficients in zip(self.factors, self.coefficients, strict=True):
            is_used = coefficients != 0
            scores[is_used] += coefficients[is_used, None] * (values[a] * values[b] * values[c])
        return scores.swapaxes(1, 2)


@saved
@dataclass(frozen=True, eq=False)
class BoostedTerms:
    """Terms, and boosted trees for what they leave."""

    terms: Terms
    trees: BoostedTrees

    @property
    def logistic(self) -> bool:
        return self.trees.logistic

    @property
    def n_folds(self) -> int:
        return self.trees.n_folds

    def fold_scores(self, X: Floats, run: Run) -> Floats:
        """Each fold's model alone: shape (f, m, width)."""
        return self.terms.scores(X) + self.trees.fold_scores(X, run)

    def predict(self, X: Floats, run: Run) -> Floats:
        """Means or probabilities of shape (m, width)."""
        return mean_of_folds(self.fold_scores(X, run), self.logistic)
