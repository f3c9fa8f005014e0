"""Whether an observed average is further from a claim than chance allows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, ndtri, stdtr, stdtrit
from scipy.stats import binom

from gpu_pasr._core.arrays import Floats, Indices

_TAIL = 0.025
# A smaller gap, in standard deviations of one row, is no fault: 2.2 points at 95%, and 5 at 50%.
_SMALLEST_GAP = 0.1


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows' weights, which sum to 1, and their groups as codes from 0."""

    weights: Floats
    groups: Indices | None

    @property
    def n_draws(self) -> int:
        return len(self.weights) if self.groups is None else int(self.groups.max()) + 1

    def mean(self, values: Floats) -> float:
        return float(self.weights @ values)

    def totals(self, values: Floats) -> np.ndarray:
        return values if self.groups is None else np.bincount(self.groups, values)

    def variance_of_mean(self, values: Floats) -> float:
        """The sandwich estimate, which lets a group's rows depend on each other in any way."""
        return float(np.sum(self.totals(self.weights * (values - self.mean(values))) ** 2))

    def correlation(self, values: Floats) -> float:
        """Between two rows of one group. Where the values cannot show it, it is taken as 1."""
        alone = Sample(self.weights, None)
        spread = self.mean((values - self.mean(values)) ** 2)
        pairs = np.sum(self.totals(self.weights) ** 2) - np.sum(self.weights**2)
        if self.n_draws < 2 or spread * pairs < 1e-18:
            return 1.0
        shared = self.variance_of_mean(values) - alone.variance_of_mean(values)
        return float(np.clip(shared / (spread * pairs), 0, 1))


@dataclass(frozen=True)
class ShareChance:
    """A share varies as it would among `size` independent rows."""

    size: int

    @classmethod
    def of(cls, sample: Sample, values: Floats, correlation: float, most: float) -> ShareChance:
        """Korn and Graubard's effective size, and no more than a known `correlation` allows."""
        alone, together = np.sum(sample.weights**2), np.sum(sample.totals(sample.weights) ** 2)
        size = min(most, 1 / (alone + correlation * (together - alone)))
        share = sample.mean(values)
        if values.min() < values.max() and (variance := sample.variance_of_mean(values)) > 1e-18:
            size = min(size, share * (1 - share) / variance)
        if sample.n_draws < len(values):
            size *= (ndtri(_TAIL) / stdtrit(max(sample.n_draws - 1, 1), _TAIL)) ** 2
        return cls(max(1, round(size)))

    def range(self, expected: float) -> tuple[float, float]:
        if not 0 < expected < 1:
            return expected, expected
        low, high = binom.ppf([_TAIL, 1 - _TAIL], self.size, expected) / self.size
        return low, high

    def of_at_most(self, observed: float, expected: float) -> float:
        count = min(math.ceil(observed * self.size - 1e-6), self.size)
        return float(bdtr(count, self.size, np.clip(expected, 0, 1)))

    def of_at_least(self, observed: float, expected: float) -> float:
        return self.of_at_most(1 - observed, 1 - expected)

    def smallest_gap(self, expected: float) -> float:
        return _SMALLEST_GAP * math.sqrt(max(expected * (1 - expected), 0))


@dataclass(frozen=True)
class MeanChance:
    """A mean varies as Student's t does."""

    standard_error: float
    degrees: int

    @classmethod
    def of(cls, sample: Sample, values: Floats) -> MeanChance:
        degrees = max(sample.n_draws - 1, 1)
        variance = sample.variance_of_mean(values) * sample.n_draws / degrees
        return cls(max(math.sqrt(variance), 1e-300), degrees)

    def range(self, expected: float) -> tuple[float, float]:
        reach = -float(stdtrit(self.degrees, _TAIL)) * self.standard_error
        return expected - reach, expected + reach

    def of_at_most(self, observed: float, expected: float) -> float:
        return float(stdtr(self.degrees, (observed - expected) / self.standard_error))

    def of_at_least(self, observed: float, expected: float) -> float:
        return self.of_at_most(-observed, -expected)

    def smallest_gap(self, expected: float) -> float:
        return 0.0
