import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr.plot import CoverageDisplay, FloorDisplay, IntervalDisplay, VarianceDisplay
from tests.backends.sklearn_cases import CLIPPED_FLOORS, TINY, make_data

mpl.use("agg")
pytestmark = pytest.mark.filterwarnings("error", CLIPPED_FLOORS)
ROWS, OUTCOMES = make_data(n_rows=140)
X, Y = ROWS[100:], OUTCOMES[100:]
BAD_MATHS = r"$\notasymbol{$"
LABELS = np.array(["low", BAD_MATHS, "_high"])[make_data(True, n_rows=140)[1]]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def regressor():
    return PASRRegressor(ForestDesign(20), **TINY).fit(ROWS[:100], OUTCOMES[:100])


@pytest.fixture(scope="module")
def classifier():
    return PASRClassifier(ForestDesign(20), **TINY).fit(ROWS[:100], LABELS[:100])


def legend(display):
    return " | ".join(text.get_text() for text in display.ax_.get_legend().get_texts())


def test_intervals_are_drawn_in_order_and_misses_are_marked(regressor):
    display = IntervalDisplay.from_estimator(regressor, X, Y, confidence_level=0.6)
    bounds = regressor.predict_interval(X, 0.6)
    bars, _, misses = display.ax_.collections
    assert_array_equal(
        np.array(bars.get_segments())[..., 1], bounds[regressor.predict(X).argsort()]
    )
    outside = (bounds[:, 0] > Y) | (bounds[:, 1] < Y)
    assert_array_equal(np.sort(misses.get_offsets()[:, 1]), np.sort(Y[outside]))
    thinned = display.plot(max_rows=7)
    assert len(thinned.ax_.collections[0].get_segments()) == 7
    assert f"outside ({outside.mean():.1%})" in legend(thinned)


def test_observations_are_not_judged_against_an_interval_for_the_mean(regressor):
    display = IntervalDisplay.from_predictions(Y, regressor.predict_uncertainty(X, target="mean"))
    assert legend(display) == "95% interval for the mean | prediction | observed"


def test_users_text_is_not_parsed_as_maths(regressor, classifier):
    for display in [
        IntervalDisplay.from_estimator(regressor, X, pd.Series(Y, name=BAD_MATHS)),
        IntervalDisplay.from_estimator(classifier, X, LABELS[100:], label=BAD_MATHS),
        VarianceDisplay.from_estimator(classifier, X, label=BAD_MATHS),
        FloorDisplay.from_estimator(classifier, X, label=BAD_MATHS),
    ]:
        display.figure_.draw_without_rendering()
        assert BAD_MATHS in display.ax_.get_ylabel()


def test_a_class_is_chosen_by_its_label(classifier):
    display = IntervalDisplay.from_estimator(classifier, X, LABELS[100:], label="low")
    assert_array_equal(display.prediction, classifier.predict_proba(X)[:, 2])
    assert_array_equal(display.y, LABELS[100:] == "low")


@pytest.mark.parametrize("noise", [True, False])
def test_the_variance_parts_stack_to_the_total(regressor, noise):
    found = regressor.predict_uncertainty(X)
    display = VarianceDisplay.from_predictions(found, noise=noise)
    total = found.standard_error**2 + noise * found.noise_variance
    assert_allclose(display.total_ax_.patches[0].get_data().values, np.sort(total))
    floors, *_, whole = (patch.get_data().values for patch in display.ax_.patches)
    assert_allclose(floors, (found.covariance_floor / total)[total.argsort()])
    assert_allclose(whole, 1)


def test_the_curve_passes_through_the_forests_own_variance(regressor):
    found = regressor.predict_uncertainty(X)
    curve, floor, point = FloorDisplay.from_estimator(regressor, X).ax_.lines
    own = np.mean(found.standard_error**2)
    assert_allclose(point.get_xydata(), [[20, own]])
    assert_allclose(np.interp(20, *curve.get_data()), own, rtol=1e-3)
    assert_allclose(floor.get_ydata(), found.covariance_floor.mean())


def test_coverage_counts_the_values_inside(regressor):
    display = CoverageDisplay.from_estimator(regressor, X, Y, confidence_levels=[0.9, 0.5])
    bounds = (regressor.predict_interval(X, level).T for level in (0.5, 0.9))
    by_hand = [np.mean((lower <= Y) & (upper >= Y)) for lower, upper in bounds]
    assert_allclose(display.ax_.lines[-1].get_data(), [[0.5, 0.9], by_hand])


def test_coverage_of_probabilities_needs_the_true_ones(classifier):
    intervals = classifier.predict_interval(X, [0.5, 0.9])
    with pytest.raises(ValueError, match="never observed"):
        CoverageDisplay.from_estimator(classifier, X, LABELS[100:])
    with pytest.raises(ValueError, match="not a label"):
        CoverageDisplay.from_predictions(LABELS[100:], intervals, [0.5, 0.9])
    display = CoverageDisplay.from_predictions(classifier.predict_proba(X), intervals, [0.5, 0.9])
    assert_array_equal(display.coverage, 1)


def test_one_row_and_no_variance_can_be_drawn():
    model = PASRRegressor(ForestDesign(5), **TINY).fit(ROWS, np.ones(140))
    _, axes = plt.subplots(3)
    for kind, ax in zip((IntervalDisplay, VarianceDisplay, FloorDisplay), axes, strict=True):
        display = kind.from_estimator(model, X[:2].mean(axis=0, keepdims=True), ax=ax)
        assert display.ax_ is ax
        assert "nan" not in legend(display)


def test_bad_input_is_refused_before_a_figure_is_opened(regressor, classifier):
    for call, message in [
        (lambda: IntervalDisplay.from_estimator(regressor, X, Y[:5]), "shape"),
        (lambda: IntervalDisplay.from_estimator(regressor, X, Y * np.nan), "NaN"),
        (lambda: IntervalDisplay.from_estimator(regressor, X, max_rows=0), "max_rows"),
        (lambda: IntervalDisplay.from_estimator(regressor, X, label=1), "one column"),
        (lambda: IntervalDisplay.from_estimator(classifier, X, Y, label="low"), "classes"),
        (lambda: VarianceDisplay.from_estimator(classifier, X), "label must be one of"),
        (lambda: VarianceDisplay.from_predictions(Y), "predict_uncertainty"),
        (lambda: CoverageDisplay.from_predictions(Y, np.zeros((40, 2)), [0.9]), "list of levels"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert not plt.get_fignums()


@pytest.mark.slow
def test_matplotlib_is_imported_only_on_use(regressor, monkeypatch):
    code = "import sys, gpu_pasr.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"gpu-pasr\[plot\]"):
        IntervalDisplay.from_estimator(regressor, X)
