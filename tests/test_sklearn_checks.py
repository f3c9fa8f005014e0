import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor

BUDGET = {"n_replicates": 2, "trees_per_forest": 1, "n_jobs": 1}
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A bootstrap of weighted rows is another random draw than one of repeated rows. "
        "scikit-learn's own forests fail this too."
    )
}


@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
@parametrize_with_checks(
    [PASRRegressor(ForestDesign(10), **BUDGET), PASRClassifier(ForestDesign(10), **BUDGET)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
