"""Regression with a log link, for targets that are unbiased but noisy enough to be negative."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, slices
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
_ROWS_AT_ONCE, _ALL = 2048, slice(None)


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
class Terms:
    """The first `size` terms of one column's `basis` at `features`, (f, 1, m).

    They stand for a matrix of shape (size, m), which is made a block at a time to save memory.
    """

    basis: Basis
    features: Floats
    size: int

    def blocks(self, rows: slice = _ALL) -> Iterator[tuple[slice, Floats]]:
        """Yield consecutive parts of `rows`, counted from their start, with the terms there."""
        features = self.features[..., rows]
        for block in slices(features.shape[-1], 1, _ROWS_AT_ONCE):
            terms = self.basis.terms(features[..., block])
            yield block, np.vstack(list(itertools.islice(terms, self.size)))

    def combine(self, coefficients: Floats) -> Floats:
        return np.concatenate([coefficients @ terms for _, terms in self.blocks()])


@dataclass(frozen=True, eq=False)
class LogFit:
    """The means, `fitted`, are a base times the exponential of the combined terms.

    A change d in the targets moves the coefficients by ``inverse @ terms @ (influence * d)``.
    """

    coefficients: Floats
    fitted: Floats
    inverse: Floats
    influence: Floats


def fit_log_link(
    terms: Terms, base: Floats, targets: Floats, deviation: Callable[[Floats], Floats]
) -> LogFit:
    """Quasi-likelihood, with a heavy ridge on products. `deviation` maps means to spreads."""
    is_linear = np.arange(terms.size) <= len(terms.features)
    penalties = np.where(is_linear, 1.0, tuned.PRODUCT_PENALTY)
    penalties[0] = 1e-9
    coefficients, spread = np.zeros(terms.size), deviation(base)
    level = np.sum(targets / spread) / np.sum(base / spread)
    coefficients[0] = np.log(max(level, _SMALLEST_LEVEL))
    logs = np.full(len(base), coefficients[0])
    for _ in range(_STEPS):
        means = base * _bounded_exp(logs)
        weights = (means / deviation(means)) ** 2
        curvature, slope = np.diag(penalties), -penalties * coefficients
        for block, values in terms.blocks():
            weighted = values * weights[block]
            curvature += weighted @ values.T
            slope += weighted @ (targets[block] / means[block] - 1)
        inverse = np.linalg.pinv(curvature, hermitian=True)
        moves = terms.combine(step := inverse @ slope)
        damping = max(1, np.abs(moves).max() / _LARGEST_STEP)
        coefficients, logs = coefficients + step / damping, logs + moves / damping
        if np.abs(moves).mean() < _SETTLED:
            break
    coefficients = coefficients.round(_DIGITS)
    fitted = base * _bounded_exp(terms.combine(coefficients))
    return LogFit(coefficients, fitted, inverse, weights / means)
