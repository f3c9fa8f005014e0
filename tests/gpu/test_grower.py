"""The CUDA grower at the level of the engine. check_grower.py has the slower checks."""

import dataclasses

import numpy as np
import pytest

from gpu_pasr import _kernels
from gpu_pasr._gpu.memory import DeviceMemoryError
from gpu_pasr._gpu.source import dtype_of, kernels
from gpu_pasr.backends.cuda import forests
from gpu_pasr.backends.cuda.sizes import BLOCK_SIZE, Sizes, Tuning
from tests.gpu.fixtures import Emulated
from tests.gpu.grower_cases import assert_same_bits, compare, plain_case
from tests.gpu.grower_suite import GrowerSuite
from tests.kernels.engine import RUN, columns, make_forest, predict


class TestEmulated(Emulated, GrowerSuite):
    pass


@pytest.mark.gpu
@pytest.mark.usefixtures("real_cuda")
class TestOnDevice(GrowerSuite):
    seeds = range(300)
    most_rows = 3000

    @pytest.mark.parametrize("n_classes", [0, 2, 3])
    def test_many_large_trees_at_once(self, n_classes):
        case = plain_case(200_000, n_classes=n_classes)
        compare(dataclasses.replace(case, n_trees=20, forests_per_outcome=2), Tuning())


def many_forests(n_rows, n_trees, **settings):
    case = plain_case(n_rows, **settings)
    outcomes = case.outcomes * np.array([[1], [-1], [2]])
    return dataclasses.replace(case, outcomes=outcomes, n_trees=n_trees, forests_per_outcome=2)


def test_the_driver_and_the_kernels_agree_on_their_limits():
    source, tuning = kernels()["plant_trees"].source, Tuning()
    assert f"kThreads = {BLOCK_SIZE}," in source
    assert f"kMostSubtreeRows = {tuning.small_tree_rows}," in source
    assert f"kMostBucketBits = {tuning.bucket_bits};" in source
    assert tuning.subtree_rows <= tuning.small_tree_rows


def test_small_trees_take_one_launch_and_only_moments_come_back(pretend_gpu):
    compare(many_forests(400, 2), Tuning(), ["queries"])
    assert [name for name, _ in pretend_gpu.launches] == ["grow_small_trees"]
    assert pretend_gpu.downloads == [(3 * 6 * 30,)]


def test_launches_follow_the_depth_and_not_the_trees(pretend_gpu):
    def count(n_trees, depth):
        pretend_gpu.launches.clear()
        pretend_gpu.n_waits = 0
        case = plain_case(60, max_depth=depth, max_features=1, min_samples_leaf=2)
        tuning = Tuning(small_tree_rows=0, subtree_rows=1, depths_per_wait=2)
        compare(dataclasses.replace(case, n_trees=n_trees), tuning, ["queries"])
        return len(pretend_gpu.launches), pretend_gpu.n_waits

    # Waits: X's upload, one for each two depths, and the result.
    assert count(1, 1) == count(8, 1) == (2 + 4 * 2, 3)
    assert count(8, 3) == (2 + 4 * 4, 4)


@pytest.mark.parametrize("most_trees", [1, 2, 7])
def test_batches_do_not_change_the_bits(pretend_gpu, monkeypatch, most_trees):
    monkeypatch.setattr(forests, "WAVE_BYTES", 1)
    case = many_forests(30, 3)
    compare(case, Tuning(most_trees=most_trees))
    host, device = case.forests(Tuning(most_trees=most_trees))
    assert_same_bits([device.grow_part(4, 9, _kernels.Run(2))], [host.grow_part(4, 9, RUN)])


@pytest.mark.parametrize("leaf_kind", ["rows", "values"])
def test_the_host_fills_any_kind_of_leaf(pretend_gpu, leaf_kind):
    compare(plain_case(60, leaf_kind=leaf_kind, min_samples_leaf=3), Tuning(), ["whole"])


