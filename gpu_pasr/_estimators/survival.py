"""Survival curves."""

from __future__ import annotations

import os
from typing import Any, ClassVar, Self

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task
from gpu_pasr._core.warnings import warn
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.checking import remembers_warnings
from gpu_pasr._estimators.inputs import native_design, read_indicator, read_points, read_quantity
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._inference.concordance import concordance
from gpu_pasr._inference.evaluation.result import Evaluation
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.survival import SurvivalMethod
from gpu_pasr._nuisance.training import Training

_DEFAULT_TIMES = 20
_FEWEST_AT_RISK = 10
_FEWEST_EVENTS = 10
_LONGEST = 1e30  # the engine's limit


@saved
@document_shared_options
class PASRSurvival(PASREstimator):
    """A random survival forest, with confidence bands for S(t | x).

    Trees split by the log-rank test, and the forest averages their leaves' Kaplan-Meier curves.
    It predicts the probability of surviving past each of `times_`. Neither bound rises with time.

    Parameters
    ----------
    forest : ForestDesign or None
        None is ``ForestDesign(min_samples_leaf=10)``. Only the native backend grows this forest.
    times : float, increasing sequence of float or None, default=None
        When survival is estimated, in the outcome's units and no later than the longest follow-up.
        None takes up to 20 event times, with about equally many events between them. With one
        number, results have no axis for the times. The trees do not depend on `times`.
    {shared_parameters}

    Attributes
    ----------
    times_ : ndarray of shape (k,), or of shape () for one number
    {shared_attributes}
    """

    _target = "survival"
    _own_settings: ClassVar = {"min_samples_leaf": 10}
    times: Any

    def __init__(
        self,
        forest: ForestDesign | None = None,
        *,
        times: Any = None,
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

    @remembers_warnings
    def fit(self, X: Any, y: Any, event: Any = None, groups: Any = None) -> Self:
        """Grow the forest, fit the laws of event and censoring times, and settle the replicates.

        Parameters
        ----------
        X : array-like or data frame of shape (n, p)
        y : array-like or structured array of shape (n,)
            The time of each row's event or censoring; or scikit-survival's structured outcome,
            whose two fields are the event and the time.
        event : array-like of shape (n,), optional
            True or 1 for an event, and False or 0 for censoring. Needed unless `y` is structured.
        groups : array-like of shape (n,), optional
            A label for each row. Rows of one group may be dependent, and intervals are then for a
            row of a new group.

        Returns
        -------
        self
        """
        design = native_design(self._given_or_own_forest, "survival")
        intake = self._take_in(design, X, y, None, groups)
        time, event = _read_outcome(y, event, len(intake.X))
        times = _default_times(time, event) if self.times is None else _read_times(self.times, time)
        task = Task("survival", points=tuple(times.ravel().tolist()))
        self._fit(intake, intake.problem(task, None), np.stack([time, event]))
        self.times_ = times
        _warn_if_thin(time, event, task.points[-1])
        return self

    def score(self, X: Any, y: Any, event: Any = None) -> float:
        """Return Harrell's concordance index: how often, of two rows, the riskier failed first.

        A row's risk is its predicted chance of the event, averaged over `times_`.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        y, event : array-like of shape (m,)
            As in `fit`. A search passes only `y` on to `score`, so give it a structured one.

        Returns
        -------
        float
            1 is a perfect order, and 0.5 is chance.
        """
        survival = self.predict(X)
        risk = -survival.reshape(len(survival), -1).mean(axis=1)
        return concordance(risk, *_read_outcome(y, event, len(risk), "score"))

    def evaluate(
        self,
        X: Any = None,
        y: Any = None,
        event: Any = None,
        *,
        confidence_level: Any = 0.95,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> Evaluation:
        """Check the curves and their bands against Kaplan and Meier's, overall and by slice.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p), optional
            Rows that the model was not fitted on. By default the training rows, out of bag.
        y, event : array-like of shape (m,), optional
            As for `fit`.
        confidence_level : float, default=0.95
        groups, sample_weight : array-like of shape (m,), optional
            As for `PASRRegressor.evaluate`.

        Returns
        -------
        Evaluation
        """
        return self._evaluate(X, (y, event), confidence_level, groups, sample_weight)

    def _read_held_out(
        self, outcome: tuple[Any, ...], queries: Floats, groups: Indices | None
    ) -> Floats:
        y, event = outcome
        return np.stack(_read_outcome(y, event, len(queries), "evaluate"))

    def _fit_method(self, training: Training) -> Method:
        return SurvivalMethod.fit(training)

    @property
    def _labels(self) -> np.ndarray | None:
        return self.times_ if self.times_.ndim else None

    def _tidy(self, bounds: Floats) -> Floats:
        """Widen the bounds until neither rises with time. Narrowing them would lose coverage."""
        if self.times_.ndim:
            bounds[:, :, 0] = np.minimum.accumulate(bounds[:, :, 0], axis=1)
            bounds[:, ::-1, 1] = np.maximum.accumulate(bounds[:, ::-1, 1], axis=1)
        return bounds


def _read_outcome(y: Any, event: Any, n_rows: int, call: str = "fit") -> tuple[Floats, Floats]:
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if fields is not None:
        if event is not None:
            raise ValueError("y is structured, so it already holds the events. Leave event out.")
        if len(fields) != 2:
            raise ValueError(
                f"A structured y must have two fields, the event and the time; got {fields}."
            )
        event, y = (y[name] for name in sorted(fields, key=lambda name: y[name].dtype != bool))
    elif event is None:
        raise ValueError(
            f"{call} needs to know which times are censored. Call {call}(X, time, event), with "
            "event True where the event was seen, or pass a structured array as y, such as "
            "numpy.rec.fromarrays([event, time])."
        )
    if np.asarray(y).dtype.kind == "b":
        raise ValueError(f"The times are True or False. The order is {call}(X, time, event).")
    time = read_quantity(y, n_rows, "time", "Give durations as numbers, such as days.")
    event = read_indicator(event, n_rows, "event", "the event", "censoring")
    if time.min() < 0:
        raise ValueError(
            f"time is negative at row {time.argmin()} ({time.min():g}). Give each row's time since "
            "the start of its follow-up."
        )
    if time.max() > _LONGEST:
        raise ValueError(f"time reaches {time.max():g}, above {_LONGEST:g}. Use larger units.")
    if not event.any():
        raise ValueError(
            "Every row is censored, so there is no event to learn from. Check that event is True "
            "or 1 where the event was seen."
        )
    return time, event


def _default_times(time: Floats, event: Floats) -> Floats:
    seen = time[event > 0]
    followed = seen[seen <= np.sort(time)[-min(_FEWEST_AT_RISK, len(time))]]
    shares = np.arange(1, _DEFAULT_TIMES + 1) / (_DEFAULT_TIMES + 1)
    return np.unique(np.quantile(followed if len(followed) else seen, shares, method="lower"))


def _read_times(times: Any, followed: Floats) -> Floats:
    """Return shape (k,), or () for one number."""
    expected = "None, a number from 0 up, or a sequence of such numbers"
    values = read_points(times, "times", lambda time: time >= 0, expected)
    if values.max() > followed.max():
        raise ValueError(
            f"times reaches {values.max():g}, but the longest follow-up is {followed.max():g}, and "
            "the data say nothing of survival after it. Use earlier times, in the units of y."
        )
    return values


def _warn_if_thin(time: Floats, event: Floats, last: float) -> None:
    consequence = "so the bands may cover too rarely"
    if (n_events := int(event.sum())) < _FEWEST_EVENTS:
        warn(f"Only {n_events} of the rows had the event, {consequence}. Use more data.")
    elif (n_at_risk := int(np.sum(time >= last))) < _FEWEST_AT_RISK:
        warn(
            f"Only {n_at_risk} of the rows were followed to time {last:g}, {consequence}. Use "
            "earlier times."
        )
