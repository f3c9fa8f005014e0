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

    Bars reach two standard errors to each side. The out-of-bag error has two: a thin one for the
    error itself, and a thick one for its gap to the lowest, which is the one to compare designs by.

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
        names = list(map(common.wrapped, table.index))
        if axes is None:
            figure = common.get_axes(None).figure
            figure.clear()
            n_lines = max(name.count("\n") + 1 for name in names)
            figure.set_size_inches(9, 1.4 + (0.15 + 0.2 * n_lines) * len(rows))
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
            ax.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
            ax.xaxis.set_major_formatter(common.short_number)
        floors, neighbors, errors = axes
        floors.set_yticks(rows, names, **common.LITERAL)
        floors.barh(rows, table["reuse"], 0.5, color=common.SKY, alpha=0.6, label="reuse")
        self._draw_bars(floors, "covariance_floor", "floor_standard_error", "± 2 standard errors")
        neighbors.set_xlim(0, 1.1 * table["effective_neighbors"].max())
        legends = [floors]
        if {"oob_standard_error", "oob_gap_standard_error"} <= set(table):  # older tables lack them
            self._draw_bars(errors, "oob_error", "oob_standard_error", "± 2 standard errors")
            gaps = {"color": common.ORANGE, "linewidth": 6, "zorder": 1.9}
            words = "the same for the gap\nto the lowest"
            self._draw_bars(errors, "oob_error", "oob_gap_standard_error", words, **gaps)
            if (lowest := table["oob_error"][table["oob_gap_standard_error"] == 0]).size:
                errors.axvline(lowest.min(), color=common.INK, linestyle="--", linewidth=0.8)
            legends.append(errors)
        for ax in legends:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize=8)
        self.axes_, self.figure_ = axes, floors.figure
        return self

    def _draw_bars(self, ax: Any, column: str, error: str, label: str, **style: Any) -> None:
        centre, margin = self.table[column], 2 * self.table[error]
        rows, style = np.arange(len(centre)), {"color": common.BLUE} | style
        ax.hlines(rows, centre - margin, centre + margin, label=label, **style)
