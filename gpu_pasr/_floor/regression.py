"""Regression with a log link, for targets that are unbiased but noisy enough to be negative."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import saved

_STEPS, _SETTLED = 12, 0.02
_LARGEST_STEP = 1.5
_LARGEST_LOG = 60.0
_SMALLEST_LEVEL = 1e-3
_SMALLEST_SCALE = 0.1
# Products level off at this many standard deviations, so that they cannot run away.
_REACH = 3.0
# Fitted numbers are rounded, so that a linear-algebra library's last digits change no answer.
_DIGITS = 4


@saved
@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, f standardised features, and their products. Arrays have shape (f, width, 1).

    Features are first clipped to the range that was seen.
    """

    lowest: Floats
    highest: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def fit(cls, features: Floats) -> Basis:
        """`features` has shape (f, width, m)."""
        lowest, highest, centre, scale = (
            summary(features, axis=2)[..., None] for summary in (np.min, np.max, np.mean, np.std)
        )
        return cls(lowest, highest, centre, np.maximum(scale, _SMALLEST_SCALE))

    def terms(self, features: Floats) -> Iterator[Floats]:
        """Each of shape (width, m)."""
        scores = (np.clip(features, self.lowest, self.highest) - self.centre) / self.scale
        yield np.ones_like(scores[0])
        yield from scores
        levelled = scores / np.sqrt(1 + (scores / _REACH) ** 2)
        for first, second in itertools.combinations_with_replacement(levelled, 2):
            yield first * second

    def column(self, number: int) -> Basis:
        return Basis(*(part[:, number : number + 1] for part in vars(self).values()))

    def factor(self, features: Floats, coefficients: Floats) -> Floats:
        """The exponential of the first terms, weighted by `coefficients`, (some terms, width)."""
        total = np.zeros(features.shape[1:])
        # A matrix product's rounding would depend on the other rows.
        for weights, term in zip(coefficients, self.terms(features), strict=False):
            total += weights[:, None] * term
        return _bounded_exp(total)


def _bounded_exp(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


@dataclass(frozen=True, eq=False)
class LogFit:
    """`fitted` is ``base * exp(terms @ coefficients)``.

    `sensitivity`, (n_terms, m), is how much each coefficient moves with each target.
    """

    coefficients: Floats
    fitted: Floats
    sensitivity: Floats


def fit_log_link(
    terms: Floats,
    n_linear: int,
    base: Floats,
    targets: Floats,
    deviation: Callable[[Floats], Floats],
) -> LogFit:
    """Quasi-likelihood with a ridge, which is heavy on all but the first `n_linear` of the terms.

    `terms` has shape (m, n_terms). `deviation` gives the targets' spread from their means.
    """
    penalties = np.where(np.arange(terms.shape[1]) < n_linear, 1.0, tuned.PRODUCT_PENALTY)
    penalties[0] = 1e-9
    coefficients, spread = np.zeros(terms.shape[1]), deviation(base)
    level = np.sum(targets / spread) / np.sum(base / spread)
    coefficients[0] = np.log(max(level, _SMALLEST_LEVEL))
    for _ in range(_STEPS):
        means = base * _bounded_exp(terms @ coefficients)
        weighted = terms.T * (means / deviation(means)) ** 2
        inverse = np.linalg.pinv(weighted @ terms + np.diag(penalties), hermitian=True)
        step = inverse @ (weighted @ (targets / means - 1) - penalties * coefficients)
        moves = np.abs(terms @ step)
        coefficients += step / max(1, moves.max() / _LARGEST_STEP)
        if moves.mean() < _SETTLED:
            break
    coefficients = coefficients.round(_DIGITS)
    fitted = base * _bounded_exp(terms @ coefficients)
    return LogFit(coefficients, fitted, inverse @ weighted / means)
