"""The emulator on kernels whose behaviour can be worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.gpu import emulator

SOURCE = """
extern "C" __global__ void read_neighbour(unsigned* io, unsigned synchronises) {
  __shared__ unsigned slots[32];
  slots[threadIdx.x] = threadIdx.x;
  if (synchronises) __syncwarp(~0u);
  io[threadIdx.x] = slots[threadIdx.x ^ 1];
}
extern "C" __global__ void go_wrong(unsigned* io, unsigned fault) {
  if (fault == 0 && threadIdx.x > 0) __syncthreads();
  if (fault == 1 && threadIdx.x > 0) __syncthreads();
  if (fault == 1 && threadIdx.x == 0) __syncthreads();
  if (fault == 2) __syncwarp(0xffff);
  if (fault == 3 && threadIdx.x < 16) __shfl_sync(0xffff, 0, 16);
}
extern "C" __global__ void add_strided(unsigned* io, unsigned stride) {
  atomicAdd(&io[threadIdx.x * stride], 1);
}
extern "C" __global__ void loop_in_some_lanes(unsigned* io, unsigned n_lanes) {
  for (unsigned turn = 0; threadIdx.x < n_lanes && turn < 1000; ++turn) atomicAdd(io, 1);
}
"""


def run(name, argument, **options):
    block = np.zeros(512, np.uint32)
    io = block[-block.ctypes.data % 32 // 4 :]
    arguments = np.uint64(io.ctypes.data), np.uint32(argument)
    return io, emulator.launch(SOURCE, name, 1, 32, arguments, **options)


@pytest.mark.parametrize("order", [emulator.FORWARD, emulator.REVERSE, 2])
def test_lanes_keep_step_only_if_the_source_says_so(order):
    expected = np.arange(32) ^ 1
    assert_array_equal(run("read_neighbour", True, order=order)[0][:32], expected)
    assert np.sum(run("read_neighbour", False, order=order)[0][:32] == expected) == 16


@pytest.mark.parametrize(
    ("fault", "message"),
    list(enumerate(["never reach", "different barriers", "its own mask", "not in its mask"])),
)
def test_what_would_hang_a_device_is_an_error(fault, message):
    with pytest.raises(emulator.KernelError, match=message):
        run("go_wrong", fault)


@pytest.mark.slow
@pytest.mark.parametrize(("stride", "sectors", "conflicts"), [(0, 1, 31), (1, 4, 0), (8, 32, 0)])
def test_sectors_and_conflicts_are_counted(stride, sectors, conflicts):
    counts = run("add_strided", stride, mode="counts")[1]
    assert [counts[name] for name in emulator.COUNTS[2:]] == [sectors, 32, conflicts]


@pytest.mark.slow
@pytest.mark.parametrize("n_lanes", [1, 8, 32])
def test_idle_lanes_are_counted(n_lanes):
    counts = run("loop_in_some_lanes", n_lanes, mode="counts")[1]
    assert counts["lane_steps"] / counts["warp_steps"] == pytest.approx(n_lanes, abs=0.2)
