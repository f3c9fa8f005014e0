"""Treatment effects."""

from __future__ import annotations

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._design import ForestDesign
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.inputs import native_design, read_indicator, read_quantity
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._intake import take_in
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Method, Training
from gpu_pasr._methods.causal import CausalMethod
from gpu_pasr._methods.centring import Centring
from gpu_pasr._run import Run
from gpu_pasr._task import Task, mean_task
from gpu_pasr._uncertainty import Uncertainty
from gpu_pasr._warnings import PASRWarning
from gpu_pasr.backends.base import Backend

_FEWEST_IN_ARM = 5
_EXTREME_PROPENSITY = 0.05
_TOLERATED_SHARE = 0.05


@document_shared_options
class PASRCausal(PASREstimator):
    """An honest, locally centred causal forest, with confidence intervals for treatment effects.

    The effect at x is E[Y(1) - Y(0) | x], provided that X holds every confounder. `contrast` gives
    average effects and differences between subgroups.

    Parameters
    ----------
    forest : ForestDesign or None
        None is ``ForestDesign(honest=True, bootstrap=False, max_samples=0.5, min_samples_leaf=5)``
        with up to 20 + sqrt(p) features tried at a node. Only the native backend grows this forest.
    {shared_parameters}

    Attributes
    ----------
    propensity_ : ndarray of shape (n,)
        Each training row's cross-fitted probability of treatment.
    {shared_attributes}
    """

    def __init__(
        self,
        forest: ForestDesign | None = None,
        *,
        n_replicates: int | str = "auto",
        trees_per_forest: int | str = "auto",
        rtol: float = 0.1,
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

    def fit(self, X: Any, y: Any, treatment: Any) -> Self:
        """Centre the data, grow the forest, fit the laws, and settle the number of replicates.

        Parameters
        ----------
        X : array-like or data frame of shape (n, p)
            What was known of each row before treatment.
        y : array-like of shape (n,)
            A quantity, or zeros and ones, for which effects are differences in probability.
        treatment : array-like of shape (n,)
            True or 1 for the treated, and False or 0 for the controls.

        Returns
        -------
        self
        """
        design = None if self.forest is None else native_design(self.forest, "causal")
        intake = take_in(design, X, y, None, prefit=False, owner=type(self).__name__)
        n_rows, n_features = intake.X.shape
        outcomes = read_quantity(y, n_rows, "y", "Code a yes or no as 1 or 0.")
        treatment = _read_treatment(treatment, n_rows)
        if design is None:
            intake.forest.set_params(**_default_settings(n_features))
        units = mean_task(outcomes)
        problem = intake.problem(Task("effect", scale=units.scale), None)
        self._fit(intake, problem, np.stack([units.to_working_units(outcomes), treatment]))
        self.propensity_ = cast(CausalMethod, self._fitted.method).law.propensity.copy()
        _warn_of_poor_overlap(self.propensity_)
        if not intake.forest.honest:
            warnings.warn(
                "This causal forest is not honest, so its effects will be noisy and its intervals "
                "wide. Give the ForestDesign honest=True and min_samples_leaf=5.",
                PASRWarning,
                stacklevel=2,
            )
        return self

    def _prepare_outcome(
        self, backend: Backend, y: Floats, key: int, run: Run
    ) -> tuple[Floats, Callable[[Training], Method]]:
        with run.phase("Local centring") as shown:
            centring = Centring.fit(backend, y[0], y[1], derive(key, Purpose.BOOSTING), shown)
        return centring.columns, functools.partial(CausalMethod.fit, centring)

    def predict(self, X: Any) -> Floats:
        """Return the deployed forest's estimates of the treatment's effect, in the units of y.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        ndarray of shape (m,)
        """
        return self._predict(X)

    def predict_interval(
        self, X: Any, confidence_level: Any = 0.95, *, simultaneous: bool = False
    ) -> Floats:
        """Return lower and upper confidence bounds for the mean effect among rows like each of X.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float or sequence of float, default=0.95
        simultaneous : bool, default=False
            Whether the level holds for all rows at once.

        Returns
        -------
        ndarray of shape (m, 2), or (m, 2, n_levels) for a sequence of levels
        """
        return self._predict_interval(X, confidence_level, "effect", simultaneous)

    def predict_uncertainty(self, X: Any, confidence_level: float = 0.95) -> Uncertainty:
        """Return effects, their bounds and the parts of their variance.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float, default=0.95

        Returns
        -------
        Uncertainty
            With arrays of shape (m,).
        """
        return self._predict_uncertainty(X, confidence_level, "effect")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _default_settings(n_features: int) -> dict[str, Any]:
    return {
        "honest": True,
        "bootstrap": False,
        "max_samples": 0.5,
        "min_samples_leaf": 5,
        "max_features": min(n_features, 20 + math.isqrt(n_features)),
    }


def _read_treatment(values: Any, n_rows: int) -> Floats:
    treatment = read_indicator(values, n_rows, "treatment", "the treated", "the controls")
    n_treated = int(treatment.sum())
    if min(n_treated, n_rows - n_treated) < _FEWEST_IN_ARM:
        raise ValueError(
            f"treatment has {n_treated:,} treated and {n_rows - n_treated:,} control rows, but an "
            f"effect needs at least {_FEWEST_IN_ARM} of each."
        )
    return treatment


def _warn_of_poor_overlap(propensity: Floats) -> None:
    share = np.mean(np.minimum(propensity, 1 - propensity) < _EXTREME_PROPENSITY)
    if share > _TOLERATED_SHARE:
        warnings.warn(
            f"Poor overlap: {share:.0%} of the rows have an estimated probability of treatment "
            f"below {_EXTREME_PROPENSITY:g} or above {1 - _EXTREME_PROPENSITY:g}. Effects at such "
            "rows are extrapolated, and their intervals may cover too rarely. Look at propensity_, "
            "and keep the rows that could have been in either arm.",
            PASRWarning,
            stacklevel=3,
        )
