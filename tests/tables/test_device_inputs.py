import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.ensemble import RandomForestRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRQuantileRegressor, PASRRegressor, PASRWarning
from gpu_pasr._core.arrays import to_host
from gpu_pasr._tables.device import device_matrix
from gpu_pasr._tables.encoder import TableEncoder
from tests.gpu.fixtures import any_gpu, pretend_gpu, real_gpu  # noqa: F401
from tests.gpu.stand_ins import cudf as stand_in
from tests.gpu.stand_ins import cupy

pytestmark = pytest.mark.usefixtures("any_gpu")
TABLE = pd.DataFrame({"a": [1, 2, 3], "b": np.float32([0.5, np.nan, 2]), "c": ["x", "y", "x"]})


def upload(X):
    if isinstance(X, np.ndarray):
        return sys.modules["cupy"].asarray(X)
    return (stand_in if sys.modules["cupy"] is cupy else pytest.importorskip("cudf")).DataFrame(X)


@pytest.mark.parametrize(
    ("X", "stays"),
    [(np.eye(3, dtype=np.int8), True), (TABLE[["a", "b"]], True), (TABLE, False)],
)
def test_device_tables_are_coded_as_host_tables_are(X, stays):
    matrix, encoder = device_matrix(upload(X))
    assert encoder == TableEncoder.fit(X)
    for found in (matrix, device_matrix(upload(X), encoder)[0]):
        assert isinstance(found, np.ndarray) != stays
        assert found.dtype == np.float64
        assert_array_equal(to_host(found), encoder.transform(X))
    assert device_matrix(X) is None


def test_query_columns_are_matched_by_name():
    encoder = TableEncoder.fit(TABLE[["b", "a"]])
    assert_array_equal(device_matrix(upload(TABLE), encoder)[0].get(), TABLE[["b", "a"]])
    with pytest.raises(ValueError, match="lacks columns"):
        device_matrix(upload(TABLE[["a"]]), encoder)
    with pytest.warns(PASRWarning, match="by position"):
        device_matrix(upload(np.eye(2)), encoder)


def test_the_model_does_not_share_the_users_memory():
    X = upload(np.zeros((3, 1)))
    matrix, _ = device_matrix(X)
    X[0, 0] = 1.0
    assert not matrix.get().any()


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones(3), "2D"),
        (np.ones((0, 2)), "at least one row"),
        (np.array([[0, -np.inf]]), "Column 1.*infinity"),
        (np.ones((2, 2), complex), "Complex"),
        (np.ones((2, 3)), "expecting 2 features"),
    ],
)
def test_bad_device_arrays_are_refused(X, message):
    with pytest.raises(ValueError, match=message):
        device_matrix(upload(X), TableEncoder.fit(np.eye(2)))


def test_a_cpu_model_takes_device_inputs(paper, continuous):
    def predictions(place):
        model = PASRRegressor(ForestDesign(5), method="paper", n_replicates=4, trees_per_forest=9)
        model.set_params(random_state=0, n_jobs=1).fit(place(paper.X), place(continuous))
        return model.predict(place(paper.X_query))

    assert_array_equal(predictions(upload), predictions(np.asarray))


@pytest.mark.parametrize("kind", [PASRRegressor, PASRClassifier, PASRQuantileRegressor])
def test_scores_and_contrasts_take_device_values(paper, binary, kind):
    model = kind(ForestDesign(5), n_replicates=4, trees_per_forest=50, random_state=0)
    model.fit(paper.X, binary)
    given = paper.X, binary, np.linspace(1, 2, len(binary))
    assert model.score(*map(upload, given)) == model.score(*given)
    assert_array_equal(
        model.contrast(*map(upload, given[::2])).upper, model.contrast(*given[::2]).upper
    )


def test_a_fitted_scikit_learn_forest_takes_device_inputs(paper, continuous):
    forest = RandomForestRegressor(5, random_state=0).fit(paper.X, continuous)
    model = PASRRegressor(forest, prefit=True, n_replicates=4, trees_per_forest=9)
    model.fit(upload(paper.X), upload(continuous))
    assert_array_equal(model.predict(upload(paper.X_query)), forest.predict(paper.X_query))
