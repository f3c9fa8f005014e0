"""What each kind of model claims of some rows, beside what happened.

Only an outcome is ever seen, never a probability, a quantile or an effect. But each of those
implies the average of something that is seen, so every check compares two averages.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices

# Bounds pass through working units, which may move an outcome that lies on one by a last digit.
_ROUNDING = 1e-12
_FEWEST_FOLLOWED = 5


class Claim(NamedTuple):
    """On average `least` is at most `ceiling`, and `most` is at least `floor`. Shapes are (m, k).

    `least` and `most` are observed, and differ where ties or an interval leave room.
    """

    least: Floats
    most: Floats
    floor: Floats
    ceiling: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """k checks on m rows.

    Attributes
    ----------
    labels, levels : sequence of length k
        Each check's class, quantile or time, and its confidence level.
    of_predictions, of_intervals : Claim
        The same for outcome intervals, whose claim is their coverage.
    predictions : ndarray of shape (m, k)
    averaged : dict
        Further arrays of shape (m, k), whose means are reported.
    weights : ndarray of shape (m,)
    is_share : bool
        Whether what is observed is 0 or 1.
    follow_up : ndarray of shape (2, m) or None
        Times and events, if some observations are censored.
    """

    labels: Sequence[Any]
    levels: Sequence[float]
    of_predictions: Claim
    of_intervals: Claim
    predictions: Floats
    averaged: dict[str, Floats]
    weights: Floats
    is_share: bool = True
    follow_up: Floats | None = None

    def weigh(self, rows: Indices, check: int) -> tuple[Floats, float]:
        """The rows' weights, and the most independent rows that they can count as."""
        if self.follow_up is None:
            return self.weights[rows], len(rows)
        time, event = self.follow_up[:, rows]
        return _weigh_uncensored(time, event, self.labels[check], self.weights[rows])


def interval_score(y: Floats, lower: Floats, upper: Floats, level: Any) -> Floats:
    """Winkler's: the width, plus a penalty in proportion to a miss. Lower is better."""
    return upper - lower + 2 / (1 - level) * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def of_outcomes(
    y: Floats, prediction: Floats, bounds: Floats, levels: list[float], weights: Floats
) -> Evidence:
    """`bounds` has shape (m, 2, n_levels)."""
    y, lower, upper, slack = y[:, None], bounds[:, 0], bounds[:, 1], _slack(y)
    below, above = 1.0 * (y < lower - slack), 1.0 * (y > upper + slack)
    inside, promised = 1 - below - above, np.broadcast_to(levels, lower.shape)
    claim = Claim(inside, inside, promised, promised)
    averaged: dict[str, Any] = {
        "width": upper - lower,
        "interval_score": interval_score(y, lower, upper, promised),
        "below": below,
        "above": above,
    }
    predictions = np.broadcast_to(prediction[:, None], lower.shape)
    return Evidence([None] * len(levels), levels, claim, claim, predictions, averaged, weights)


class Estimates(NamedTuple):
    """Predictions for k `labels`, and their bounds at one `level`. Arrays have shape (m, k)."""

    prediction: Floats
    lower: Floats
    upper: Floats
    labels: Sequence[Any]
    level: float

    def against(
        self, seen: Floats, weights: Floats, scores: dict[str, Floats], **options: Any
    ) -> Evidence:
        """The evidence, if `seen` has the estimated values as its means."""
        point = Claim(seen, seen, self.prediction, self.prediction)
        interval = Claim(seen, seen, self.lower, self.upper)
        extras = {"lower": self.lower, "upper": self.upper} | scores
        return self.evidence(point, interval, weights, extras, **options)

    def evidence(
        self, point: Claim, interval: Claim, weights: Floats, extras: Any, **options: Any
    ) -> Evidence:
        levels, averaged = [self.level] * len(self.labels), {"width": self.upper - self.lower}
        return Evidence(
            self.labels, levels, point, interval, self.prediction, averaged | extras, weights,
            **options,
        )  # fmt: skip


def of_classes(happened: Floats, found: Estimates, weights: Floats) -> Evidence:
    return found.against(happened, weights, {"brier_score": (happened - found.prediction) ** 2})


def of_survival(follow_up: Floats, found: Estimates, weights: Floats) -> Evidence:
    time, event = follow_up[..., None]
    survived = 1.0 - ((time <= np.array(found.labels)) & (event > 0))
    scores = {"brier_score": (survived - found.prediction) ** 2}
    return found.against(survived, weights, scores, follow_up=follow_up)


def of_effects(product: Floats, square: Floats, found: Estimates) -> Evidence:
    """With w the treatment and r the outcome, each less its mean given X, these are w r and w w."""
    return found.against((product / square)[:, None], square, {}, is_share=False)


def of_quantiles(y: Floats, found: Estimates, weights: Floats) -> Evidence:
    y, slack, shares = y[:, None], _slack(y), np.broadcast_to(found.labels, found.lower.shape)

    def claim(low: Floats, high: Floats) -> Claim:
        least, most = np.array([y < low - slack, y <= high + slack], dtype=np.float64)
        return Claim(least, most, shares, shares)

    errors = y - found.prediction
    point, interval = claim(found.prediction, found.prediction), claim(found.lower, found.upper)
    extras = {
        "lower": interval.least,
        "upper": interval.most,
        "pinball_loss": errors * (shares - (errors < 0)),
    }
    return found.evidence(point, interval, weights, extras)


def _slack(y: Floats) -> Floats:
    return _ROUNDING * (np.abs(y[:, None]) + np.abs(y).mean())


def _weigh_uncensored(
    time: Floats, event: Floats, at: float, weights: Floats
) -> tuple[Floats, float]:
    """Each row whose fate at `at` is known, over the chance of that. This gives Kaplan-Meier."""
    is_lost = (event == 0) & (time < at)
    if not is_lost.any():
        return weights, len(time)
    if np.count_nonzero(weights[time >= at]) < _FEWEST_FOLLOWED:
        return np.zeros_like(weights), 0
    # In a tie, an event comes just before the censoring.
    order = np.lexsort((is_lost, np.minimum(time, at)))
    at_risk = np.cumsum(weights[order][::-1])[::-1]
    still_followed = np.empty(len(time))
    still_followed[order] = np.cumprod(1 - (weights * is_lost)[order] / np.maximum(at_risk, 1e-300))
    return weights * ~is_lost / still_followed, len(time) * float(still_followed.min())
