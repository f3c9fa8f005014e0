"""The trade-off between designs."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from gpu_pasr.plot import _common as common

_PANELS = {
    "covariance_floor": "covariance floor",
    "effective_neighbors": "effective neighbors",
    "oob_error": "out-of-bag error",
}


class DesignComparisonDisplay:
    """Each design's floor, resolution and out-of-bag error, side by side.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `compare_designs`, or some of its rows.

    Attributes
    ----------
    axes_ : ndarray of three matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, table: pd.DataFrame) -> None:
        needed = {*_PANELS, "reuse", "floor_standard_error"}
        if not isinstance(table, pd.DataFrame) or table.empty or not needed <= set(table):
            raise ValueError("table must be the result of compare_designs, with all its columns.")
        self.table = table

    def plot(self, axes: Any = None) -> Self:
        """Draw the three panels, with a row for each design.

        Parameters
        ----------
        axes : sequence of three matplotlib.axes.Axes, optional
            By default a new figure is made.

        Returns
        -------
        self
        """
        table, rows = self.table, np.arange(len(self.table))
        if axes is None:
            figure = common.get_axes(None).figure
            figure.clear()
            figure.set_size_inches(9, 1.2 + 0.35 * len(rows))
            axes = figure.subplots(1, len(_PANELS))
        axes = np.ravel(axes)
        if len(axes) != len(_PANELS):
            raise ValueError(f"axes must hold three Axes, one for each panel; got {len(axes)}.")
        for ax, (column, title) in zip(axes, _PANELS.items(), strict=True):
            ax.plot(table[column].to_numpy(), rows, "o", color=common.BLUE)
            ax.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
            ax.set_yticks(rows, [""] * len(rows))
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(axis="y", alpha=0.3)
        first = axes[0]
        floor, margin = table["covariance_floor"], 2 * table["floor_standard_error"]
        first.hlines(
            rows, floor - margin, floor + margin, color=common.BLUE, label="± 2 standard errors"
        )
        first.barh(rows, table["reuse"], 0.5, color=common.SKY, alpha=0.6, label="reuse")
        first.set_yticks(rows, list(map(str, table.index)), parse_math=False, usetex=False)
        first.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)
        axes[1].set_xlim(left=0)
        self.axes_, self.figure_ = axes, first.figure
        return self
