import matplotlib.pyplot as plt
import pandas as pd
import pytest

from gpu_pasr.plot import DesignComparisonDisplay

PANELS = ["covariance_floor", "effective_neighbors", "oob_error"]
TABLE = pd.DataFrame(
    [[3, 30, 9, 1, 0.1], [2, 50, 8, 1.5, 0.2]],
    index=[r"$\plain$", (1, 2)],
    columns=[*PANELS, "reuse", "floor_standard_error"],
)


def test_each_panel_shows_its_column():
    display = DesignComparisonDisplay(TABLE).plot(plt.Figure().subplots(1, 3))
    display.figure_.draw_without_rendering()
    for ax, column in zip(display.axes_, PANELS, strict=True):
        assert list(ax.lines[0].get_xdata()) == list(TABLE[column])
    first = display.axes_[0]
    assert [bar.get_width() for bar in first.patches] == list(TABLE.reuse)
    assert [label.get_text() for label in first.get_yticklabels()] == [r"$\plain$", "(1, 2)"]


def test_bad_arguments():
    with pytest.raises(ValueError, match="result of compare_designs"):
        DesignComparisonDisplay(TABLE[PANELS])
    with pytest.raises(ValueError, match="three Axes"):
        DesignComparisonDisplay(TABLE).plot(plt.Figure().subplots())
