"""A fitted model, and the path from queries to intervals that every estimator shares."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._intake import Features
from gpu_pasr._methods.base import Method, Parts
from gpu_pasr._moments import PairMoments
from gpu_pasr._replicates.job import Job
from gpu_pasr._run import Run
from gpu_pasr._task import Task
from gpu_pasr._warnings import PASRWarning
from gpu_pasr.backends.base import Backend, Forest, PairPlan, Predictions

_VARIANCES = ("covariance_floor", "floor_standard_error", "monte_carlo_variance", "noise_variance")
_PROBABILITY_KINDS = ("classes", "survival")


@dataclass(frozen=True, eq=False)
class Fitted:
    """Everything that `fit` produces. Results are in the user's units, with shape (m, k).

    k is the task's width, except that two classes have two columns.
    """

    features: Features
    backend: Backend
    deployed: Forest
    method: Method
    plan: PairPlan

    @property
    def task(self) -> Task:
        return self.backend.problem.task

    def predict(self, queries: Any, run: Run) -> Floats:
        chunks = Job(self.backend, self.plan).query_chunks(len(queries), run)
        return np.concatenate([self.point(self.deployed.predict(queries[c], run)) for c in chunks])

    def point(self, deployed: Predictions) -> Floats:
        if deployed.own is not None:
            return deployed.own
        values = self.task.to_original_units(deployed.mean)
        if self.task.kind in _PROBABILITY_KINDS:
            values = np.clip(values, 0, 1)
        return self.both_classes(values, 1 - values)

    def both_classes(self, second: Floats, first: Floats | None = None) -> Floats:
        """Give two classes a column each; the first repeats the second unless it is given."""
        if self.task.n_classes != 2:
            return second
        return np.concatenate([second if first is None else first, second], axis=1)

    def monte_carlo_variance(self, deployed: Predictions, moments: PairMoments) -> Floats:
        """The deployed forest's variance at fixed outcomes, in working units."""
        assert deployed.tree_variance is not None
        n_trees, small = self.backend.n_estimators, self.plan.n_trees
        if n_trees == 1:
            # One tree has no variance of its own to measure, so the replicates' stands in.
            return moments.forest_noise * small
        variance = deployed.tree_variance / n_trees
        if self.backend.shares_noise:
            variance = variance + np.maximum(
                moments.forest_noise - moments.tree_variance / small, 0
            )
        return variance

    def infer(
        self, queries: Any, levels: list[float], target: str, job: Job, run: Run, *, whole: bool
    ) -> tuple[dict[str, Floats], int]:
        """Return arrays named as in `Uncertainty`, and how many floors were clipped.

        "lower" and "upper" have a last axis for `levels`. Unless `whole`, nothing else is returned.
        """
        passes: Iterator[tuple[slice, PairMoments | None]]
        if whole or self.method.needs_replicates(target):
            passes = job.moments(queries, run)
        else:
            passes = ((chunk, None) for chunk in job.query_chunks(len(queries), run))
        arrays: dict[str, Floats] = {}
        n_clipped = 0
        for chunk, moments in passes:
            found = self._infer_chunk(queries[chunk], moments, np.array(levels), target, run)
            for name in found if whole else ("lower", "upper"):
                if name not in arrays:
                    arrays[name] = np.empty((len(queries), *found[name].shape[1:]))
                arrays[name][chunk] = found[name]
            if moments is not None:
                n_clipped += int(np.sum(self.both_classes(moments.floor) < 0))
        if n_clipped:
            warnings.warn(
                f"{n_clipped:,} of {arrays['lower'][..., 0].size:,} floor estimates were negative "
                "and were set to zero. More replicates or trees per forest make this rarer.",
                PASRWarning,
                stacklevel=4,
            )
        return arrays, n_clipped

    def _infer_chunk(
        self, queries: Any, moments: PairMoments | None, levels: Floats, target: str, run: Run
    ) -> dict[str, Floats]:
        deployed, scale = self.deployed.predict(queries, run), self.task.scale
        parts, found = Parts(queries, deployed), {}
        if moments is not None:
            floor = np.maximum(moments.floor, 0)
            monte_carlo = self.monte_carlo_variance(deployed, moments)
            parts = Parts(queries, deployed, floor + monte_carlo, moments.mean)
            found["covariance_floor"] = floor
            found["floor_standard_error"] = moments.floor_standard_error
            found["monte_carlo_variance"] = monte_carlo
            found["standard_error"] = np.sqrt(floor + monte_carlo)
        margins = self.method.margins(parts, levels, target, run)
        if margins.noise_variance is not None:
            found["noise_variance"] = margins.noise_variance
        found = {
            name: self.both_classes(values * (scale**2 if name in _VARIANCES else scale))
            for name, values in found.items()
        }
        if margins.bias is not None:
            found["bias"] = scale * self.both_classes(margins.bias, -margins.bias)

        point = found["prediction"] = self.point(deployed)
        lower = point[..., None] - scale * self.both_classes(margins.below, margins.above)
        upper = point[..., None] + scale * self.both_classes(margins.above, margins.below)
        if self.task.kind in _PROBABILITY_KINDS:
            lower, upper = np.clip(lower, 0, 1), np.clip(upper, 0, 1)
        return found | {"lower": lower, "upper": upper}
