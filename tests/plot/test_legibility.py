"""What a reader can see, measured on the drawn figure."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from gpu_pasr import plot
from gpu_pasr._inference.joint.results import PartialDependence
from gpu_pasr._inference.uncertainty import Uncertainty
from tests.marks import first_is_quick
from tests.plot.test_displays import BAD_MATHS, close_figures  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error")


def blank(kind, **fields):
    """A result with only the fields that a display reads."""
    vars(result := object.__new__(kind)).update(fields)
    return result


def drawn(display):
    display.figure_.draw_without_rendering()
    dollars = [text for text in display.figure_.findobj(Text) if "$" in text.get_text()]
    assert not any(text.get_parse_math() for text in dollars)
    return display


def assert_ticks_apart(axes):
    boxes = [
        label.get_window_extent().padded(1)
        for ax in axes
        for label in ax.get_xticklabels()
        if ax.get_xlim()[0] <= label.get_position()[0] <= ax.get_xlim()[1]
    ]
    assert len(boxes) >= 2 * len(axes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def height_of(ax, value):
    """As a share of the axes."""
    return (ax.transData + ax.transAxes.inverted()).transform([1, value])[1]


@pytest.mark.parametrize("unit", first_is_quick([3e5, 1e-4]))
def test_designs_have_readable_ticks_and_bars_on_their_errors(unit):
    columns = {
        "covariance_floor": [0.3, 0.21],
        "floor_standard_error": 0.01,
        "reuse": 0.1,
        "oob_error": [1.23, 1.21],
        "oob_standard_error": 0.02,
        "oob_gap_standard_error": [0.005, 0],
    }
    names = [BAD_MATHS, "a design whose name, like many, spells out every one of its settings"]
    table = (unit * pd.DataFrame(columns, names)).assign(effective_neighbors=[1200, 15000])
    display = drawn(plot.DesignComparisonDisplay(table).plot())
    assert_ticks_apart(display.axes_)
    own, gap = (bars.get_segments()[0][:, 0] / unit for bars in display.axes_[2].collections)
    assert_allclose([own, gap], [[1.19, 1.27], [1.22, 1.24]])


@pytest.mark.parametrize(
    "grid",
    [
        np.array([f"{BAD_MATHS} level {number}" for number in range(9)]),
        pd.date_range("2024-01-01", periods=9, freq="11D").to_numpy(),
    ],
)
def test_long_levels_and_dates_do_not_collide(grid):
    bounds = ("estimate", "lower", "upper", "simultaneous_lower", "simultaneous_upper")
    fields = {"feature": BAD_MATHS, "labels": None, "confidence_level": 0.9}
    fields |= dict.fromkeys(bounds, np.arange(9.0))
    result = blank(PartialDependence, grid=grid, is_categorical=grid.dtype.kind == "U", **fields)
    assert_ticks_apart([drawn(plot.PartialDependenceDisplay(result).plot()).ax_])


@pytest.mark.parametrize("n_times", first_is_quick([8, 3]))
def test_survival_starts_at_one_and_keeps_clear_of_the_legend(n_times):
    times = np.linspace(2, 9, n_times)
    curves = np.exp(-np.outer([0.02, 0.1, 0.3], times))
    fields = {"prediction": curves, "lower": curves**2, "upper": curves**0.5, "labels": times}
    index = [BAD_MATHS, "_b", "c"]
    result = blank(Uncertainty, target="survival", confidence_level=0.9, index=index, **fields)
    ax = drawn(plot.SurvivalDisplay(result).plot()).ax_
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1
    assert all(line.get_xydata()[0].tolist() == [0, 1] for line in ax.lines)
    if n_times > 4:
        curve, *outlines = ax.lines[:3]
        assert_allclose([line.get_ydata()[1:] for line in outlines], curves[0] ** [[2], [0.5]])
        assert {line.get_color() for line in outlines} == {curve.get_color()}


def test_rows_of_small_variance_are_as_visible_as_the_rest():
    floors = np.r_[0, np.geomspace(1, 1e6, 49)]
    parts = {"covariance_floor": floors, "monte_carlo_variance": floors, "noise_variance": None}
    display = drawn(plot.VarianceDisplay(**parts, name=BAD_MATHS).plot())
    assert_allclose(display.ax_.patches[0].get_data().values, [0] + 49 * [0.5])
    assert height_of(display.total_ax_, 2 * np.median(floors)) == pytest.approx(0.5, abs=0.05)
    assert "1 with none" in display.ax_.get_xlabel()
    assert display.ax_.get_legend().get_window_extent().y0 >= display.ax_.bbox.y1


@pytest.mark.parametrize("tree_variance", first_is_quick([25, 0, 1000]))
def test_the_floor_stands_clear_of_the_axis(tree_variance):
    sizes = {"covariance_floor": 1, "tree_variance": tree_variance, "n_estimators": 500}
    ax = drawn(plot.FloorDisplay(**sizes, name=BAD_MATHS).plot()).ax_
    assert 0.15 < height_of(ax, 1) <= height_of(ax, 1 + tree_variance) < 1
