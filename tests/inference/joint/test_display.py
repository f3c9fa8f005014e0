import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from gpu_pasr.plot import PartialDependenceDisplay


@pytest.fixture
def ax():
    return plt.Figure().subplots()


def test_the_curve_and_bands_are_drawn_in_order(regressor, paper, ax):
    display = PartialDependenceDisplay.from_estimator(
        regressor, paper.X_query, 0, grid=[1, -1, 0], ax=ax
    )
    result = display.dependence
    np.testing.assert_array_equal(
        ax.lines[0].get_xydata().T, [[-1, 0, 1], result.corrected[[1, 2, 0]]]
    )
    pointwise, simultaneous = (set(band.get_paths()[0].vertices[:, 1]) for band in ax.collections)
    assert pointwise == {*result.lower, *result.upper}
    assert simultaneous == {*result.simultaneous_lower, *result.simultaneous_upper}


def test_each_class_has_a_curve(three_classes, paper, ax):
    PartialDependenceDisplay.from_estimator(three_classes, paper.X_query, 0, grid=3, ax=ax)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()][:3] == ["a", "b", "c"]
    assert len(ax.lines) == 3


def test_categories_are_points_and_their_names_stay_text(fit, continuous, ax):
    name, levels = r"$\price$", [r"$\a$", "b"]
    frame = pd.DataFrame({name: levels * 60})
    PartialDependenceDisplay.from_estimator(fit(frame, continuous), frame, name, ax=ax)
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == levels
    assert ax.lines[0].get_linestyle() == "None"


def test_other_results_are_refused():
    with pytest.raises(TypeError, match="partial_dependence"):
        PartialDependenceDisplay(pd.DataFrame())
