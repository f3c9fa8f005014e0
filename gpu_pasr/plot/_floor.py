"""Variance against the number of trees."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpu_pasr._core.checks import check_count
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot import _common as common


class FloorDisplay(common.Display):
    """A prediction's variance, ``floor + tree_variance / trees``, averaged over rows.

    Both axes are logarithmic, since one tree can vary a hundred times as much as the floor.
    Build one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    covariance_floor : float
    tree_variance : float
        The variance between single trees, at fixed outcomes.
    n_estimators : int
        Trees in the deployed forest.
    name : str
        What the variance is of.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(
        self, *, covariance_floor: float, tree_variance: float, n_estimators: int, name: str
    ) -> None:
        self.covariance_floor, self.tree_variance = covariance_floor, tree_variance
        self.n_estimators, self.name = n_estimators, name

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, label: Any = None, ax: Any = None) -> Self:
        """Plot what more or fewer trees would do to a fitted model's variance.

        Parameters
        ----------
        estimator : fitted PASR estimator
        X : array-like or data frame of shape (m, p)
        label, ax
            As in `from_predictions`.

        Returns
        -------
        FloorDisplay
        """
        check_is_fitted(estimator)
        traits = estimator._fitted.backend.traits
        if traits.shares_noise:
            raise ValueError(
                f"The trees of this {traits.family} forest share some randomness, so its variance "
                "does not fall as 1 / trees. Use VarianceDisplay."
            )
        uncertainty = estimator.predict_uncertainty(X)
        return cls.from_predictions(uncertainty, traits.n_estimators, label=label, ax=ax)

    @classmethod
    def from_predictions(
        cls, uncertainty: Uncertainty, n_estimators: int, *, label: Any = None, ax: Any = None
    ) -> Self:
        """Plot the result of `predict_uncertainty`.

        Parameters
        ----------
        uncertainty : Uncertainty
        n_estimators : int
            Trees in the forest that gave it.
        label : optional
            The class, quantile level or time to show. Of two classes, the second by default.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        FloorDisplay
        """
        column, name = common.pick_column(uncertainty, label)
        n_estimators = check_count("n_estimators", n_estimators, 1)
        return cls(
            covariance_floor=float(uncertainty.covariance_floor[column].mean()),
            tree_variance=n_estimators * float(uncertainty.monte_carlo_variance[column].mean()),
            n_estimators=n_estimators,
            name=name,
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        floor, deployed = self.covariance_floor, self.n_estimators
        trees = np.geomspace(1, max(1000, 10 * deployed), 200)
        curve, own = floor + self.tree_variance / trees, floor + self.tree_variance / deployed
        ax.plot(trees, curve, color=common.INK, label="variance")
        ax.fill_between(
            trees, floor, curve, color=common.ORANGE, alpha=0.4, lw=0, label="removed by more trees"
        )
        level = common.short_number(float(f"{floor:.3g}"))
        ax.axhline(floor, color=common.BLUE, ls="--", label=f"covariance floor ({level})")
        above = f", {own / floor - 1:.1%} above the floor" if floor > 0 else ""
        words = f"this forest: {deployed:,} {'tree' if deployed == 1 else 'trees'}{above}"
        ax.plot(deployed, own, "o", color=common.VERMILION, label=words, clip_on=False)
        ax.set(xscale="log", xlim=(1, trees[-1]))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        if curve[-1] > 0:
            # Room for the legend over a curve that is nearly flat, and a fifth under the floor.
            low, top = floor or curve[-1], max(1.2 * curve[0], 4 * curve[-1])
            ax.set_ylim(low * (low / top) ** 0.25, top)
            common.use_log_axis(ax)
        common.finish(ax, "trees", f"mean variance of the {self.name}", "upper right")
