"""Sparse X."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBRFRegressor

from gpu_pasr import ForestDesign, PASRCausal, PASRQuantileRegressor, PASRRegressor, PASRSurvival
from tests.backends.sklearn_cases import TINY, make_data

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning", "ignore:Changing the spars")
X, Y = make_data()
X = np.where(np.abs(X) < 0.7, 0, X)
FLAGS = np.arange(len(Y)) % 2
FITS = {
    PASRRegressor: (Y,),
    PASRQuantileRegressor: (Y,),
    PASRSurvival: (np.exp(Y), FLAGS),
    PASRCausal: (Y, FLAGS),
}


def test_a_sparse_matrix_is_its_dense_twin():
    model = PASRRegressor(ForestDesign(10), **TINY)
    expected = model.fit(X, Y).predict_interval(X + 0.0, target="mean")
    found = model.fit(sparse.csr_matrix(X), Y).predict_interval(sparse.coo_array(X), target="mean")
    assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", [RandomForestRegressor, XGBRFRegressor])
def test_a_fitted_forest_reads_absent_cells_in_its_own_way(kind):
    table = sparse.csr_matrix(X)
    fitted = kind(n_estimators=10, n_jobs=1, random_state=0).fit(table, Y)
    model = PASRRegressor(fitted, prefit=True, **TINY).fit(table, Y)
    assert_array_equal(model.predict(table), fitted.predict(table))
    table[:, 0] = 1
    curve = model.partial_dependence(table, 0, grid=[1.0])
    assert_allclose(curve.estimate, fitted.predict(table).mean(), rtol=1e-5)


@pytest.mark.parametrize("kind", FITS)
def test_the_dense_copy_must_fit_in_memory_limit(kind):
    wide = sparse.eye_array(len(Y), 300_000, format="csr")
    with pytest.raises(MemoryError, match=r"dense copy.*144\.1 MB.*memory_limit"):
        kind(memory_limit="100MB").fit(wide, *FITS[kind])


def test_so_must_a_pipelines_output_for_the_queries():
    levels = np.arange(len(Y))[:, None]
    pipeline = make_pipeline(OneHotEncoder(), ForestDesign(5))
    model = PASRRegressor(pipeline, memory_limit="30MB", **TINY).fit(levels, Y)
    with pytest.raises(MemoryError, match="dense copy"):
        model.predict(np.tile(levels, (1100, 1)))


def test_a_table_that_a_pipeline_narrows_is_never_made_dense():
    wide = sparse.hstack([sparse.csr_array(X), sparse.csr_array((len(Y), 100_000))], format="csr")
    pipeline = make_pipeline(SelectKBest(f_regression, k=2), ForestDesign(5))
    model = PASRRegressor(pipeline, memory_limit="30MB", **TINY).fit(wide, Y)
    assert np.all(np.diff(model.predict_interval(wide)) > 0)
