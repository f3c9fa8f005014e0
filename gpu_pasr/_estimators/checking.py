"""The estimators' methods for judging a fitted model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sklearn.utils.validation import check_is_fitted

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.task import read_numbers
from gpu_pasr._core.warnings import recorded
from gpu_pasr._inference import out_of_bag
from gpu_pasr._inference.evaluation.evaluate import LEVELS, evaluate
from gpu_pasr._inference.evaluation.result import Evaluation
from gpu_pasr._inference.fitted import Call, Fitted
from gpu_pasr._inference.scores import held_out_score
from gpu_pasr._inference.uncertainty import Uncertainty

_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def remembers_warnings(fit: _Fit) -> _Fit:
    """Keep what an estimator's `fit` warns of, since a report on the model must repeat it."""

    @functools.wraps(fit)
    def remembering(self: Any, *args: Any, **kwargs: Any) -> Any:
        with recorded() as said:
            fit(self, *args, **kwargs)
        self.fit_warnings_ = tuple(said)
        return self

    return cast(_Fit, remembering)


class CheckingMixin:
    """Results at the training rows, and checks of the intervals."""

    _call: Callable[..., Call]
    _fitted: Fitted
    _target: str

    def oob_uncertainty(self, confidence_level: float = 0.95) -> Uncertainty:
        """Return `predict_uncertainty` for the training rows, each judged as if it were new.

        It grows the replicates once for each of five folds, even if the floor is learned.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        Uncertainty
            With a row for each training row, in order and with their index.
        """
        return out_of_bag.uncertainty(self._call(), confidence_level, self._target)

    @property
    def oob_score_(self) -> float:
        """The score on the training rows, each predicted by trees that did not see it.

        That is R^2, accuracy, the share of pinball loss removed, or concordance, as for `score`.
        For effects it is the share of a constant effect's squared error in the outcomes removed.
        """
        check_is_fitted(self)
        try:
            record = self._fitted.require_training("oob_score_")
        except ValueError as error:
            raise AttributeError(error) from None  # so that hasattr works
        fitted = self._fitted
        if fitted.target_scale is not None:
            y, held_out = (
                fitted.on_scale_of_y(fitted.task.to_original_units(values))
                for values in (record.y, record.held_out)
            )
            record = dataclasses.replace(record, y=y, held_out=held_out)
        return held_out_score(fitted.task, record)

    def evaluate(
        self,
        X: Any = None,
        y: Any = None,
        *,
        confidence_level: Any = LEVELS,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> Evaluation:
        """Check the intervals against outcomes that the model has not seen.

        A regressor's outcome intervals are checked for coverage. Other estimates are checked for
        calibration, and their intervals for whether they allow for any gap.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p), optional
            Rows that the model was not fitted on. By default the training rows, out of bag.
        y : array-like of shape (m,), optional
        confidence_level : float or sequence of float, default=(0.5, 0.8, 0.9, 0.95)
            The verdict is on the highest. Intervals for anything but outcomes use only that.
        groups : array-like of shape (m,), optional
            Labels of dependent rows, as for `fit`. Chance then counts groups.
        sample_weight : array-like of shape (m,), optional
            How much each row counts in the population that the intervals are for.

        Returns
        -------
        Evaluation
        """
        return self._evaluate(X, (y,), confidence_level, groups, sample_weight)

    def _evaluate(
        self, X: Any, outcome: tuple[Any, ...], levels: Any, groups: Any, sample_weight: Any
    ) -> Evaluation:
        call = self._call(self._target)
        if X is None and any(given is not None for given in (*outcome, groups, sample_weight)):
            raise ValueError(
                "evaluate was given no X, so it judges the training rows out of bag, with the "
                "outcomes and groups that fit was given. Pass X too, or leave the others out."
            )
        if X is not None and outcome[0] is None:
            raise ValueError(
                "evaluate needs y, the outcomes at the rows of X. Pass neither to judge the "
                "training rows out of bag."
            )
        read = functools.partial(self._read_held_out, outcome)
        said = getattr(self, "fit_warnings_", ())
        return evaluate(call, X, read, levels, self._target, groups, sample_weight, said)

    def _read_held_out(
        self, outcome: tuple[Any, ...], queries: Floats, groups: Indices | None
    ) -> Floats:
        """`outcome` as a forest would be grown on it, but in the user's units."""
        return read_numbers(outcome[0], len(queries))
