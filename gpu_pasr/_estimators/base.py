"""What the estimators share."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_flag, check_training_shape
from gpu_pasr._core.keys import Purpose, derive, root_key
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.run import Run
from gpu_pasr._estimators.checking import CheckingMixin
from gpu_pasr._estimators.joint import JointInferenceMixin
from gpu_pasr._estimators.own_design import OwnDesignMixin
from gpu_pasr._estimators.saving import SavingMixin
from gpu_pasr._inference import pointwise
from gpu_pasr._inference.fitted import Call, Fitted, reserve_working_memory
from gpu_pasr._inference.fitting import calibrate, deploy
from gpu_pasr._inference.floor_choice import FloorRequest
from gpu_pasr._inference.footprint.footprint import inspect_training
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._intake.intake import Intake, take_in
from gpu_pasr._methods.base import Method
from gpu_pasr._nuisance.repeats import warn_of_repeats
from gpu_pasr._nuisance.sampling import redraw_weights
from gpu_pasr._nuisance.training import Training
from gpu_pasr._replicates.budget import Budget
from gpu_pasr._replicates.job import Job, with_workers
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.backends.base import Backend, Problem
from gpu_pasr.backends.choice import Choice, choose_backend
from gpu_pasr.backends.weights import warn_if_weights_shrink_the_sample


class PASREstimator(CheckingMixin, JointInferenceMixin, OwnDesignMixin, SavingMixin):
    """A subclass reads its outcome, calls `_fit`, and provides `_fit_method`."""

    forest: Any
    n_replicates: int | str
    trees_per_forest: int | str
    rtol: float | str
    floor: str = "auto"  # as a default too, for pickles from before it existed
    backend: str
    n_jobs: int | None
    memory_limit: int | str
    progress: bool | str
    random_state: Any
    keep_forests: bool
    checkpoint: str | os.PathLike[str] | None
    client: Any

    # As with scikit-learn's group splitters, routed groups arrive without being asked for.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    #: What the intervals are for.
    _target: str
    _fitted: Fitted

    def __init__(
        self,
        forest: Any = None,
        *,
        n_replicates: int | str = "auto",
        trees_per_forest: int | str = "auto",
        rtol: float | str = "auto",
        floor: str = "auto",
        backend: str = "auto",
        n_jobs: int | None = -1,
        memory_limit: int | str = "auto",
        progress: bool | str = "auto",
        random_state: Any = None,
        keep_forests: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> None:
        self._store_arguments(locals())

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

    def _take_in(
        self, forest: Any, X: Any, y: Any, sample_weight: Any, groups: Any, prefit: Any = False
    ) -> Intake:
        prefit, owner, run = check_flag("prefit", prefit), type(self).__name__, self._resources()
        return take_in(
            forest, X, y, sample_weight, prefit=prefit, owner=owner, run=run, groups=groups
        )

    def _fit(
        self, intake: Intake, problem: Problem, y: Floats, limits: Limits | None = None
    ) -> None:
        """Fit on `y` in working units. A failure leaves the estimator as it was."""
        budget = Budget.from_options(self.n_replicates, self.trees_per_forest, self.rtol)
        key = root_key(self.random_state)
        check_flag("keep_forests", self.keep_forests)
        check_training_shape(problem.X.shape)
        choice = choose_backend(problem, self.backend, self.keep_forests, self._resources())
        request = FloorRequest(self.floor, budget, self._arguments_for_replicates())
        request.check(choice.backend)
        self._warn_of_lost_settings()
        warn_if_weights_shrink_the_sample(choice.backend.problem, y)
        run = reserve_working_memory(choice.backend, self._resources())
        Job.check_options(self.checkpoint, self.random_state)
        footprint = inspect_training(intake, problem)

        if intake.groups is None:
            warn_of_repeats(choice.backend, y, derive(key, Purpose.REPEATS), run)
        backend = redraw_weights(choice.backend, y, key, run)
        y, fit_method = self._prepare_outcome(backend, y, key, run)
        training = deploy(intake, problem, backend, y, key, run)
        fitted = dataclasses.replace(
            calibrate(intake, training, fit_method, request),
            pipeline_footprint=footprint,
            target_scale=intake.scale,
            outcome_limits=limits,
        )
        self._job(fitted).keep(run)
        self._publish(fitted, choice)

    def _arguments_for_replicates(self) -> tuple[str, ...]:
        given = {
            "method='paper'": getattr(self, "method", None) == "paper",
            "keep_forests": self.keep_forests,
            "checkpoint": self.checkpoint is not None,
        }
        return tuple(name for name, is_given in given.items() if is_given)

    @property
    def floor_(self) -> str:
        """How the floor is found: "learned" or "replicates"."""
        return "replicates" if self._fitted.learned_floor is None else "learned"

    @property
    def floor_reason_(self) -> str:
        """Why the floor is found in that way."""
        return self._fitted.floor_reason

    def _publish(self, fitted: Fitted, choice: Choice) -> None:
        self._fitted = fitted
        self.backend_, self.backend_reason_ = choice.name, choice.explain()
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

    def _resources(self) -> Run:
        run = Run.from_options(self.n_jobs, self.memory_limit, self.progress)
        return with_workers(run, self.client)

    def _job(self, fitted: Fitted) -> Job:
        kept = fitted.kept if self.keep_forests else None
        return Job(fitted.backend, fitted.plan, self.checkpoint, self.client, kept)

    def _call(self, target: str | None = None) -> Call:
        """`target` is given only for each row's predictions or intervals."""
        check_is_fitted(self)
        if self._fitted.target_scale is not None:
            self._fitted.target_scale.require(target)
        run = reserve_working_memory(self._fitted.backend, self._resources())
        job, owner = self._job(self._fitted), type(self).__name__
        return Call(self._fitted, job, run, owner, self._labels, self._tidy)

    def _tidy(self, bounds: Floats) -> Floats:
        """Make bounds of shape (m, [k,] 2, n_levels) respect what is known of the truth."""
        return bounds

    def predict(self, X: Any) -> np.ndarray:
        """Return the deployed forest's predictions.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        ndarray of shape (m,), or (m, k) for k quantiles or times
        """
        return pointwise.predict(self._call(self._target), X)

    def predict_interval(
        self, X: Any, confidence_level: Any = 0.95, *, simultaneous: bool = False
    ) -> Floats:
        """Return lower and upper confidence bounds for what the forest estimates.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float or sequence of float, default=0.95
        simultaneous : bool, default=False
            Whether the level holds for all rows and columns at once.

        Returns
        -------
        ndarray of shape (m, 2), or (m, k, 2) for k classes, quantiles or times
            A sequence of levels adds a last axis.
        """
        return pointwise.interval(self._call(), X, confidence_level, self._target, simultaneous)

    def predict_uncertainty(self, X: Any, confidence_level: float = 0.95) -> Uncertainty:
        """Return predictions, their bounds and the parts of their variance.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float, default=0.95

        Returns
        -------
        Uncertainty
            With arrays of shape (m,), or (m, k) for k classes, quantiles or times.
        """
        return pointwise.uncertainty(self._call(), X, confidence_level, self._target)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.target_tags.required = True
        return tags
