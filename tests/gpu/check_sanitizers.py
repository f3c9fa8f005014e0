"""The kernels under ASan with UBSan, and under TSan. Run by .ci/gpu-checks.

A sanitizer has to be loaded before Python, so each check runs tests in a process of its own.
"""

import os
import subprocess
import sys

import pytest

from gpu_pasr.backends.cuda.sizes import Tuning
from gpu_pasr.cli import selftest
from tests.gpu.grower_cases import compare, plain_case
from tests.gpu.kernel_suite import break_kernel
from tests.run_sanitized import runtime

LIBRARIES = {"address": ["libasan.so", "libstdc++.so"], "thread": ["libtsan.so"]}
GROWER = "tests/gpu/test_grower.py::TestEmulated"


def run_under(mode, *tests):
    environment = os.environ | {
        "EMULATE": mode,
        "LD_PRELOAD": " ".join(map(runtime, LIBRARIES[mode])),
        # The emulator's stacks are its own.
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "pytest", "-q", "--capture=sys", *tests]
    command += ["-o", "python_functions=test_* broken_*"]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("mode", "tests"),
    [
        ("address", [GROWER, "tests/gpu/test_kernels.py::TestEmulated"]),
        ("thread", [GROWER, f"{__file__}::test_small_kernels"]),
    ],
    ids=["address", "thread"],
)
def test_the_kernels_are_clean(mode, tests):
    finished = run_under(mode, *tests)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert "skipped" not in finished.stdout


@pytest.mark.parametrize("name", [name for name in selftest.DEVICE_CHECKS if "kernel" in name])
def test_small_kernels(pretend_gpu, name):
    assert selftest.DEVICE_CHECKS[name]().startswith("within")


@pytest.mark.parametrize(
    ("mode", "fault", "report"),
    [
        ("address", "broken_bounds", "heap-buffer-overflow"),
        ("thread", "broken_block_barrier", "data race"),
        ("thread", "broken_warp_barrier", "data race"),
        ("thread", "broken_fence", "data race"),
    ],
)
def test_a_fault_would_be_noticed(mode, fault, report):
    assert report in run_under(mode, f"{__file__}::{fault}").stderr


def broken_bounds(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "pair_moments", "own_cell : n_cells - 1", "own_cell : n_cells")
    selftest.check_pair_moments()


def broken_block_barrier(pretend_gpu, monkeypatch):
    break_kernel(monkeypatch, "pair_moments", "__syncthreads();\n  return total;", "return total;")
    selftest.check_pair_moments()


def broken_warp_barrier(pretend_gpu, monkeypatch):
    """Lanes in lockstep would hide this one."""
    break_kernel(monkeypatch, "plant_trees", "__syncwarp(team.mask());", "")
    compare(plain_case(70), Tuning(), ["queries"])


def broken_fence(pretend_gpu, monkeypatch):
    """This race is between blocks."""
    break_kernel(monkeypatch, "plant_trees", "__threadfence();", "")
    compare(plain_case(70), Tuning(), ["queries"])
