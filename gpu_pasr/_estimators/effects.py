"""The estimators' methods for the effects and importance of features."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpu_pasr._inference.effects.effect import effect, effect_of_column
from gpu_pasr._inference.effects.importance import importance
from gpu_pasr._inference.effects.results import Effect, Importance
from gpu_pasr._inference.effects.study import Study, study_of
from gpu_pasr._inference.fitted import Call


class EffectsMixin:
    """Whether a feature matters, and by how much."""

    _call: Callable[..., Call]
    population: str | None

    def _study(self) -> tuple[Study, Call]:
        # A study is of the outcomes themselves, so a transformed target is no obstacle.
        call = self._call("outcome")
        return study_of(call, self.population), call

    def effect(
        self,
        feature: str | int,
        *,
        by: Any = None,
        scale: str = "difference",
        confidence_level: float = 0.95,
    ) -> Effect:
        """Estimate a feature's average effect on the outcome, adjusted for the other features.

        It uses the training data, with their weights and groups, and cross-fitted models of its
        own. So it is free of the forest's smoothing, and grows no replicates. It is causal only if
        the other features hold every confounder, and nothing that this feature affects.

        Parameters
        ----------
        feature : str or int
            The name of a column that `fit` was given, or else its position. A category, or a column
            with two values, gives each level against the first. A number gives an average slope,
            which is per day for dates and durations. Rows in which it is missing are left out.
        by : str, int or array-like of shape (n,), optional
            Another column, or a label for each training row. Each subgroup gets its own effect. A
            number with more than ten values is cut at its quartiles.
        scale : {"difference", "risk_ratio", "odds_ratio"}, default="difference"
            The ratios need two classes, and compare average probabilities of ``classes_[1]``.
        confidence_level : float, default=0.95

        Returns
        -------
        Effect
            With arrays of shape (e,), for e levels, subgroups and classes.

        Warns
        -----
        PASRWarning
            If the other features nearly determine this one.
        """
        study, call = self._study()
        return effect(study, feature, by, scale, confidence_level, call.columns.labels, call.run)

    def importance(self, features: Any = None, confidence_level: float = 0.95) -> Importance:
        """Estimate the held-out loss that each feature saves, given the others, and test it.

        Like `effect`, it describes the training data and not the forest. A feature that only
        follows another saves nothing, so ask about features that restate each other as a group.

        Parameters
        ----------
        features : list or dict, optional
            Columns' names or positions, or a dict from a group's name to a list of them. By
            default, each column alone.
        confidence_level : float, default=0.95

        Returns
        -------
        Importance
            With arrays of shape (e,), for e features or groups.
        """
        study, call = self._study()
        return importance(study, features, confidence_level, call.run)


class AverageEffectMixin:
    """The average effect of a treatment."""

    _call: Callable[..., Call]

    def average_effect(self, *, by: Any = None, confidence_level: float = 0.95) -> Effect:
        """Estimate the treatment's average effect in the training rows' population.

        The estimate is doubly robust, and grows no replicates.

        Parameters
        ----------
        by : str, int or array-like of shape (n,), optional
            A column of X, or a label for each training row. Each subgroup gets its own effect. A
            number with more than ten values is cut at its quartiles.
        confidence_level : float, default=0.95

        Returns
        -------
        Effect
            With arrays of shape (1,), or (e,) for e subgroups.
        """
        call = self._call()
        study = study_of(call)
        last = study.X.shape[1] - 1
        return effect_of_column(
            study, last, "treatment", by, "difference", confidence_level, None, call.run
        )
