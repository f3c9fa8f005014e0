"""The CUDA grower must give the host engine's bits. A subclass says where it runs."""

import numpy as np
import pytest

from gpu_pasr.backends.cuda.sizes import Tuning
from tests.gpu.grower_cases import TUNINGS, Case, compare, plain_case, random_case

DESIGNS = {
    "bootstrap": {},
    "subsample, delegates": {
        "bootstrap": False,
        "n_samples": 50,
        "min_samples_leaf": 3,
        "n_delegates": 4,
    },
    "honest": {"honesty_fraction": 0.5, "min_samples_leaf": 2},
    "random splits": {"random_splits": True},
    "ranger, two classes": {"n_classes": 2, "ranger_rules": True, "min_samples_split": 11},
    "five classes, one feature": {"n_classes": 5, "max_features": 1},
}
LARGE_NODES = Tuning(small_tree_rows=0, subtree_rows=64, bucket_bits=4)


class GrowerSuite:
    #: Seeds for random designs, and the most rows that they have.
    seeds = range(12)
    most_rows = 90

    def pytest_generate_tests(self, metafunc):
        if "seed" in metafunc.fixturenames:
            metafunc.parametrize("seed", self.seeds)

    @pytest.fixture
    def set_order(self):
        """Chooses the order of threads and blocks, where that can be chosen."""
        return lambda order: None

    @pytest.mark.parametrize("tuning", TUNINGS)
    @pytest.mark.parametrize("design", DESIGNS)
    def test_every_design_on_every_path(self, set_order, design, tuning):
        set_order((list(DESIGNS).index(design) + list(TUNINGS).index(tuning)) % 3)
        case = plain_case(70, **DESIGNS[design])
        case.n_trees = 3 if TUNINGS[tuning].most_trees == 2 else 1
        compare(case, TUNINGS[tuning])

    def test_random_designs_on_awkward_data(self, set_order, seed):
        set_order(seed // len(TUNINGS) % 4)
        tuning = list(TUNINGS.values())[seed % len(TUNINGS)]
        compare(random_case(seed, min(self.most_rows, 30 * tuning.subtree_rows + 30)), tuning)

    @pytest.mark.parametrize("n_rows", [512, 513])
    def test_the_largest_tree_of_one_block_and_the_next(self, n_rows):
        case = plain_case(n_rows, bootstrap=False)
        case.n_trees = 1
        compare(case, Tuning(), ["queries", "whole"])

    @pytest.mark.parametrize("depth", [0, 1])
    def test_large_leaves_add_in_row_order(self, depth):
        compare(plain_case(900, max_depth=depth, n_delegates=4), Tuning())

    @pytest.mark.parametrize(("n_rows", "tuning"), [(200, LARGE_NODES), (4400, Tuning())])
    def test_a_search_that_can_rule_nothing_out(self, n_rows, tuning):
        # Each value of x has both labels, so every cut scores zero and the lowest must win.
        X = np.arange(n_rows)[:, None] // 2.0
        case = Case(X, np.arange(n_rows)[None] % 2, X, {"bootstrap": False, "max_depth": 2}, 1)
        compare(case, tuning, ["queries", "whole"])

    @pytest.mark.parametrize("tuning", [Tuning(), LARGE_NODES], ids=["small", "large"])
    def test_ties_between_features_and_between_cuts(self, tuning):
        x = np.arange(120.0)
        case = Case(np.c_[x, -x, x], (x[None] // 40 == 1), np.c_[x, x, -x], {"bootstrap": False})
        compare(case, tuning)
