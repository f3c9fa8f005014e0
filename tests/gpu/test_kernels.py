import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr._core.run import Run
from gpu_pasr._gpu import launch
from gpu_pasr._gpu.kernels import DeviceLaw, pair_moments, to_device
from gpu_pasr.cli import selftest
from gpu_pasr.laws.base import SuppliedOutcomes
from tests.gpu.emulator import FORWARD, REVERSE
from tests.gpu.kernel_suite import KernelSuite, break_kernel
from tests.gpu.stand_ins import cupy


class TestEmulated(KernelSuite):
    @pytest.fixture(autouse=True, params=[FORWARD, REVERSE], ids=["forward", "reverse"])
    def device(self, pretend_gpu, request):
        pretend_gpu.order = request.param


@pytest.mark.gpu
@pytest.mark.usefixtures("real_gpu")
class TestOnDevice(KernelSuite):
    pass


def test_the_emulator_shows_a_missing_barrier(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "pair_moments", "__syncthreads();", "")
    with pytest.raises(selftest.CheckFailed):
        selftest.check_pair_moments()


def test_a_law_without_a_kernel_is_uploaded(any_gpu):
    outcomes = np.arange(12.0).reshape(4, 3)
    found = DeviceLaw(SuppliedOutcomes(outcomes)).draw(0, range(1, 3), Run())
    assert_array_equal(found.get(), outcomes[1:3])


def test_the_sources_and_the_launcher_agree():
    grower = launch.kernels()["plant_trees"].source
    for name, kernel in launch.kernels().items():
        if kernel.source != grower:
            assert f"kBlockSize = {launch.THREADS_PER_BLOCK};" in kernel.source
            assert "atomic" not in kernel.source
            assert f"kernel {name}" in selftest.DEVICE_CHECKS


def test_a_struct_needs_every_field_with_its_type(pretend_gpu):
    assert launch.Struct("Cut", score=1, candidate=2, rank=3).record.tolist() == [(1, 2, 3)]
    with pytest.raises(TypeError, match=r"differ in \['rank', 'rung'\]"):
        launch.Struct("Cut", score=1, candidate=2, rung=3)
    with pytest.raises(TypeError, match="rank must be a scalar that fits int32"):
        launch.Struct("Cut", score=1, candidate=2, rank=2**31)
    with pytest.raises(TypeError, match="job must be a Job"):
        launch.launch_blocks("plant_trees", 1, 256, np.zeros(1))


@pytest.mark.parametrize(
    ("position", "value", "error", "message"),
    [
        (0, np.ones((2, 3)), TypeError, "values must be a CuPy array"),
        (0, cupy.ndarray(np.ones((2, 3), np.float32)), TypeError, "dtype float64"),
        (0, cupy.ndarray(np.ones((3, 2)).T), ValueError, "contiguous"),
        (1, 2.0, TypeError, "n_cells must be a scalar that fits int64"),
        (2, 2**63, TypeError, "n_trees must be a scalar that fits int64"),
        (4, 1, TypeError, "takes 4 arguments; got 5"),
    ],
)
def test_a_launch_checks_its_arguments(pretend_gpu, position, value, error, message):
    arguments = [to_device(np.ones((2, 3))), 2, 3, to_device(np.ones((2, 2)))]
    arguments[position : position + 1] = [value]
    with pytest.raises(error, match=message):
        launch.launch("tree_moments", 64, *arguments)


def test_an_empty_launch_runs_nothing(any_gpu):
    moments = to_device(np.zeros((2, 1)))
    launch.launch("tree_moments", 0, to_device(np.ones((1, 3))), 1, 3, moments)
    assert not moments.get().any()


def test_pairs_of_different_shapes_never_reach_the_kernel(pretend_gpu):
    means = to_device(np.ones((3, 2, 4, 1)))
    with pytest.raises(ValueError, match="the same pairs"):
        pair_moments(means, means[:2], np.ones(3), 0)


@pytest.mark.parametrize("name", selftest.DEVICE_CHECKS)
def test_the_doctors_checks_pass(any_gpu, name):
    assert re.match(r"within|\d\.\d standard errors", selftest.DEVICE_CHECKS[name]())
