import numpy as np
import pytest

from gpu_pasr import ForestDesign
from gpu_pasr._inference.joint.covariance import covariance_factor

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")


def assert_is_a_covariance(matrix, standard_error):
    np.testing.assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] >= -1e-12 * np.trace(matrix)
    np.testing.assert_allclose(np.diag(matrix), standard_error**2, rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_replicates": 2, "trees_per_forest": 1},
        {"forest": ForestDesign(1)},
        {"keep_forests": True},
        {"backend": "sklearn", "n_replicates": 3, "trees_per_forest": 2},
    ],
)
def test_it_is_a_covariance_with_the_reported_diagonal(fit, paper, continuous, options):
    model = fit(paper.X, 1e3 * continuous, **options)
    expected = model.predict_uncertainty(paper.X_query).standard_error
    assert_is_a_covariance(model.predict_covariance(paper.X_query), expected)
    assert_is_a_covariance(model.predict_covariance(paper.X_query[:1]), expected[:1])


def test_classes(classifier, three_classes, paper):
    errors = classifier.predict_uncertainty(paper.X_query).standard_error
    assert_is_a_covariance(classifier.predict_covariance(paper.X_query), errors[:, 1])
    matrices = three_classes.predict_covariance(paper.X_query)
    errors = three_classes.predict_uncertainty(paper.X_query).standard_error
    assert matrices.shape == (30, 30, 3)
    for column in range(3):
        assert_is_a_covariance(matrices[..., column], errors[:, column])


def test_it_agrees_with_refits(fit_with_true_law, paper, refits):
    found = fit_with_true_law(n_replicates=1000).predict_covariance(paper.X_query)
    truth = np.cov(refits.T)
    variances = np.diag(truth)
    # A sample covariance of 1,000 draws; the replicates' own tree noise about doubles its variance.
    error = np.sqrt((1 + 2) * (np.outer(variances, variances) + truth**2) / 1000)
    assert np.sqrt(np.mean(((found - truth) / error) ** 2)) < 1.2
    assert np.sqrt(np.mean(((np.diag(variances) - truth) / error) ** 2)) > 2.4


def test_the_repair_keeps_the_variance_of_sums_when_rows_outnumber_replicates():
    rng, m, found = np.random.default_rng(0), 200, []
    sums = np.vstack([np.ones(m), np.resize([1, -1], m)])
    for _ in range(40):
        shared = np.sqrt(0.1) * rng.normal(size=(50, 1, 1))
        pairs = shared + np.sqrt(0.9) * rng.normal(size=(50, 1, m)) + rng.normal(size=(50, 2, m))
        factor = covariance_factor(pairs, np.ones(m), np.zeros(m))
        found.append(np.sum((factor @ sums.T) ** 2, axis=0))
    # Clipping alone gives the first sum 0.7 of its variance. Each mean has an error of 3%.
    np.testing.assert_allclose(np.mean(found, axis=0), [0.1 * m**2 + 0.9 * m, 0.9 * m], rtol=0.15)


def test_identical_rows_are_perfectly_correlated(regressor, paper):
    matrix = regressor.predict_covariance(paper.X_query[[0, 1, 0]])
    np.testing.assert_allclose(matrix[0], matrix[2])


def test_a_constant_outcome_has_no_covariance(fit, paper):
    assert not fit(paper.X, np.full(120, 3.0)).predict_covariance(paper.X_query).any()


def test_a_matrix_that_cannot_fit_is_refused_but_a_contrast_is_not(fit, paper, continuous):
    model = fit(paper.X, continuous, memory_limit="50MB", n_replicates=4, trees_per_forest=1)
    rows = np.tile(paper.X_query, (200, 1))
    with pytest.raises(MemoryError, match="covariance of 6,000 rows"):
        model.predict_covariance(rows)
    in_chunks = model.contrast(rows, np.full(6000, 1 / 6000))
    at_once = model.contrast(paper.X_query, np.full(30, 1 / 30))
    np.testing.assert_allclose(in_chunks.to_frame(), at_once.to_frame(), rtol=1e-8)
