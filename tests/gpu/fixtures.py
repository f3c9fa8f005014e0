"""A pretend GPU, and a real one. Test modules import the fixtures that they use."""

import os
import sys

import pytest

from gpu_pasr._gpu import detect, launch
from tests.gpu.stand_ins import cuml, cupy, nvforest, treelite

STAND_INS = {
    "cupy": cupy,
    "cuml": cuml,
    "cuml.ensemble": cuml,
    "nvforest": nvforest,
    "treelite": treelite,
}


def _forget_device():
    detect.find_obstacle.cache_clear()
    detect.find_device_obstacle.cache_clear()
    launch._compiled.cache_clear()


@pytest.fixture
def pretend_gpu(monkeypatch):
    """Put the stand-ins in place of the GPU libraries, and yield their `PretendDevice`."""
    for name, module in STAND_INS.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(cuml, "ensemble", cuml, raising=False)
    monkeypatch.setattr(
        cupy, "_device", cupy.PretendDevice(mode=os.environ.get("EMULATE", "plain"))
    )
    _forget_device()
    yield cupy._device
    _forget_device()


class Emulated:
    """Runs a suite's tests on the emulator."""

    @pytest.fixture(autouse=True)
    def set_order(self, pretend_gpu):
        return lambda order: setattr(pretend_gpu, "order", order)


@pytest.fixture
def real_cuda():
    """A device and CuPy; `real_gpu` needs cuML too."""
    if (obstacle := detect.find_device_obstacle()) is not None:
        pytest.skip(f"needs a GPU: {obstacle.partition(' (')[0]}")


@pytest.fixture
def real_gpu():
    if (obstacle := detect.find_obstacle()) is not None:
        pytest.skip(f"needs a GPU: {obstacle.partition(' (')[0]}")


@pytest.fixture(params=["pretend_gpu", pytest.param("real_gpu", marks=pytest.mark.gpu)])
def any_gpu(request):
    """Run a test on the stand-ins, and again on a device if there is one."""
    request.getfixturevalue(request.param)


@pytest.fixture(params=["pretend_gpu", pytest.param("real_cuda", marks=pytest.mark.gpu)])
def any_cuda(request):
    """The same, for a test that needs no cuML."""
    request.getfixturevalue(request.param)
