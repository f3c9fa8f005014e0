import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.sklearn_releases import bootstrap_draws_by_weight

BUDGET = {"n_replicates": 2, "trees_per_forest": 1, "n_jobs": 1}
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A bootstrap of weighted rows is another random draw than one of repeated rows. "
        "scikit-learn's own forests fail this too."
    )
}
EXPECTED_FAILURES["check_sample_weight_equivalence_on_sparse_data"] = EXPECTED_FAILURES[
    "check_sample_weight_equivalence_on_dense_data"
]
if not bootstrap_draws_by_weight():
    EXPECTED_FAILURES["check_class_weight_classifiers"] = (
        "Weights in the criterion do not move pure leaves. scikit-learn's own forests pass because "
        "the check sets their min_weight_fraction_leaf."
    )


@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
@parametrize_with_checks(
    [PASRRegressor(ForestDesign(10), **BUDGET), PASRClassifier(ForestDesign(10), **BUDGET)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)
