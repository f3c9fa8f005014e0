"""The training data in the user's own columns, which is all that effects and importance use."""

from __future__ import annotations

import dataclasses
import functools
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import mean_task
from gpu_pasr._inference.effects.blend import HeldOutBlend, Rows
from gpu_pasr._inference.effects.user_columns import Feature, user_columns
from gpu_pasr._inference.fitted import Call, Fitted
from gpu_pasr._methods.causal import CausalMethod
from gpu_pasr._methods.weighted import population_weights
from gpu_pasr._nuisance.terms import BoostedTerms
from gpu_pasr._tables.columns import BOOLEAN, ColumnCoding, quoted_list
from gpu_pasr.backends.boosting import BoostedTrees

_BYTES_PER_CELL, _BYTES_PER_ROW = 96, 1024


@dataclass(frozen=True, eq=False)
class Study:
    """A table of features and an outcome.

    Attributes
    ----------
    X : ndarray of shape (n, p)
    features : tuple of Feature
        The user's columns, in their order. A column of `X` may belong to none.
    codings : tuple of ColumnCoding
        One for each column of `X`.
    targets : ndarray of shape (n, width)
        In working units, one of which is `unit` of the user's.
    seed : int
        The estimator's key.
    boosted : tuple
        The boosted models of `targets`, if `fit` has left them at hand.
    """

    rows: Rows
    X: Floats
    features: tuple[Feature, ...]
    codings: tuple[ColumnCoding, ...]
    targets: Floats
    is_probability: bool
    unit: float
    seed: int
    boosted: tuple[Any, ...] = ()

    @property
    def key(self) -> int:
        return derive(self.seed, Purpose.EFFECTS)

    @functools.cached_property
    def _kept(self) -> dict[str, Any]:
        return {}

    @property
    def n_levels(self) -> Indices:
        """Each column's number of categories, or 0."""
        return np.array([len(coding.levels) for coding in self.codings], np.intp)

    def outcome_model(self, run: Run) -> HeldOutBlend:
        """The mean of the outcome given every column. It is fitted once."""
        if "model" not in self._kept:
            arguments = self.X, self.n_levels, self.targets, self.is_probability
            key = derive(self.seed, Purpose.BOOSTING)
            model = HeldOutBlend.fit(self.rows, *arguments, key, run, boosted=self.boosted)
            self._kept["model"] = model
        return self._kept["model"]

    def outcome_error(self, run: Run) -> float:
        """That model's `relative_error`."""
        if "error" not in self._kept:
            model = self.outcome_model(run)
            self._kept["error"] = model.relative_error(self.rows, self.targets, run)
        return self._kept["error"]

    def with_column(self, values: Floats, coding: ColumnCoding) -> Study:
        X, codings = np.column_stack([self.X, values]), (*self.codings, coding)
        return dataclasses.replace(self, X=X, codings=codings, boosted=())

    def find(self, wanted: Any, argument: str) -> Feature:
        """The feature of a name or a position. `argument` is for messages."""
        names = [feature.name for feature in self.features if isinstance(feature.name, str)]
        if (isinstance(wanted, str) or is_integer(wanted)) and str(wanted) in names:
            feature = self.features[names.index(str(wanted))]
        elif is_integer(wanted) and 0 <= wanted < len(self.features):
            feature = self.features[wanted]
        else:
            by_name = f", or one of the names {quoted_list(names)}" if names else ""
            raise ValueError(
                f"{argument} must be a column's position, from 0 to {len(self.features) - 1}"
                f"{by_name}; got {wanted!r}."
            )
        if not feature.columns:
            raise ValueError(
                f"Column {feature.name!r} does not reach the forest, because the pipeline drops "
                "it. Fit a model that uses it."
            )
        return feature


_STUDIES: weakref.WeakKeyDictionary[Fitted, dict[str | None, Study]] = weakref.WeakKeyDictionary()


def study_of(call: Call, population: str | None = None) -> Study:
    """The model's study, which lives as long as it does. A treatment is the last column.

    `population` is the estimator's argument. Without one, `sample_weight` alone weights the rows.
    """
    fitted = call.fitted
    n_rows, n_columns = fitted.backend.problem.X.shape
    n_columns = max(n_columns, fitted.features.n_features)
    call.run.reserve(
        n_rows * (_BYTES_PER_CELL * n_columns + _BYTES_PER_ROW * fitted.task.width),
        "Fitting the models for effects and importance",
    )
    studies = _STUDIES.setdefault(fitted, {})
    if population not in studies:
        studies[population] = _read_study(fitted, population, call.owner)
    return studies[population]


def _read_study(fitted: Fitted, population: str | None, owner: str) -> Study:
    problem, task, method = fitted.backend.problem, fitted.task, fitted.method
    y, treatment = fitted.require_training("An effect or importance").y, None
    if isinstance(method, CausalMethod):
        if method.observed is None:
            raise ValueError(f"This {owner} did not keep its outcomes. Fit it again.")
        y, treatment = method.observed
    if fitted.target_scale is not None:
        y = fitted.on_scale_of_y(task.to_original_units(y))
        task = mean_task(y)
        y = task.to_working_units(y)
    X, features, codings = user_columns(fitted.features, problem.host_X, owner)
    weights = problem.sample_weight
    if population is not None:
        weights = population_weights(problem, y) if population == "weighted" else None
    rows = Rows.of(fitted.backend, weights, problem.groups)
    outcome = task.targets(y), task.n_classes > 0, task.scale
    study = Study(rows, X, features, codings, *outcome, fitted.plan.key, _boosted_models(fitted))
    return study if treatment is None else study.with_column(treatment, ColumnCoding(BOOLEAN))


def _boosted_models(fitted: Fitted) -> tuple[Any, ...]:
    """The surface's, unless they were fitted to other data, or without the weights."""
    surface, problem = getattr(fitted.method, "surface", None), fitted.backend.problem
    differences = fitted.features.preprocessing, fitted.target_scale
    if surface is None or problem.is_weighted or any(each is not None for each in differences):
        return ()
    return tuple(each for each in surface.models if isinstance(each, BoostedTrees | BoostedTerms))
