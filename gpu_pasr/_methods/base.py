"""What every method is given and what it provides. All values are in working units."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from gpu_pasr._arrays import Floats
from gpu_pasr._keys import Purpose, derive, shuffled
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr._run import Run
from gpu_pasr._task import Task
from gpu_pasr.backends.base import Backend, Forest, Predictions
from gpu_pasr.laws.base import Law

_CROSS_FIT_FOLDS = 5
_CROSS_FIT_TREES = 100


@dataclass(frozen=True, eq=False)
class Training:
    """The training data and the forest deployed on them. `y` is (n,) or (columns, n)."""

    backend: Backend
    deployed: Forest
    y: Floats
    key: int
    run: Run

    @property
    def task(self) -> Task:
        return self.backend.problem.task

    @property
    def n_rows(self) -> int:
        return self.y.shape[-1]

    @functools.cached_property
    def held_out(self) -> Predictions:
        """Each row's prediction, (n, width), from trees that did not see it.

        These are out of bag where possible, and cross-fitted at rows that every tree drew.
        """
        found = self.deployed.out_of_bag(self.run)
        shape = (self.n_rows, self.task.width)
        mean = np.full(shape, np.nan) if found is None else found.mean
        variance = np.zeros(shape) if found is None else found.tree_variance
        uncovered = np.isnan(mean[:, 0])
        key = derive(self.key, Purpose.HELD_OUT)
        n_trees = min(self.backend.n_estimators, _CROSS_FIT_TREES)
        folds = shuffled(key, self.n_rows) % _CROSS_FIT_FOLDS if uncovered.any() else np.empty(0)
        for fold in np.unique(folds[uncovered[: len(folds)]]):
            kept, wanted = (
                np.flatnonzero(folds != fold),
                np.flatnonzero((folds == fold) & uncovered),
            )
            predictions = self.backend.restricted(kept).predict_forests(
                self.y[None, ..., kept],
                np.array([[derive(key, fold)]], dtype=np.uint64),
                n_trees,
                self.backend.as_queries(self.backend.problem.X[wanted]),
                self.run,
            )
            mean[wanted] = predictions.mean[0, 0]
            if variance is not None and predictions.tree_variance is not None:
                variance[wanted] = predictions.tree_variance[0, 0]
            else:
                variance = None
        return Predictions(mean, variance)


@dataclass(frozen=True, eq=False)
class Parts:
    """What is known at some queries. Arrays have shape (m, width).

    Attributes
    ----------
    queries : array of shape (m, p)
    deployed : Predictions
    variance : ndarray or None
        The clipped floor plus the Monte Carlo term. None if the replicates were not needed.
    replicate_mean : ndarray or None
        The replicate forests' mean prediction.
    """

    queries: Any
    deployed: Predictions
    variance: Any = None
    replicate_mean: Any = None


@dataclass(frozen=True, eq=False)
class Margins:
    """How far intervals reach from the prediction.

    Attributes
    ----------
    below, above : ndarray of shape (m, width, n_levels)
        Not negative.
    noise_variance, bias : ndarray of shape (m, width) or None
    """

    below: Floats
    above: Floats
    noise_variance: Floats | None = None
    bias: Floats | None = None


class Method(ABC):
    """A fitted method."""

    law: Law
    needs_pilot: ClassVar[bool] = False

    @property
    def fewest_trees(self) -> int:
        """The fewest trees that "auto" may put in a replicate forest."""
        return 1

    def needs_replicates(self, target: str) -> bool:
        """Whether the margins for `target` use the floor."""
        return True

    def allowance_for_sums(self) -> SumAllowance | None:
        """What keeps intervals for weighted sums of the truth wide enough, if they concern it."""
        return None

    def after_pilot(self, pilot: Pilot) -> Method:
        """The method, finished with what the pilot found. Called if `needs_pilot`."""
        return self

    @abstractmethod
    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        """The margins at each confidence level in `levels`."""


def normal_margin(variance: Any, levels: Floats) -> Floats:
    """Half-widths of shape (*variance.shape, n_levels)."""
    return np.sqrt(variance)[..., None] * -ndtri((1 - levels) / 2)
