"""Every estimator, method and backend with groups."""

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import gpu_pasr
from gpu_pasr import (
    ForestDesign,
    PASRCausal,
    PASRClassifier,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRSurvival,
    compare_designs,
)
from tests.gpu.fixtures import pretend_gpu  # noqa: F401
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
BUDGET = {"n_replicates": 32, "trees_per_forest": 16, "n_jobs": 1, "random_state": 0}
DESIGN, LEAFY = ForestDesign(50), ForestDesign(50, min_samples_leaf=10)
#: An estimator, and its outcomes from the sites' effects and numbers.
CASES = {
    "mean": (PASRRegressor(DESIGN), lambda y, _: (y,)),
    "paper": (PASRRegressor(DESIGN, method="paper"), lambda y, _: (y,)),
    "scikit-learn": (PASRRegressor(RandomForestRegressor(50)), lambda y, _: (y,)),
    "learned": (PASRRegressor(DESIGN, floor="learned"), lambda y, _: (y,)),
    "own models": (
        PASRRegressor(DESIGN, mean_model=KNeighborsRegressor(8), variance_model=Ridge()),
        lambda y, _: (y,),
    ),
    "classes": (PASRClassifier(DESIGN), lambda y, _: (np.digitize(y, [-0.4, 0.4]),)),
    "paper, classes": (PASRClassifier(DESIGN, method="paper"), lambda y, _: (y > 0,)),
    "quantile": (PASRQuantileRegressor(LEAFY, quantiles=0.5), lambda y, _: (y,)),
    "survival": (PASRSurvival(LEAFY, times=1.0), lambda y, site: (np.exp(y), site % 4 > 0)),
    "effect": (PASRCausal(), lambda y, site: (y, site % 2)),
}


@pytest.mark.parametrize("name", first_is_quick(CASES))
def test_copies_of_rows_add_no_precision(name, tmp_path):
    rng = np.random.default_rng(0)
    X, y, new = rng.random((80, 3)), rng.normal(size=80), rng.random((40, 3))
    model, outcomes = CASES[name]
    model.set_params(**BUDGET)
    spreads = []
    for groups in (np.arange(80), np.arange(480) % 80):
        model.fit(X[groups], *outcomes(y[groups], groups), groups=groups)
        found = model.contrast(new, np.full(len(new), 1 / len(new)))
        spreads.append([found.standard_error.mean(), np.mean(found.upper - found.lower)])
    # As independent rows, the copies would give 0.41. The standard error is about 0.18.
    assert np.all(np.abs(np.log(np.divide(*spreads))) < 0.5)
    assert np.all(found.degrees_of_freedom <= 79)

    if name != "own models":
        model.save(tmp_path / "model.pasr")
        loaded = gpu_pasr.load(tmp_path / "model.pasr")
        assert_array_equal(loaded.predict_interval(new[:3]), model.predict_interval(new[:3]))
        again = loaded.contrast(new, np.full(len(new), 1 / len(new)))
        assert_array_equal(again.upper, found.upper)


def test_designs_are_compared_on_unseen_groups(sites):
    model = PASRRegressor(RandomForestRegressor(5), method="paper", **BUDGET | {"n_replicates": 4})
    table = compare_designs(model, sites.X, sites.y, {"deep": DESIGN}, groups=sites.groups)
    # No feature predicts the outcome, though a row's twin would.
    assert 1 < table["oob_error"].item() / sites.y.var() < 2


@pytest.mark.slow
def test_workers_give_the_same_answers(sites):
    def answers(client):
        model = PASRRegressor(DESIGN, client=client, **BUDGET)
        model.fit(sites.X, sites.y, groups=sites.groups)
        return model.predict_interval(sites.new, target="mean")

    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert_array_equal(answers(client), answers(None))


@pytest.mark.slow
@pytest.mark.usefixtures("pretend_gpu")
@pytest.mark.filterwarnings("ignore:.*(rules|bins)")
@pytest.mark.parametrize("backend", ["sklearn", "xgboost", "cuml", "cuda"])
def test_every_backend_has_the_floor_of_groups(sites, backend):
    sampling = {"bootstrap": False, "max_samples": 0.7} if backend == "xgboost" else {}

    def fit(name):
        options = BUDGET | {"trees_per_forest": 2, "method": "paper", "backend": name}
        model = PASRRegressor(ForestDesign(4, max_depth=1, **sampling), **options)
        model.fit(sites.X, sites.y, groups=sites.groups)
        return model, model.predict_uncertainty(sites.new).covariance_floor.mean()

    (model, floor), (_, native) = fit(backend), fit("native")
    if backend == "cuda":
        assert "the CPU grows forests with groups drawn whole" in model.backend_reason_
        assert_allclose(floor, native, rtol=0)
    else:
        assert "held out by cross-fitting" in model.backend_reason_
        # Independent rows would give a quarter as much. The standard error is about 0.25.
        assert floor > native / 2


def test_a_class_in_one_group_keeps_a_sound_error():
    groups = np.r_[np.zeros(60, int), 1:7]
    X = np.random.default_rng(0).random((len(groups), 3))
    model = PASRClassifier(ForestDesign(10), **BUDGET | {"n_replicates": 2})
    with pytest.warns(gpu_pasr.PASRWarning, match="only 7 groups"):
        model.fit(X, groups == 0, groups=groups)
    assert model._fitted.method.surface_error.measured_share < 1e6
