"""The steps of `fit` and of prediction that do not depend on the kind of outcome."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpu_pasr import _kernels
from gpu_pasr._arrays import Floats
from gpu_pasr._checks import check_flag, check_level, check_levels
from gpu_pasr._estimators.fitted import Fitted
from gpu_pasr._intake import Intake
from gpu_pasr._joint.mixin import JointInferenceMixin
from gpu_pasr._keys import Purpose, derive, root_key
from gpu_pasr._methods.base import Method, Training
from gpu_pasr._regrown import check_against_regrown, has_readable_trees
from gpu_pasr._replicates.budget import Budget
from gpu_pasr._replicates.job import Job
from gpu_pasr._run import Run
from gpu_pasr._saving.mixin import SavingMixin
from gpu_pasr._tables import TableEncoder, row_index
from gpu_pasr._uncertainty import Uncertainty
from gpu_pasr._warnings import PASRWarning
from gpu_pasr.backends.base import BLOCK, Backend, PairPlan, Problem
from gpu_pasr.backends.choice import adopt_forest, choose_backend
from gpu_pasr.backends.weights import warn_if_weights_shrink_the_sample

FEWEST_ROWS = 10
_LONG_JOB_SECONDS = 600


class PASREstimator(JointInferenceMixin, SavingMixin):
    """A subclass reads its outcome, calls `_fit`, and provides `_fit_method`."""

    forest: Any
    n_replicates: int | str
    trees_per_forest: int | str
    rtol: float
    backend: str
    n_jobs: int | None
    memory_limit: int | str
    progress: bool | str
    random_state: Any
    keep_forests: bool
    checkpoint: str | os.PathLike[str] | None
    client: Any

    _fitted: Fitted

    def _store_arguments(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments as attributes, as scikit-learn requires."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _fit_method(self, training: Training) -> Method:
        raise NotImplementedError

    def _prepare_outcome(
        self, backend: Backend, y: Floats, key: int, run: Run
    ) -> tuple[Floats, Callable[[Training], Method]]:
        """What the forests are grown on, and what fits the method once the first is grown."""
        return y, self._fit_method

    @property
    def _labels(self) -> np.ndarray | None:
        """What each column of a prediction stands for; None if a prediction is one number."""
        return None

    def _fit(self, intake: Intake, problem: Problem, y: Floats) -> None:
        """Fit on `y` in working units. A failure leaves the estimator as it was."""
        budget = Budget.from_options(self.n_replicates, self.trees_per_forest, self.rtol)
        key = root_key(self.random_state)
        check_flag("keep_forests", self.keep_forests)
        _check_shape(problem.X.shape)
        backend, reason = choose_backend(problem, self.backend, self.keep_forests)
        if self.keep_forests:
            backend.check_can_keep_pairs()
        warn_if_weights_shrink_the_sample(backend.problem, y)
        run = self._run(backend)
        Job.check_options(self.checkpoint, self.client, self.random_state)

        y, fit_method = self._prepare_outcome(backend, y, key, run)
        if intake.fitted is not None:
            deployed = adopt_forest(intake.fitted, problem, y)
            if not has_readable_trees(intake.fitted):
                check_against_regrown(deployed, backend, y, key, run)
        else:
            with run.phase("Deployed forest", backend.n_estimators) as shown:
                deployed = backend.fit(
                    y, derive(key, Purpose.DEPLOYED), backend.n_estimators, shown
                )
        with run.phase("Outcome law and pilot") as shown:
            method = fit_method(Training(backend, deployed, y, key, shown))
            pilot = None
            if budget.is_open or method.needs_pilot:
                pilot = budget.run_pilot(backend, method.law, method.fewest_trees, key, shown)
                method = method.after_pilot(pilot)
        plan = PairPlan(method.law, *budget.settle(pilot, backend, method.fewest_trees), key)
        if pilot is not None:
            _warn_if_long(plan, pilot.seconds_per_tree)
        if self.keep_forests:
            backend.keep_pairs(plan, run)
        self._publish(Fitted(intake.features, backend, deployed, method, plan), reason)

    def _publish(self, fitted: Fitted, backend_reason: str) -> None:
        self._fitted = fitted
        self.backend_ = fitted.backend.name
        self.backend_reason_ = backend_reason
        self.n_replicates_ = fitted.plan.n_replicates
        self.trees_per_forest_ = fitted.plan.n_trees
        self.n_features_in_ = fitted.features.n_features
        if fitted.features.names is not None:
            self.feature_names_in_ = np.array(fitted.features.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    @property
    def _encoder(self) -> TableEncoder:
        return self._fitted.features.encoder

    def _run(self, backend: Backend) -> Run:
        """This call's resources, less what any work on the training data takes."""
        run = Run.from_options(self.n_jobs, self.memory_limit, self.progress)
        n_rows, width = len(backend.problem.X), backend.problem.task.width
        per_row = 8 * (2 * BLOCK + 24 * width)  # a block of outcomes, and the law's arrays
        return run.reserve(backend.working_bytes(run.n_threads) + n_rows * per_row + 2**22)

    def _prepare(self, X: Any) -> tuple[Any, Run]:
        """The queries as the backend takes them, and this call's resources."""
        check_is_fitted(self)
        fitted = self._fitted
        run = self._run(fitted.backend)
        queries = fitted.features.transform(X, type(self).__name__)
        return fitted.backend.as_queries(queries), run

    def _job(self, run: Run) -> Job:
        fitted = self._fitted
        if self.keep_forests:
            fitted.backend.keep_pairs(fitted.plan, run)
        return Job(fitted.backend, fitted.plan, self.checkpoint, self.client)

    def _squeeze(self, values: Floats) -> Floats:
        return values[:, 0] if self._labels is None else values

    def _predict(self, X: Any) -> Floats:
        queries, run = self._prepare(X)
        return self._squeeze(self._fitted.predict(queries, run))

    def _predict_interval(
        self, X: Any, confidence_level: Any, target: str, simultaneous: bool
    ) -> Floats:
        levels = check_levels(confidence_level)
        queries, run = self._prepare(X)
        job = self._job(run)
        if check_flag("simultaneous", simultaneous):
            from gpu_pasr._joint.bands import pointwise_levels

            levels = pointwise_levels(self._fitted, queries, levels, target, job, run)
        arrays, _ = self._fitted.infer(queries, levels, target, job, run, whole=False)
        bounds = self._squeeze(np.stack([arrays["lower"], arrays["upper"]], axis=2))
        return bounds if np.ndim(confidence_level) else bounds[..., 0]

    def _predict_uncertainty(self, X: Any, confidence_level: Any, target: str) -> Uncertainty:
        level = check_level(confidence_level)
        queries, run = self._prepare(X)
        job = self._job(run)
        arrays, n_clipped = self._fitted.infer(queries, [level], target, job, run, whole=True)
        arrays |= {name: arrays[name][..., 0] for name in ("lower", "upper")}
        fields: dict[str, Any] = {"noise_variance": None, "bias": None}
        fields |= {name: self._squeeze(values) for name, values in arrays.items()}
        return Uncertainty(
            **fields,
            confidence_level=level,
            target=target,
            n_clipped=n_clipped,
            labels=self._labels,
            index=row_index(X),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags


def _check_shape(shape: tuple[int, ...]) -> None:
    n_rows, n_features = shape
    if n_rows < FEWEST_ROWS:
        raise ValueError(
            f"X has {n_rows} sample{'s' * (n_rows != 1)}, but at least {FEWEST_ROWS} rows are "
            "needed to estimate the outcome's noise."
        )
    if n_rows > _kernels.MAX_ROWS or n_features > _kernels.MAX_FEATURES:
        raise ValueError(
            f"X has shape {shape}, but at most {_kernels.MAX_ROWS:,} rows and "
            f"{_kernels.MAX_FEATURES:,} columns are supported. Use a sample of it."
        )


def _warn_if_long(plan: PairPlan, seconds_per_tree: float) -> None:
    n_trees = 2 * plan.n_replicates * plan.n_trees
    if (seconds := n_trees * seconds_per_tree) > _LONG_JOB_SECONDS:
        warnings.warn(
            f"Each call that needs the floor will grow {n_trees:,} trees, which should take about "
            f"{datetime.timedelta(seconds=round(seconds))} (h:mm:ss) here for a few hundred rows. "
            "Doubling rtol cuts that to a quarter; checkpoint= lets a call resume.",
            PASRWarning,
            stacklevel=4,
        )
