"""The small kernels compile for every architecture. check_grower.py does so for the grower."""

import sys

import pytest

from gpu_pasr._gpu.launch import kernels
from tests.gpu import nvrtc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux only")


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_kernels_compile_without_spills(architecture):
    sources = {kernel.source for kernel in kernels().values()} - {nvrtc.GROWER}
    assert len(sources) >= 3
    for source in sources:
        nvrtc.check_source(source, architecture)


def test_local_arrays_and_low_occupancy_would_be_noticed():
    source = """extern "C" __global__ void pick(int* io) {
      int table[64];
      __shared__ int wide[10000];
      for (int i = 0; i < 64; ++i) table[io[i] & 63] = wide[io[i]] = i;
      io[0] = table[io[1] & 63] + wide[io[2]];
    }"""
    log, _ = nvrtc.compile_kernels(source, "sm_75")
    assert nvrtc.local_memory(log, "pick")[0] > 0
    assert nvrtc.occupancy(log, "pick", 75, 256) == 0.25


def test_only_our_options_keep_products_and_sums_apart():
    source = 'extern "C" __global__ void f(float* x) { x[0] = x[1] * x[2] + x[3] / x[4]; }'
    assert not nvrtc.inexact_arithmetic(nvrtc.compile_kernels(source, "compute_80")[1])
    assert nvrtc.inexact_arithmetic(nvrtc.compile_kernels(source, "compute_80", options=())[1])
