"""The kernels under ASan with UBSan, and under TSan. Run by .ci/gpu-checks."""

import pytest

from gpu_pasr.cli import selftest
from tests.gpu.emulator import SanitizerError
from tests.gpu.kernel_suite import KernelSuite, break_kernel


class TestAddresses(KernelSuite):
    @pytest.fixture(autouse=True)
    def device(self, pretend_gpu):
        pretend_gpu.sanitizer = "address"


def test_an_overrun_would_be_noticed(pretend_gpu, monkeypatch):
    pretend_gpu.sanitizer = "address"
    break_kernel(monkeypatch, "pair_moments", "own_cell : n_cells - 1", "own_cell : n_cells")
    with pytest.raises(SanitizerError, match="heap-buffer-overflow"):
        selftest.check_pair_moments()


@pytest.mark.parametrize("name", [name for name in selftest.DEVICE_CHECKS if "kernel" in name])
def test_no_races(pretend_gpu, name):
    pretend_gpu.sanitizer = "thread"
    assert selftest.DEVICE_CHECKS[name]().startswith("within")


def test_a_race_would_be_noticed(pretend_gpu, monkeypatch):
    pretend_gpu.sanitizer = "thread"
    break_kernel(monkeypatch, "pair_moments", "__syncthreads();\n  return total;", "return total;")
    with pytest.raises(SanitizerError, match="data race"):
        selftest.check_pair_moments()
