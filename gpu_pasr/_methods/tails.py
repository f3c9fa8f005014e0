"""Intervals for a new outcome, in which each tail adapts to the row.

Three models give a row's quantiles at a ladder of levels that runs from the median into each tail:

- the surface, plus the local scale times the quantiles of the scaled residuals;
- the surface, plus a forest's quantiles of the residuals, which can follow a changing skew;
- a forest's quantiles of the outcome itself, which can follow zeros, limits and common values.

Each tail blends them by their held-out pinball loss. A row's conformal score is how far up its own
held-out ladder its outcome lies, so any level is one height for all ladders, and levels nest. This
is the nested conformal construction. The lower tail is handled as the upper tail of -y.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import take_groups
from gpu_pasr._core.keys import derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Parts
from gpu_pasr._methods.conformal import as_if_independent, tail_shares, upper_tail
from gpu_pasr._nuisance.bins import BinForest
from gpu_pasr._nuisance.spread import even_out_repeats, held_out_features, with_forest
from gpu_pasr._nuisance.training import Training

# Rungs are this far apart in log odds. Past the last, each is this many local scales higher.
_STEP = 0.5
_FEWEST_RUNGS, _MOST_RUNGS = 4, 12
# Tails of 18% down to 1%: those that are asked for, and that a sample can judge.
_JUDGED = slice(3, 10)
_BLENDS = np.array([w for w in itertools.product(range(5), repeat=3) if sum(w) == 4]) / 4
_SIGNS = np.array([-1.0, 1.0])
# Rounding must not put a bound on the wrong side of a value that many outcomes have.
_SLACK = 1e-11
_MOST_ROWS, _ROWS_AT_ONCE = 50_000, 2048


@saved
@dataclass(frozen=True, eq=False)
class TailModels:
    """The three models. `scaled` holds the scaled residuals' quantiles, (2, rungs)."""

    scaled: Floats
    of_residuals: BinForest
    of_outcomes: BinForest
    uses_tree_variance: bool

    def predict(self, parts: Parts, centre: Floats, scale: Floats, run: Run) -> Floats:
        features = with_forest(parts.queries, parts.deployed, self.uses_tree_variance, centre)
        chances = [bins.chances(features, run) for bins in (self.of_residuals, self.of_outcomes)]
        return self.ladders(centre, scale, chances)

    def ladders(self, centre: Floats, scale: Floats, chances: list[Floats]) -> Floats:
        """Each model's rising ladders, (3, m, 2, rungs), from the two forests' `chances`."""
        levels, centre = _levels(self.scaled.shape[1]), centre[:, None, None]
        quantiles = [
            centre + scale[:, None, None] * self.scaled,
            centre + self.of_residuals.quantiles(chances[0], levels),
            self.of_outcomes.quantiles(chances[1], levels),
        ]
        return np.stack(quantiles) * _SIGNS[:, None]


