"""Treatment effects."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.design import ForestDesign, count_features
from gpu_pasr._core.groups import check_groups
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task, mean_task
from gpu_pasr._core.warnings import warn
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.checking import remembers_warnings
from gpu_pasr._estimators.effects import AverageEffectMixin
from gpu_pasr._estimators.inputs import native_design, read_indicator, read_quantity
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._inference.evaluation.result import Evaluation
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.causal import CausalMethod
from gpu_pasr._nuisance.centring import Centring
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Backend, Problem

_FEWEST_IN_ARM = 5
_FEWEST_GROUPS_IN_ARM, _ENOUGH_GROUPS_IN_ARM = 3, 10
_EXTREME_PROPENSITY = 0.05
_TOLERATED_SHARE = 0.05


@saved
@document_shared_options
class PASRCausal(AverageEffectMixin, PASREstimator):
    """An honest, locally centred causal forest, with confidence intervals for treatment effects.

    It predicts E[Y(1) - Y(0) | x] in the units of y, provided that X holds every confounder.
    `average_effect` gives the average effect, overall or in subgroups.

    Parameters
    ----------
    forest : ForestDesign or None
        None is ``ForestDesign(honest=True, bootstrap=False, max_samples=0.5, min_samples_leaf=5)``
        with ``max_features="sqrt+20"``. Only the native backend grows this forest.
    {shared_parameters}

    Attributes
    ----------
    propensity_ : ndarray of shape (n,)
        Each training row's cross-fitted probability of treatment.
    {shared_attributes}
    """

    _target = "effect"
    _own_settings: ClassVar = {
        "honest": True,
        "bootstrap": False,
        "max_samples": 0.5,
        "min_samples_leaf": 5,
        "max_features": "sqrt+20",
    }

    @remembers_warnings
    def fit(self, X: Any, y: Any, treatment: Any, groups: Any = None) -> Self:
        """Centre the data, grow the forest, fit the laws, and settle the number of replicates.

        Parameters
        ----------
        X : array-like or data frame of shape (n, p)
            What was known of each row before treatment.
        y : array-like of shape (n,)
            A quantity, or zeros and ones, for which effects are differences in probability.
        treatment : array-like of shape (n,)
            True or 1 for the treated, and False or 0 for the controls.
        groups : array-like of shape (n,), optional
            A label for each row. Rows of one group may be dependent, and intervals are then for a
            row of a new group.

        Returns
        -------
        self
        """
        design = native_design(self._given_or_own_forest, "causal")
        intake = self._take_in(design, X, y, None, groups)
        n_rows, n_features = intake.X.shape
        outcomes = _read_y(y, n_rows)
        treatment = _read_treatment(treatment, n_rows)
        if self.forest is None:  # released checkpoints know this design by its count
            count = count_features(design.max_features, n_features, Task("effect"))
            intake.forest.set_params(max_features=count)
        units = mean_task(outcomes)
        problem = intake.problem(Task("effect", scale=units.scale), None)
        if problem.groups is not None:
            _check_groups_in_arms(problem.groups, treatment)
        columns = np.stack([units.to_working_units(outcomes), treatment])
        self._fit(intake, problem, columns, Limits.of(outcomes).of_differences())
        self.propensity_ = cast(CausalMethod, self._fitted.method).law.propensity.copy()
        _warn_of_poor_overlap(self.propensity_)
        return self

    def evaluate(
        self,
        X: Any = None,
        y: Any = None,
        treatment: Any = None,
        *,
        confidence_level: Any = 0.95,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> Evaluation:
        """Check the effects and their intervals against plain estimates, overall and by slice.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p), optional
            Rows that the model was not fitted on. By default the training rows, out of bag.
        y, treatment : array-like of shape (m,), optional
            As for `fit`. Their means given X are cross-fitted on these rows, which takes a few
            hundred of them.
        confidence_level : float, default=0.95
        groups, sample_weight : array-like of shape (m,), optional
            As for `PASRRegressor.evaluate`.

        Returns
        -------
        Evaluation
        """
        return self._evaluate(X, (y, treatment), confidence_level, groups, sample_weight)

    def _read_held_out(
        self, outcome: tuple[Any, ...], queries: Floats, groups: Indices | None
    ) -> Floats:
        if outcome[1] is None:
            raise ValueError("evaluate needs each row's treatment: call evaluate(X, y, treatment).")
        y, treatment = _read_y(outcome[0], len(queries)), _read_treatment(outcome[1], len(queries))
        call, units = self._call(), mean_task(y)
        problem = Problem(queries, ForestDesign(), groups=check_groups(groups, len(queries)))
        backend, key = call.fitted.backend.helper(problem), call.fitted.plan.key
        centring = Centring.fit(
            backend, units.to_working_units(y), treatment, derive(key, Purpose.BOOSTING), call.run
        )
        return centring.columns * [[units.scale], [1]]

    def _prepare_outcome(
        self, backend: Backend, y: Floats, key: int, run: Run
    ) -> tuple[Floats, Callable[[Training], Method]]:
        with run.phase("Local centring") as shown:
            centring = Centring.fit(backend, y[0], y[1], derive(key, Purpose.BOOSTING), shown)
        return centring.columns, functools.partial(CausalMethod.fit, centring)


def _read_y(y: Any, n_rows: int) -> Floats:
    return read_quantity(y, n_rows, "y", "Code a yes or no as 1 or 0.")


def _read_treatment(values: Any, n_rows: int) -> Floats:
    treatment = read_indicator(values, n_rows, "treatment", "the treated", "the controls")
    n_treated = int(treatment.sum())
    if min(n_treated, n_rows - n_treated) < _FEWEST_IN_ARM:
        raise ValueError(
            f"treatment has {n_treated:,} treated and {n_rows - n_treated:,} control rows, but an "
            f"effect needs at least {_FEWEST_IN_ARM} of each."
        )
    return treatment


def _check_groups_in_arms(groups: Indices, treatment: Floats) -> None:
    n_control, n_treated = (len(np.unique(groups[treatment == arm])) for arm in (0, 1))
    found = f"The treated rows are in {n_treated:,} of the groups and the controls in {n_control:,}"
    if min(n_control, n_treated) < _FEWEST_GROUPS_IN_ARM:
        raise ValueError(
            f"{found}, but telling an effect from a difference between groups takes at least "
            f"{_FEWEST_GROUPS_IN_ARM} of each."
        )
    if min(n_control, n_treated) < _ENOUGH_GROUPS_IN_ARM:
        warn(
            f"{found}, so intervals may cover too rarely. Use at least {_ENOUGH_GROUPS_IN_ARM} "
            "of each."
        )


def _warn_of_poor_overlap(propensity: Floats) -> None:
    share = np.mean(np.minimum(propensity, 1 - propensity) < _EXTREME_PROPENSITY)
    if share > _TOLERATED_SHARE:
        warn(
            f"Poor overlap: {share:.0%} of the rows have an estimated probability of treatment "
            f"below {_EXTREME_PROPENSITY:g} or above {1 - _EXTREME_PROPENSITY:g}. Effects at such "
            "rows are extrapolated, and their intervals may cover too rarely. Look at propensity_, "
            "and keep the rows that could have been in either arm."
        )