def test_stored_trees_answer_without_the_device(pretend_gpu):
    case = plain_case(60)
    host, device = case.forests(Tuning())
    assert not device.store(2000, RUN)
    assert device.store(2**20, RUN)
    assert len(pretend_gpu.launches) == 2
    assert_same_bits([predict(device, case.queries)], [predict(host, case.queries)])
    assert len(pretend_gpu.launches) == 2


@pytest.mark.parametrize("product", ["queries", "whole"])
def test_batches_are_sized_to_the_free_memory(pretend_gpu, product):
    pretend_gpu.capacity = 40_000
    compare(many_forests(60, 4), Tuning(), [product])
    assert 20_000 < pretend_gpu.peak_bytes < 36_000
    assert len(pretend_gpu.launches) > 2


@pytest.mark.parametrize(("free", "message"), [(1000, "X needs"), (6000, "One tree on 60 rows")])
def test_too_little_memory_is_explained_before_any_launch(pretend_gpu, free, message):
    pretend_gpu.capacity = free
    with pytest.raises(DeviceMemoryError, match=f"{message}.*backend='native'"):
        compare(plain_case(60), Tuning())
    assert not pretend_gpu.launches


@pytest.mark.parametrize("n_queries", [0, 250_000, 1_000_000])
def test_a_million_rows_by_30_columns_fit_on_an_8_gb_card(n_queries):
    n, free = 1_000_000, 7 * 10**9
    room = int(0.8 * (free - 30 * (12 * n + 8 * n_queries)))
    sizes = Sizes(n, n, 10, 1, 1, n_queries, 500, Tuning())
    size = sizes.trees_per_batch(500, room)
    assert size >= 80
    assert sizes.n_bytes(size) <= room


def test_bad_input_never_reaches_the_device(pretend_gpu):
    case = plain_case(20)
    _, device = case.forests(Tuning())
    with pytest.raises(ValueError, match="every feature"):
        predict(device, case.queries[:, :3])
    with pytest.raises(ValueError, match="not a row of X"):
        device.tree_moments(columns(case.X[:1]), np.array([20], np.int32), RUN)
    case.outcomes[0, 3] = np.nan
    for product in (lambda f: predict(f, case.queries), lambda f: f.store(2**20, RUN)):
        with pytest.raises(ValueError, match="finite"):
            product(case.forests(Tuning())[1])
    with pytest.raises(ValueError, match="weights in the split rule"):
        case.varied(row_weights=np.ones(20)).forests(Tuning())
    assert not pretend_gpu.launches


@pytest.mark.parametrize(
    ("members", "splits", "n_trees", "message"),
    [
        ([(0, 1), (9, 1)], [(0, 0, 0), (0.5, 0, 1)], 1, "damaged"),
        ([(0, 1), (1, 0)], [(0, 0, 0), (0.5, 0, 1)], 1, "damaged"),
        ([(0, 1), (1, 1)], [(0, 0, 0), (0.5, 2, 1)], 1, "damaged"),
        ([(0, 1), (1, 1)], [(0, 0, 0)], 1, "do not match"),
        ([(0, 1)], [(0, 0, 0)], 2, "too many"),
        ([(0, 1)], [(0, 0, 0)], 0, "too few"),
    ],
)
def test_the_host_refuses_records_that_are_no_tree(members, splits, n_trees, message):
    wave = [
        np.array([records], dtype_of(kind)).view(np.uint8).reshape(1, len(records), -1)
        for records, kind in ((members, "MemberRecord"), (splits, "SplitRecord"))
    ]
    forest = make_forest(np.array([[0.0], [1.0]]), np.array([0.0, 1.0]))
    forest.take_trees_from(lambda *_: [wave] * n_trees)
    with pytest.raises((RuntimeError, ValueError), match=message):
        forest.store(2**20, RUN)
    assert forest.n_bytes == 0
