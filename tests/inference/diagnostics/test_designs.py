import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, compare_designs
from gpu_pasr._core.task import classes_task
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.datasets import make_paper_data

SMALL = {"n_replicates": 40, "trees_per_forest": 8, "n_jobs": 1, "random_state": 0}


def test_the_floor_rises_with_q_and_with_the_sample():
    data = make_paper_data(150, 10, n_queries=100, queries="jittered", random_state=0)
    designs = {
        (q, share): ForestDesign(30, q, False, share, min_samples_split=6, rules="ranger")
        for q in (1, 4, 10)
        for share in (0.5, 0.8)
    }
    y = data.draw_continuous(random_state=0)
    table = compare_designs(PASRRegressor(**SMALL), data.X, y, designs, X_query=data.X_query)
    assert list(table.index) == list(designs)
    for column, sign in (("covariance_floor", 1), ("effective_neighbors", -1)):
        values = sign * table[column].to_numpy().reshape(3, 2)
        assert (np.diff(values, axis=0) > 0).all()
        assert (np.diff(values, axis=1) > 0).all()


def test_a_row_is_what_the_estimator_itself_reports(paper, continuous):
    y, design = 9 * continuous, ForestDesign(300)
    estimator = PASRRegressor(design, **SMALL)
    table = compare_designs(estimator, paper.X, y, {1: design, 2: design}, X_query=paper.X_query)
    row = table.loc[1]
    assert row.equals(table.loc[2])
    assert not hasattr(estimator, "backend_")
    found = estimator.fit(paper.X, y).diagnose(paper.X_query)
    assert row.reuse == pytest.approx(found.reuse.mean())
    assert row.effective_neighbors == pytest.approx(np.median(found.effective_neighbors))
    assert abs(row.covariance_floor - found.covariance_floor.mean()) < 3 * row.floor_standard_error
    between_trees = np.mean(found.single_tree_variance - found.covariance_floor)
    assert row.monte_carlo_variance == pytest.approx(between_trees / 300, rel=0.15)
    other = RandomForestRegressor(300, max_features=3, oob_score=True, random_state=0)
    # Two forests of 300 trees differ in this by about 2%.
    expected = np.mean((other.fit(paper.X, y).oob_prediction_ - y) ** 2)
    assert row.oob_error == pytest.approx(expected, rel=0.08)


def test_the_errors_of_the_out_of_bag_error_and_of_its_gaps(paper, continuous):
    y, leaves = 9 * continuous, (1, 25)
    designs = {leaf: ForestDesign(200, 3, min_samples_leaf=leaf) for leaf in leaves}
    estimator = PASRRegressor(ForestDesign(10), **SMALL | {"n_replicates": 2})
    table = compare_designs(estimator, paper.X, y, designs)
    others = RandomForestRegressor(200, max_features=3, oob_score=True, random_state=0)
    deep, shallow = (
        (others.set_params(min_samples_leaf=leaf).fit(paper.X, y).oob_prediction_ - y) ** 2
        for leaf in leaves
    )
    # The trees' randomness moves these by about 5%.
    expected = np.std([deep, shallow, deep - shallow], axis=1, ddof=1) / np.sqrt(len(y))
    np.testing.assert_allclose(table.oob_standard_error, expected[:2], rtol=0.15)
    gaps = table.sort_values("oob_error").oob_gap_standard_error
    np.testing.assert_allclose(gaps, [0, expected[2]], rtol=0.15)


def test_noise_columns_spread_the_weights_and_lower_reuse(paper, continuous):
    bagging = ForestDesign(200, max_features=None)
    designs = {"plain": bagging, "augmented": (bagging, 20)}
    table = compare_designs(PASRRegressor(**SMALL), paper.X[:, :2], continuous, designs)
    assert table.effective_neighbors["augmented"] > 2 * table.effective_neighbors["plain"]
    assert table.reuse["augmented"] < table.reuse["plain"] / 2


def test_classes_and_a_design_with_nothing_out_of_bag(paper, binary):
    estimator = PASRClassifier(ForestDesign(5), backend="sklearn", **SMALL | {"n_replicates": 4})
    designs = {"whole": ForestDesign(50, bootstrap=False)}
    table = compare_designs(estimator, paper.X, np.where(binary, "yes", "no"), designs)
    assert np.isfinite(table.to_numpy()).all()
    assert 0.15 < table.oob_error["whole"] < 0.35


@pytest.mark.parametrize(
    ("designs", "error", "message"),
    [
        ({}, ValueError, "must be a dict"),
        ([ForestDesign()], ValueError, "must be a dict"),
        ({"a": RandomForestRegressor()}, TypeError, "must be a ForestDesign"),
        ({"a": (ForestDesign(), -1)}, ValueError, "noise columns"),
        ({"a": ForestDesign(max_features=11)}, ValueError, r"designs\['a'\]: max_features"),
    ],
)
def test_bad_designs(paper, continuous, designs, error, message):
    with pytest.raises(error, match=message):
        compare_designs(PASRRegressor(ForestDesign(5), **SMALL), paper.X, continuous, designs)


def test_a_bare_forest_is_not_an_estimator(paper, continuous):
    with pytest.raises(TypeError, match="PASRRegressor or a PASRClassifier"):
        compare_designs(RandomForestRegressor(), paper.X, continuous, {"a": ForestDesign()})


@pytest.mark.parametrize("bootstrap", [True, False])
def test_weights_for_each_tree_are_refused_and_not_dropped(paper, binary, bootstrap):
    weighted = {"class_weight": "balanced_subsample"}
    for model in (
        PASRClassifier(ForestDesign(bootstrap=bootstrap), **weighted),
        PASRClassifier(RandomForestClassifier(bootstrap=bootstrap, **weighted)),
    ):
        with pytest.raises(ValueError, match="Use 'balanced'"):
            compare_designs(model, paper.X, binary, {"plain": ForestDesign()})
    with pytest.raises(ValueError, match="balanced_subsample"):
        choose_backend(Problem(paper.X, ForestDesign(), classes_task(2), **weighted), "native")
