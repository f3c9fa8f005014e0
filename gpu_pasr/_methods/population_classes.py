"""Class probabilities in the population that the weights describe.

By Bayes' rule, a class's probability there is in proportion to its probability in the sample times
the mean weight of that class at the row.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Margins, Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._methods.calibrated import CalibratedClassification
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._nuisance.shape import Smoother
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.laws.categorical import CategoricalLaw

_FEWEST_ROWS = 20
_TINY = 1e-12


@saved
@dataclass(frozen=True, eq=False)
class MeanWeight:
    """One class's mean weight: `level`, times what `smoother` gives at a row, if that is modelled.

    `least` is the smallest weight, and `error` the mean squared error, both relative to `level`.
    """

    level: float
    least: float = 1.0
    error: float = 0.0
    smoother: Smoother | None = None

    @classmethod
    def fit(cls, training: Training, weights: Floats, code: int) -> MeanWeight:
        rows, problem = np.flatnonzero(training.y == code), training.backend.problem
        if (level := float(weights[rows].mean())) == 0:
            return cls(level)
        if problem.outcome_weights is None and problem.sample_weight is not None:
            # Sample weights that depend on X alone are the same for every class, and cancel.
            return cls(float(weights[rows].sum() / problem.sample_weight[rows].sum()))
        relative = weights[rows] / level
        if len(rows) < _FEWEST_ROWS or np.ptp(relative) == 0:
            return cls(level, error=float(relative.var()))
        backend = helper_backend(training.backend, training.X[rows], root_share=1 / 4, rows=rows)
        key = derive(training.key, Purpose.WEIGHTS, 4, code)
        smoother, _, _ = Smoother.fit(Training.grow(backend, relative, key, training.run))
        return cls(level, float(relative.min()), smoother.mean_squared_error, smoother)

    def at(self, X: Floats, run: Run) -> Floats:
        """Shape (m,)."""
        if self.smoother is None:
            return np.full(len(X), self.level)
        return self.level * np.maximum(self.smoother.predict(X, run), self.least)


@saved
@dataclass(frozen=True, eq=False)
class PopulationClassification(BiasAwareMethod):
    """The sample's method, with its surface tilted by each class's mean weight.

    Attributes
    ----------
    probabilities : ndarray of shape (n, width)
        The population's, at the training rows.
    gain : ndarray of shape (width,)
        By how much the tilt multiplies a squared error, on average.
    weights : ndarray of shape (n,)
    """

    sample: CalibratedClassification
    mean_weights: tuple[MeanWeight, ...]
    sum_allowance: SumAllowance
    probabilities: Floats
    gain: Floats
    weights: Floats

    @classmethod
    def fit(
        cls, training: Training, weights: Floats, sample: CalibratedClassification
    ) -> PopulationClassification:
        codes, X, truth = range(training.task.n_classes), training.X, sample.truth
        by_class = tuple(MeanWeight.fit(training, weights, code) for code in codes)
        small = _TINY + truth * (1 - truth) / len(X)
        tilts = np.column_stack([weight.at(X, training.run) for weight in by_class])
        probabilities, variance = _tilt(truth, small, tilts, np.zeros(len(codes)))
        pulls = (training.task.targets(training.y) - probabilities) * weights[:, None]
        allowance = SumAllowance.fit(X, np.sum((pulls / weights.sum()) ** 2, axis=0))
        allowance = allowance.for_groups(training, pulls)
        gain = np.maximum(variance.mean(axis=0) / small.mean(axis=0), _TINY)
        return cls(sample, by_class, allowance, probabilities, gain, weights)

    @property
    def law(self) -> CategoricalLaw:  # type: ignore[override]
        return self.sample.law

    @property
    def truth(self) -> Floats:
        return self.probabilities

    @property
    def population_weights(self) -> Floats:
        return self.weights

    def with_bias(self, squared_bias: Floats) -> PopulationClassification:
        sample: Any = self.sample.with_bias(squared_bias / self.gain)
        return dataclasses.replace(self, sample=sample)

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        tilts = np.column_stack([weight.at(parts.queries, run) for weight in self.mean_weights])
        errors = np.array([weight.error * weight.level**2 for weight in self.mean_weights])
        return _tilt(*self.sample.reference(parts, run), tilts, errors)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        reading, (tilted, allowance) = self.sample.read(parts, run), self.reference(parts, run)
        # The tilt stretches the models' disagreement as it does their error.
        before = self.sample.allowance(parts, reading.value)
        doubt = reading.doubt * np.sqrt(allowance / np.maximum(before, _TINY))
        reading = reading._replace(value=tilted, doubt=doubt)
        return self.sample.truth_margins(parts, reading, allowance, levels)


def _tilt(
    shares: Floats, variance: Floats, tilts: Floats, tilt_errors: Floats
) -> tuple[Floats, Floats]:
    """`shares` times `tilts`, normalised, and their variance by the delta method: (m, width)."""
    width = shares.shape[1]
    if width == 1:
        shares, variance = np.hstack([1 - shares, shares]), np.hstack([variance, variance])
    tilted = _normalise(shares * tilts)
    # The slope is taken a standard error inward, since a share of 0 or 1 is not really certain.
    inner = _normalise(shares + np.sqrt(variance))
    total = np.sum(inner * tilts, axis=1, keepdims=True) + _TINY * tilts.max(axis=1, keepdims=True)
    near = inner * tilts / total
    # As for multinomial counts, each class's numerator is taken to err independently.
    own = tilts**2 * variance / np.maximum(1 - inner, _TINY) + inner**2 * tilt_errors
    own /= total**2
    spread = (1 - near) ** 2 * own + near**2 * (own.sum(axis=1, keepdims=True) - own)
    return tilted[:, -width:], spread[:, -width:]


def _normalise(values: Floats) -> Floats:
    totals = values.sum(axis=1, keepdims=True)
    return np.divide(
        values, totals, out=np.full_like(values, 1 / values.shape[1]), where=totals > 0
    )
