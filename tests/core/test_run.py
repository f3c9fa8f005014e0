import tracemalloc

import numpy as np
import psutil
import pytest

from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._core.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")


@pytest.mark.parametrize(
    ("limit", "n_bytes"),
    [("4GB", 4e9), ("1.5 gib", 1.5 * 2**30), ("500M", 5e8), (12345, 12345), (2e9, 2e9)],
)
def test_memory_limits_are_read(limit, n_bytes):
    assert Run.from_options(1, limit).memory == n_bytes


def peak_bytes(model, queries):
    tracemalloc.start()
    try:
        model.predict_uncertainty(queries)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_working_memory_is_flat_in_replicates_and_queries(paper, continuous):
    def peak(n_replicates, n_queries):
        model = PASRRegressor(
            ForestDesign(10), n_replicates=n_replicates, trees_per_forest=1, memory_limit="16MB",
            n_jobs=1, random_state=0,
        ).fit(paper.X, continuous)  # fmt: skip
        return peak_bytes(model, np.resize(paper.X, (n_queries, 10)))

    small = peak(32, 5000)
    assert small < 16e6
    assert peak(512, 5000) < 1.2 * small
    output_bytes = 10 * 8 * 40_000
    assert peak(32, 40_000) < 1.2 * small + output_bytes


def test_a_deployed_forest_that_does_not_fit_is_grown_again_with_the_same_answers(
    paper, continuous
):
    options = {"n_replicates": 2, "trees_per_forest": 1, "n_jobs": 1, "random_state": 0}
    roomy, tight = (
        PASRRegressor(ForestDesign(3000), memory_limit=limit, **options).fit(paper.X, continuous)
        for limit in ("1GB", "8MB")
    )
    assert roomy._fitted.deployed.trees(Run()).stored[0][0].n_bytes > 3e6
    assert tight._fitted.deployed.trees(Run()).stored is None
    assert np.array_equal(tight.predict_interval(paper.X), roomy.predict_interval(paper.X))


@pytest.mark.slow
def test_refitting_one_model_does_not_leak(paper, continuous):
    # Each fit stores about 2 MB of native trees, which tracemalloc cannot see.
    model = PASRRegressor(ForestDesign(1000), n_replicates=2, trees_per_forest=1, n_jobs=1)
    resident = []
    for seed in range(50):
        model.set_params(random_state=seed).fit(paper.X, continuous).predict_uncertainty(paper.X)
        resident.append(psutil.Process().memory_info().rss)
    assert resident[-1] - resident[9] < 20e6
