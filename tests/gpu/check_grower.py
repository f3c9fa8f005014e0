"""The CUDA grower's slower checks on the emulator. Run by .ci/gpu-checks."""

import dataclasses

import pytest

from gpu_pasr.backends.cuda.sizes import Tuning
from tests.gpu import nvrtc
from tests.gpu.emulator import FORWARD, REVERSE
from tests.gpu.fixtures import Emulated
from tests.gpu.grower_cases import compare, plain_case
from tests.gpu.grower_suite import LARGE_NODES, GrowerSuite
from tests.gpu.kernel_suite import break_kernel


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_it_compiles_with_no_spills_and_the_cpus_arithmetic(architecture):
    assert not nvrtc.inexact_arithmetic(nvrtc.check_source(nvrtc.GROWER, architecture))


class TestManyDesigns(Emulated, GrowerSuite):
    seeds = range(12, 312)
    most_rows = 300


@pytest.mark.parametrize(
    ("order", "n_rows", "settings"),
    [
        (FORWARD, 120_000, {}),
        (REVERSE, 100_000, {"n_classes": 2, "bootstrap": False, "n_samples": 90_000}),
        (2, 20_000, {"n_classes": 4, "honesty_fraction": 0.5, "min_samples_leaf": 5}),
        (3, 20_000, {"random_splits": True, "ranger_rules": True, "min_samples_split": 6}),
    ],
)
def test_one_large_tree(pretend_gpu, order, n_rows, settings):
    pretend_gpu.order = order
    case = dataclasses.replace(plain_case(n_rows, **settings), n_trees=1)
    compare(case, Tuning(), ["whole", "out of bag"] if n_rows < 100_000 else ["whole", "queries"])


@pytest.mark.parametrize("n_classes", [0, 2])
def test_large_nodes_of_pure_noise(pretend_gpu, n_classes):
    """Here the bounds rule out the least, and a bound that is too low would show."""
    case = plain_case(300_000, n_classes=n_classes, max_depth=2)
    compare(dataclasses.replace(case, outcomes=case.outcomes[:, ::-1]), Tuning(), ["whole"])


def test_a_changed_tie_rule_is_caught_in_large_nodes(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "plant_trees", "(rank < other_rank)", "(rank > other_rank)")
    with pytest.raises(AssertionError, match="not equal"):
        GrowerSuite().test_ties_between_features_and_between_cuts(LARGE_NODES)


def test_a_changed_tie_rule_is_caught_in_subtrees(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "plant_trees", "(kRankMask - rank)", "rank")
    break_kernel(monkeypatch, "plant_trees", "~node.bid & kRankMask", "node.bid & kRankMask")
    with pytest.raises(AssertionError, match="not equal"):
        GrowerSuite().test_ties_between_features_and_between_cuts(Tuning())


def test_a_bound_that_is_too_low_is_caught(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "plant_trees", "kScoreRounding = 1.0001f", "kScoreRounding = 0.9f")
    with pytest.raises(AssertionError, match="not equal"):
        compare(plain_case(20_000, max_depth=3), Tuning(), ["queries"])


def test_a_removed_barrier_is_caught(pretend_gpu, monkeypatch):
    break_kernel(
        monkeypatch, "plant_trees", "column);\n      }\n      __syncthreads();", "column);}"
    )
    with pytest.raises(AssertionError, match="not equal"):
        compare(plain_case(70), Tuning())


def test_the_emulator_works_without_its_x86_code(pretend_gpu):
    pretend_gpu.mode = "portable"
    compare(plain_case(70), Tuning())
