import numpy as np
import pytest
from scipy.stats import norm

from gpu_pasr._core.run import Run
from gpu_pasr._inference.joint.bands import joint_levels

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
# About 410 of the 8,192 rotations fall in a 5% tail, so its rate has an error of 5%.
FOUR_ERRORS = 0.2


def error_rate(values, level=0.95):
    return 1 - joint_levels([values], [level], 0, Run())[0]


@pytest.mark.parametrize("n_replicates", [12, 300])
def test_independent_cells_get_sidaks_level(n_replicates):
    values = np.random.default_rng(0).normal(size=(n_replicates, 150))
    expected = 1 - 0.95 ** (1 / 150)
    assert error_rate(np.tile(values, 3)) == pytest.approx(expected, rel=FOUR_ERRORS)


def test_correlated_cells_match_direct_simulation():
    rng = np.random.default_rng(0)

    def walks(count):
        return rng.normal(size=(count, 40)).cumsum(axis=1) / np.sqrt(np.arange(1, 41))

    expected = 2 * norm.sf(np.quantile(np.abs(walks(50_000)).max(axis=1), 0.95))
    assert error_rate(walks(256)) == pytest.approx(expected, rel=FOUR_ERRORS)


def test_the_level_lies_between_itself_and_bonferronis():
    values = np.random.default_rng(0).normal(size=(50, 10))
    assert error_rate(values[:, :1]) == pytest.approx(0.05)
    assert 0.05 * (1 - FOUR_ERRORS) < error_rate(values[:, [0] * 10]) <= 1 - 0.95
    assert error_rate(np.ones((50, 10))) == pytest.approx(0.05)
    assert error_rate(values[:2]) == pytest.approx(0.005)
    assert error_rate(values, 0.9999) == pytest.approx(1e-5)


def test_parts_do_not_change_the_level():
    values = np.random.default_rng(0).normal(size=(30, 100)).cumsum(axis=1)
    whole, parts = (joint_levels(np.hsplit(values, k), [0.8, 0.95], 0, Run()) for k in (1, 4))
    np.testing.assert_allclose(parts, whole)


def test_bands_cover_refits_together(fit_with_true_law, paper, refits):
    model = fit_with_true_law(n_replicates=1000)
    errors = np.abs(refits - refits.mean(axis=0))

    def coverage(simultaneous):
        bounds = model.predict_interval(paper.X_query, target="mean", simultaneous=simultaneous)
        return np.mean((errors <= np.diff(bounds)[:, 0] / 2).all(axis=1))

    # 1,000 refits give an error of 0.007, and the estimated widths about as much again.
    assert coverage(True) == pytest.approx(0.95, abs=0.035)
    assert coverage(False) < 0.6


def test_bands_for_classes_and_several_levels(three_classes, paper):
    rows, levels = paper.X_query, np.array([0.8, 0.95])
    widths = [
        np.diff(three_classes.predict_interval(rows, at, simultaneous=together), axis=2)
        for at, together in ((levels, False), (levels, True), (1 - (1 - levels) / 90, False))
    ]
    assert (np.diff(widths, axis=0) >= -1e-12).all()
    assert widths[1].mean() > 1.1 * widths[0].mean()
