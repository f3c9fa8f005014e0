"""Effects and importance, as points with their intervals."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._inference.effects.results import Effect, Importance
from gpu_pasr.plot import _common as common

_MOST_FEATURES = 30


class EffectDisplay(common.Display):
    """A feature's effects, with a row for each level, subgroup and class.

    Parameters
    ----------
    effect : Effect
        The result of an estimator's `effect` or `average_effect`.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, effect: Effect) -> None:
        if not isinstance(effect, Effect):
            raise TypeError(
                f"effect must be the result of model.effect(feature); got {type(effect).__name__}."
            )
        self.effect = effect

    @classmethod
    def from_estimator(
        cls, estimator: Any, feature: str | int, *, ax: Any = None, **options: Any
    ) -> Self:
        """Compute the effect and draw it.

        Parameters
        ----------
        estimator : a fitted PASRRegressor or PASRClassifier
        feature : str or int
        ax : matplotlib.axes.Axes, optional
        **options
            `by`, `scale` and `confidence_level`, as for `effect`.

        Returns
        -------
        EffectDisplay
        """
        return cls(estimator.effect(feature, **options)).plot(ax)

    def _draw(self, ax: Any) -> None:
        result, entries = self.effect, np.arange(len(self.effect.estimate))
        levels = [None] * len(entries) if result.levels is None else result.levels
        names = ["per unit" if own is None else f"{own} vs {result.reference}" for own in levels]
        for prefix, values in (("class", result.labels), (_name(result.by), result.subgroups)):
            if values is not None:
                names = [f"{prefix} {own}: {name}" for own, name in zip(values, names, strict=True)]
        is_ratio = result.scale != "difference"
        _draw_intervals(ax, result, entries, names, float(is_ratio))
        if is_ratio:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            is_narrow = result.upper.max(initial=1) < 10 * result.lower.min(initial=1)
            ax.xaxis.set_minor_formatter("{x:g}" if is_narrow else "")
        if result.heterogeneity_p_value is not None:
            ax.set_title(f"Against equal effects, p = {result.heterogeneity_p_value:.2g}")
        scale = result.scale.replace("_", " ")
        common.finish(ax, f"effect of {_name(result.feature)} ({scale})", "", "best")


class ImportanceDisplay(common.Display):
    """The loss that each feature saves, with the largest on top. At most 30 are shown.

    Parameters
    ----------
    importance : Importance
        The result of an estimator's `importance`.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, importance: Importance) -> None:
        if not isinstance(importance, Importance):
            raise TypeError(
                "importance must be the result of model.importance(); got "
                f"{type(importance).__name__}."
            )
        self.importance = importance

    @classmethod
    def from_estimator(
        cls, estimator: Any, features: Any = None, confidence_level: float = 0.95, *, ax: Any = None
    ) -> Self:
        """Compute the importance, with the arguments of `importance`, and draw it.

        Parameters
        ----------
        estimator : a fitted PASRRegressor or PASRClassifier
        features : list or dict, optional
        confidence_level : float, default=0.95
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        ImportanceDisplay
        """
        return cls(estimator.importance(features, confidence_level)).plot(ax)

    def _draw(self, ax: Any) -> None:
        result = self.importance
        entries = np.argsort(-result.estimate, kind="stable")[:_MOST_FEATURES]
        _draw_intervals(ax, result, entries, [_name(own) for own in result.features[entries]], 0)
        if len(entries) < len(result.estimate):
            ax.set_title(f"The first {len(entries)} of {len(result.estimate):,}")
        common.finish(ax, "held-out loss saved, given the other features", "", "lower right")


def _name(feature: Any) -> str:
    return f"feature {feature}" if isinstance(feature, int) else str(feature)


def _draw_intervals(
    ax: Any, result: Effect | Importance, entries: np.ndarray, names: list[str], nothing: float
) -> None:
    rows, label = np.arange(len(entries)), f"{100 * result.confidence_level:g}% interval"
    ax.axvline(nothing, color=common.GREY, zorder=0)
    ax.hlines(rows, result.lower[entries], result.upper[entries], common.SKY, lw=4, label=label)
    ax.plot(result.estimate[entries], rows, "o", color=common.BLUE, label="estimate")
    ax.set_yticks(rows, names, parse_math=False, usetex=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
