"""Forests inside a TransformedTargetRegressor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, compare_designs
from gpu_pasr._intake.target import TargetScale
from tests.backends.sklearn_cases import CLIPPED_FLOORS, TINY, make_data
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("error", CLIPPED_FLOORS)
X, LOG_Y = make_data(n_rows=120)
Y, NEW = np.exp(LOG_Y), X[:10] + 0.25
FOREST = RandomForestRegressor(10, random_state=0)


def logged(regressor):
    return TransformedTargetRegressor(regressor, func=np.log, inverse_func=np.exp)


def selecting(last):
    return make_pipeline(SelectKBest(f_regression, k=2), last)


@pytest.mark.parametrize(
    "model",
    first_is_quick([
        selecting(logged(FOREST)),
        logged(selecting(FOREST)),
        GridSearchCV(logged(FOREST), {"regressor__max_depth": [2, 5]}, cv=2),
        logged(TransformedTargetRegressor(FOREST, transformer=StandardScaler())),
        TransformedTargetRegressor(FOREST, transformer=PowerTransformer("box-cox")),
        TransformedTargetRegressor(FOREST, transformer=QuantileTransformer(n_quantiles=50)),
        TransformedTargetRegressor(FOREST, func=np.reciprocal, inverse_func=np.reciprocal),
    ]),
)  # fmt: skip
def test_predictions_are_its_own_and_lie_within_finite_bounds(model):
    model.fit(X, Y)
    wrapped = pickle.loads(pickle.dumps(PASRRegressor(model, prefit=True, **TINY).fit(X, Y)))
    found = wrapped.predict_uncertainty(NEW)
    assert_array_equal(wrapped.predict(NEW), model.predict(NEW))
    assert_array_equal(found.prediction, model.predict(NEW))
    assert np.all((found.lower >= 0) & (found.lower <= found.prediction))
    assert np.all(
        (found.prediction <= found.upper) & (found.lower < found.upper) & np.isfinite(found.upper)
    )


def test_results_are_those_of_a_model_of_the_logs():
    model = PASRRegressor(logged(ForestDesign(40)), **TINY).fit(X, Y)
    by_hand = PASRRegressor(ForestDesign(40), **TINY).fit(X, np.log(Y))
    levels = [0.5, 0.9]
    assert_allclose(
        model.predict_interval(NEW, levels), np.exp(by_hand.predict_interval(NEW, levels))
    )
    found, of_logs = model.predict_uncertainty(NEW), by_hand.predict_uncertainty(NEW)
    assert_allclose(found.standard_error, found.prediction * np.sinh(of_logs.standard_error))
    assert (found.noise_variance, found.bias) == (None, None)
    assert_allclose(model.oob_uncertainty().upper, np.exp(by_hand.oob_uncertainty().upper))
    assert_allclose(model.oob_score_, r2_score(Y, model.oob_uncertainty().prediction))
    for given, logs in [((), ()), ((NEW, Y[:10]), (NEW, LOG_Y[:10]))]:
        frames = model.evaluate(*given).to_frame(), by_hand.evaluate(*logs).to_frame()
        assert_allclose(*(frame["coverage"].iloc[:4] for frame in frames))
    assert_array_equal(
        model.on_transformed_scale().predict_interval(NEW, target="mean"),
        by_hand.predict_interval(NEW, target="mean"),
    )
    for about_means in (
        lambda: model.predict_interval(NEW, target="mean"),
        lambda: model.predict_uncertainty(NEW, target="mean"),
        lambda: model.contrast(NEW[:2], [1, -1]),
        lambda: model.partial_dependence(NEW, 0),
        lambda: model.predict_covariance(NEW),
        lambda: model.diagnose(NEW),
        lambda: model.oob_uncertainty(target="mean"),
        lambda: compare_designs(model, X, Y, {"a": ForestDesign(5)}),
    ):
        with pytest.raises(ValueError, match="on_transformed_scale"):
            about_means()


def test_a_linear_transformer_keeps_the_mean():
    def flip(values):
        return -4 * values

    wrapped = TransformedTargetRegressor(ForestDesign(20), func=flip, inverse_func=lambda t: t / -4)
    found = PASRRegressor(wrapped, **TINY).fit(X, LOG_Y).predict_uncertainty(NEW, target="mean")
    by_hand = PASRRegressor(ForestDesign(20), **TINY).fit(X, flip(LOG_Y))
    flipped = by_hand.predict_uncertainty(NEW, target="mean")
    assert_allclose([found.lower, found.bias], [flipped.upper / -4, flipped.bias / -4], atol=1e-9)
    assert_allclose(found.noise_variance, flipped.noise_variance / 16, rtol=1e-6)


def test_a_bound_stops_where_the_inverse_would_turn_back():
    fitted = TransformedTargetRegressor(func=np.sqrt, inverse_func=np.square).fit(X, Y + 1)
    scale = TargetScale.fit((fitted.transformer_,), Y + 1, np.sqrt(Y + 1))
    found = scale.results({"prediction": np.ones(1), "bounds": np.array([[[-3.0], [2.0]]])})
    assert_allclose(found["bounds"].ravel(), [0, 4], atol=1e-12)


def test_refusals():
    def wrap(func, inverse):
        return TransformedTargetRegressor(FOREST, func=func, inverse_func=inverse)

    with pytest.raises(ValueError, match="keeps or reverses the order"):
        PASRRegressor(wrap(np.square, np.sqrt), **TINY).fit(X, LOG_Y)
    with pytest.raises(ValueError, match="log1p"):
        PASRRegressor(logged(FOREST), **TINY).fit(X, np.floor(Y))
    with pytest.raises(ValueError, match="goes with PASRRegressor"):
        PASRClassifier(logged(ForestDesign(5)), **TINY).fit(X, 1 + (Y > 1))
    with pytest.raises(ValueError, match="not the data"):
        PASRRegressor(logged(FOREST).fit(X, Y), prefit=True, **TINY).fit(X, 2 * Y)
