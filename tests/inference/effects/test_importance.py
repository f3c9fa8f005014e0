import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from gpu_pasr.plot import EffectDisplay, ImportanceDisplay
from tests.inference.effects.cases import assert_near, confounded, fit

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def found(model):
    return model.importance()


def test_the_loss_saved_is_that_of_what_the_others_do_not_predict(model, found):
    frame = found.to_frame()
    assert list(frame.index) == list(model.feature_names_in_)
    # Given its twin, the dose and the labels, the cause keeps a variance of about 1 / 8.4.
    assert_near(model.importance(["dose", "cause"]), [0.25, 4 / 8.4], 0.07)
    assert frame.loc["twin", "p_value"] > 0.05 and frame.loc["twin", "upper"] < 0.02
    assert (frame.drop("twin")["p_value"] < 1e-3).all()
    assert found.loss == pytest.approx(0.25, rel=0.3)


def test_a_group_saves_what_its_members_hide_from_each_other(model, found):
    grouped = model.importance({"both": ["cause", "twin"], "alone": 1})
    assert list(grouped.features) == ["both", "alone"]
    assert grouped.estimate[1] == found.estimate[1]
    assert_near(model.importance([["cause", 2]]), [4 / 2.2], 0.2)


@pytest.mark.slow
def test_missingness_and_large_categories_count_only_beyond_the_others():
    rng = np.random.default_rng(0)
    town, noise = rng.integers(0, 30, 600), rng.normal(size=(3, 600))
    region, is_absent = town % 3, noise[0] > 0
    X = pd.DataFrame(
        {
            "region": pd.Categorical(region),
            "town": pd.Categorical(town),
            "shop": pd.Categorical(shop := rng.integers(0, 20, 600)),
            "follows": np.where(region == 1, np.nan, noise[1]),
            "tells": np.where(is_absent, np.nan, noise[2]),
        }
    )
    y = 2 * (region == 1) + rng.normal(size=20)[shop] + 2 * is_absent + rng.normal(size=600)
    found = fit(X, y).importance(["town", "follows", "shop", "tells"])
    assert list(found.p_value < 0.01) == [False, False, True, True], found


@pytest.mark.parametrize("features", [[], {"none": []}, ["dose", "nothing"], 1.5])
def test_refusals(model, features):
    with pytest.raises(ValueError, match="features"):
        model.importance(features)


def test_the_plots_draw_the_intervals(model, found):
    effect = model.effect("kind", by="old")
    for display, result, first in (
        (ImportanceDisplay(found), found, found.features[found.estimate.argmax()]),
        (EffectDisplay(effect), effect, "old 0: b vs a"),
    ):
        ax = display.plot(Figure().subplots()).ax_
        ends = np.array(ax.collections[0].get_segments())[..., 0]
        assert sorted(map(tuple, ends)) == sorted(zip(result.lower, result.upper, strict=True))
        assert ax.get_yticklabels()[0].get_text() == first
    with pytest.raises(TypeError, match="must be the result"):
        EffectDisplay(found)


@pytest.mark.slow
def test_idle_features_are_seldom_rejected():
    p_values = []
    for seed in range(12):
        X, y = confounded(400, seed + 1)
        noise = np.random.default_rng(seed).normal(size=(2, 400))
        X = X.assign(bent=np.sin(2 * X["cause"]) + 0.3 * noise[0], high=X["dose"] + noise[1] > 0)
        p_values += list(fit(X, y).importance(["twin", "bent", "high"]).p_value)
    assert np.mean(np.less(p_values, 0.05)) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(p_values))