@saved
@dataclass(frozen=True, eq=False)
class BlendedTails:
    """The blend, and its calibration on n of the training rows.

    Attributes
    ----------
    weights : ndarray of shape (3, 2)
        Of each model, in the lower and the upper tail.
    rows : ndarray of shape (n,)
        In increasing order.
    held_out : ndarray of shape (n, 2, rungs)
        Their blended ladders.
    scores : ndarray of shape (2, n)
        Their outcomes' heights on those. With groups there are fewer: see `as_if_independent`.
    """

    models: TailModels
    weights: Floats
    rows: Indices
    held_out: Floats
    scores: Floats

    @classmethod
    def fit(cls, training: Training, centre: Floats, scale: Floats, key: int) -> BlendedTails:
        """`centre` and `scale`, (n,), are the held-out surface and the noise's deviation."""
        rows = np.sort(shuffled(key, training.n_rows)[:_MOST_ROWS])
        y, centre, scale = training.y[rows], centre[rows], np.maximum(scale[rows], _SLACK)
        models, ladders = _fit_models(training, rows, centre, scale, key)
        signed, weights = y[:, None] * _SIGNS, np.empty((len(ladders), 2))
        for side in range(2):
            weights[:, side] = _weigh(ladders[:, :, side], signed[:, side])
        blended = _blend(ladders, weights)
        heights = _heights(blended, scale, signed - _SLACK / 2)
        # Every interval contains the prediction, and so covers one side of it at any level.
        heights[signed <= training.held_out.mean[rows] * _SIGNS] = 0
        scores = np.ascontiguousarray(heights.T)
        if training.groups is not None:
            scores = as_if_independent(scores, take_groups(training.groups, rows))
        return cls(models, weights, rows, blended, scores)

    def margins(
        self, parts: Parts, centre: Floats, scale: Floats, levels: Floats, run: Run
    ) -> tuple[Floats, Floats]:
        """The reach below and above the prediction, each of shape (m, 1, n_levels)."""
        heights, scale = self._calibrate(levels), np.maximum(scale, _SLACK)
        reach = np.empty((2, len(centre), 1, len(levels)))
        for start in range(0, len(centre), _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            rows = None if parts.training_rows is None else parts.training_rows[chunk]
            some = Parts(parts.queries[chunk], parts.deployed.take(chunk), training_rows=rows)
            ladders = self._ladders(some, centre[chunk], scale[chunk], run)
            for side, sign in enumerate(_SIGNS):
                bounds = _climb(ladders[:, side], scale[chunk], heights[side]) + _SLACK
                reach[side, chunk, 0] = np.maximum(bounds - sign * some.deployed.mean, 0)
        return reach[0], reach[1]

    def _calibrate(self, levels: Floats) -> Floats:
        """The height, (2, n_levels), that a new outcome passes as seldom as each level allows."""
        n_scores, y = self.scores.shape[1], self.models.of_outcomes.values
        tails = tail_shares(levels, n_scores, has_groups=n_scores < len(self.rows))
        heights = np.array([upper_tail(np.sort(scores), tails) for scores in self.scores])
        # Where outcomes pile up at a limit, a tail's share of misses can be had only by cutting the
        # pile off at some rows, which would then be covered far too seldom.
        is_piled = np.mean(y == y[[0, -1], None], axis=1, keepdims=True) > tails + 1 / len(y)
        return np.where(is_piled, np.maximum(heights, -logit(tails) / _STEP), heights)

    def _ladders(self, parts: Parts, centre: Floats, scale: Floats, run: Run) -> Floats:
        ladders = _blend(self.models.predict(parts, centre, scale, run), self.weights)
        if parts.training_rows is not None:
            is_seen = np.isin(parts.training_rows, self.rows)
            places = np.searchsorted(self.rows, parts.training_rows[is_seen])
            ladders[is_seen] = self.held_out[places]
        return ladders


def _levels(n_rungs: int) -> Floats:
    """The quantile level of each rung, (2, n_rungs)."""
    return expit(np.outer(_SIGNS, _STEP * np.arange(n_rungs)))


def _fit_models(
    training: Training, rows: Indices, centre: Floats, scale: Floats, key: int
) -> tuple[TailModels, Floats]:
    """The models of the training `rows`, and their held-out ladders there."""
    y, run = training.y[rows], dataclasses.replace(training.run, cache=training.run.cache // 2)
    features, uses_tree_variance = held_out_features(training, rows, centre)
    # About the fewest rows that the forests could isolate and then split.
    even_out_repeats(features, training.X.shape[1], math.isqrt(len(y)))
    (of_residuals, of_outcomes), chances = zip(
        *(
            BinForest.fit(training.backend, features, rows, target, size, derive(key, size), run)
            for target, size in ((y - centre, tuned.RESIDUAL_BINS), (y, tuned.OUTCOME_BINS))
        ),
        strict=True,
    )
    n_rungs = int(np.clip(math.log(len(y)) / _STEP, _FEWEST_RUNGS, _MOST_RUNGS))
    scaled = np.quantile((y - centre) / scale, _levels(n_rungs))
    models = TailModels(scaled, of_residuals, of_outcomes, uses_tree_variance)
    return models, models.ladders(centre, scale, list(chances))


def _weigh(ladders: Floats, y: Floats) -> Floats:
    """The weights, (3,), of one tail's `ladders`, (3, n, rungs).

    The best blend of a small sample is partly luck, so each counts by its chance of being as good.
    """
    levels, ladders = _levels(ladders.shape[-1])[1, _JUDGED], ladders[..., _JUDGED].copy()
    # Under a normal law, this gives each level the same expected loss.
    units, losses = np.exp(-(ndtri(levels) ** 2) / 2), []
    for blend in _BLENDS:
        misses = y[:, None] - np.minimum(np.tensordot(blend, ladders, 1), y.max())
        losses.append((misses * (levels - (misses < 0))) @ (1 / units))
    excess = np.array(losses) - min(losses, key=np.mean)
    errors = excess.std(axis=1) / math.sqrt(len(y))
    chances = ndtr(-excess.mean(axis=1) / (errors + _SLACK))
    # Rounded, so that a linear-algebra library's last digits change no bound.
    weights = (chances @ _BLENDS / chances.sum()).round(3)
    return weights / weights.sum()


def _blend(ladders: Floats, weights: Floats) -> Floats:
    """Shape (m, 2, rungs). A matrix product's rounding would depend on the other rows."""
    return np.sum(ladders * weights[:, None, :, None], axis=0)


def _heights(ladders: Floats, scale: Floats, y: Floats) -> Floats:
    """The least height, in rungs, at which `ladders`, (n, 2, rungs), reach `y`, (n, 2)."""
    beyond = ladders[..., -1:] + _STEP * scale[:, None, None]
    rung = np.maximum(np.sum(ladders < y[..., None], axis=-1, keepdims=True) - 1, 0)
    extended = np.concatenate([ladders, beyond], axis=-1)
    low, high = (np.take_along_axis(extended, at, -1)[..., 0] for at in (rung, rung + 1))
    return rung[..., 0] + np.maximum(y - low, 0) / np.maximum(high - low, _SLACK**2)


def _climb(ladders: Floats, scale: Floats, heights: Floats) -> Floats:
    """The values, (m, n_levels), of one tail's `ladders`, (m, rungs), at `heights`."""
    extended = np.column_stack([ladders, ladders[:, -1] + _STEP * scale])
    rung = np.minimum(heights, ladders.shape[1] - 1).astype(np.intp)
    low, high = extended[:, rung], extended[:, rung + 1]
    return low + (heights - rung) * (high - low)
