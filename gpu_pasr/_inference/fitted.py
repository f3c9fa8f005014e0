"""A fitted model, and one call on it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.moments import Floors
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.task import Task
from gpu_pasr._core.warnings import warn
from gpu_pasr._floor.model import LearnedFloor
from gpu_pasr._inference.columns import Columns
from gpu_pasr._inference.footprint.footprint import Footprint
from gpu_pasr._inference.footprint.outside import mark_outside
from gpu_pasr._inference.footprint.seen import count_training_rows
from gpu_pasr._inference.footprint.view import View
from gpu_pasr._inference.record import TrainingRecord
from gpu_pasr._intake.intake import Features
from gpu_pasr._intake.target import TargetScale
from gpu_pasr._methods.base import Method
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import BLOCK, Backend, Forest, PairPlan, Predictions


@saved
@dataclass(frozen=True, eq=False)
class Fitted:
    """Everything that `fit` produces. Results are in the user's units, with shape (m, k).

    k is the task's width, except that two classes have two columns.

    Attributes
    ----------
    plan : PairPlan
        The replicates. With a learned floor, only joint inference and diagnostics grow them.
    learned_floor : LearnedFloor or None
    floor_reason : str
        Why there is one, or none.
    rtol_of_sums : float or None
        If set, a weighted sum gets as few of the replicates as give it this precision.
    outcome_limits : Limits or None
        What a numeric outcome, or an effect on one, cannot pass.
    training : TrainingRecord or None
        None in a model from the first release.
    pipeline_footprint : Footprint or None
        Of the table that went into a pipeline.
    target_scale : TargetScale or None
        Set if the forest is grown on a transformed y. The "user's units" are then the transformed.
    """

    features: Features
    backend: Backend
    deployed: Forest
    method: Method
    plan: PairPlan
    learned_floor: LearnedFloor | None = None
    floor_reason: str = "the release that fitted this model had no other"
    rtol_of_sums: float | None = None
    outcome_limits: Limits | None = None
    training: TrainingRecord | None = None
    pipeline_footprint: Footprint | None = None
    target_scale: TargetScale | None = None

    @property
    def task(self) -> Task:
        return self.backend.problem.task

    def require_training(self, purpose: str) -> TrainingRecord:
        """`purpose` names what the user asked for."""
        if self.training is None:
            raise ValueError(
                f"{purpose} needs the training rows' held-out predictions, which the release that "
                "fitted this model did not keep. Fit the model again."
            )
        return self.training

    @property
    def limits(self) -> Limits:
        """What no prediction or bound may pass."""
        return Limits(0.0, 1.0) if self.task.is_probability else self.outcome_limits or Limits()

    @functools.cached_property
    def kept(self) -> Cache:
        """Where `keep_forests` stores the replicate forests."""
        return Cache()

    @functools.cached_property
    def _measured(self) -> Cache:
        return Cache()

    @property
    def footprint(self) -> Footprint:
        """What the training table covers. It is measured when first needed."""
        if self.pipeline_footprint is None and self._measured.value is None:
            view, problem = View.of_matrix(self.features), self.backend.problem
            self._measured.value = Footprint.measure(view, problem.host_X, problem.groups)
        return self.pipeline_footprint or self._measured.value

    def point(self, deployed: Predictions) -> Floats:
        if deployed.own is not None:
            return deployed.own
        values = self.limits.clip(self.task.to_original_units(deployed.mean))
        return self.both_classes(values, 1 - values)

    def on_scale_of_y(self, values: Floats) -> Floats:
        """Predictions or outcomes, with any transformation of y undone."""
        return values if self.target_scale is None else self.target_scale.predictions(values)

    def both_classes(self, second: Floats, first: Floats | None = None) -> Floats:
        """Give two classes a column each; the first repeats the second unless it is given."""
        if self.task.n_classes != 2:
            return second
        return np.concatenate([second if first is None else first, second], axis=1)

    def monte_carlo_variance(self, deployed: Predictions, floors: Floors) -> Floats:
        """The deployed forest's variance at fixed outcomes, in working units."""
        assert deployed.tree_variance is not None
        traits = self.backend.traits
        if traits.n_estimators == 1:
            # One tree has no variance of its own to measure, so the replicates' stands in.
            return floors.tree_variance
        variance = deployed.tree_variance / traits.n_estimators
        return variance + floors.shared_noise if traits.shares_noise else variance


@dataclass(frozen=True, eq=False)
class Call:
    """A fitted model with the resources of one call.

    Attributes
    ----------
    owner : str
        The estimator's name, for messages.
    labels : ndarray or None
        What each column of a prediction stands for; None if a prediction is one number.
    tidy : callable
        The estimator's last word on bounds of shape (m, [k,] 2, n_levels).
    """

    fitted: Fitted
    job: Job
    run: Run
    owner: str
    labels: np.ndarray | None
    tidy: Callable[[Floats], Floats]

    def floors(self, queries: Floats) -> Iterator[tuple[slice, Floors]]:
        """Yield each chunk of `queries` with its floors."""
        if (learned := self.fitted.learned_floor) is not None:
            return learned.floors(queries, self.run)
        passes, n_trees = self.job.moments(queries, self.run), self.job.plan.n_trees
        return ((chunk, moments.floors(n_trees)) for chunk, moments in passes)

    @property
    def quickest_job(self) -> Job:
        """The learned floor's stored replicates, if there are any."""
        learned = self.fitted.learned_floor
        return self.job if learned is None else learned.surveyor.survey.job(self.run)

    def queries(self, X: Any) -> Floats:
        return self.fitted.features.transform(X, self.owner, self.run)

    def checked_queries(self, X: Any, target: str | None = None) -> tuple[Floats, np.ndarray]:
        """Queries for intervals, and which lie beyond the training data. Misuse gets a warning."""
        queries, footprint = self.queries(X), self.fitted.footprint
        values = footprint.read(self.fitted.features, X, queries)
        if target == "outcome" and (n_seen := count_training_rows(footprint, values)):
            warn(
                f"{n_seen:,} of {len(queries):,} rows are training rows. The forest has seen their "
                "outcomes, so these intervals hold them too often. To judge the training rows, "
                "use oob_uncertainty() and oob_score_."
            )
        return queries, mark_outside(footprint, values)

    @property
    def columns(self) -> Columns:
        """For joint results and diagnostics, in which two classes have only the second's column."""
        return Columns(None if self.fitted.task.n_classes == 2 else self.labels)


def reserve_working_memory(backend: Backend, run: Run) -> Run:
    """`run`, less what any work on the training data takes."""
    n_rows, width = len(backend.problem.X), backend.problem.task.width
    per_row = 8 * (2 * BLOCK + 24 * width)  # a block of outcomes, and the law's arrays
    return run.reserve(backend.traits.working_bytes(run.n_threads) + n_rows * per_row + 2**22)
