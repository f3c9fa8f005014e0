"""Whether the GPU path works. CuPy and cuML import without a device, so only running proves it."""

from __future__ import annotations

import contextlib
import functools
import re
import threading
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from gpu_pasr._gpu.kernels import to_device, tree_moments

OLDEST_CUML = (26, 8)
_INSTALL = "Run pip install 'gpu-pasr[cuda12]', or [cuda13] for a CUDA 13 driver."
_INSTALL_CUPY = "Run pip install 'gpu-pasr[cupy12]', or [cupy13] for a CUDA 13 driver."
#: What to try, what its failure means, and the remedy.
_Step = tuple[Callable[[], None], str, str]
# cuML makes no promise that its forests can be used from several threads at once.
_ONE_CALL_AT_A_TIME = threading.RLock()


@contextlib.contextmanager
def calling_rapids() -> Iterator[None]:
    """Surround a call into cuML or nvForest."""
    import cupy

    # They work on streams of their own, which would not wait for a stream that the user chose. That
    # goes for the CuPy conversions that they make themselves, so those run on the default stream.
    cupy.cuda.get_current_stream().synchronize()
    with _ONE_CALL_AT_A_TIME, cupy.cuda.Stream.null, warnings.catch_warnings():
        # nvForest embeds an older Treelite than the one installed, and says so on every load.
        warnings.filterwarnings("ignore", r"(?s).*newer Treelite version")
        yield
        cupy.cuda.get_current_stream().synchronize()


@functools.cache
def find_device_obstacle() -> str | None:
    """What keeps the package's own kernels from running, with the remedy; None if nothing does."""
    return _first_failure(*_device_steps(_INSTALL_CUPY))


@functools.cache
def find_obstacle() -> str | None:
    """What keeps the cuML backend from running, with the remedy; None if nothing does."""
    # cuML comes last: it is slow to import, and replaces CuPy's allocator when it is.
    return _first_failure(
        *_device_steps(_INSTALL),
        (_import_cuml, "A recent cuML cannot be imported", _INSTALL),
        (_grow_forest, "cuML cannot grow a forest", "Check that it supports this GPU and driver."),
    )


def _device_steps(install: str) -> tuple[_Step, ...]:
    return (
        (_import_cupy, "CuPy cannot be imported", install),
        (_find_device, "No CUDA device was found", "Check nvidia-smi and CUDA_VISIBLE_DEVICES."),
        (_run_kernel, "CuPy cannot compile and run a kernel", install),
    )


def _first_failure(*steps: _Step) -> str | None:
    for step, failure, remedy in steps:
        try:
            step()
        except Exception as error:  # A broken installation can raise anything.
            cause = " ".join(str(error).split())[:400]
            return f"{failure} ({type(error).__name__}: {cause}). {remedy}"
    return None


def require_gpu() -> None:
    """Raise RuntimeError unless the cuML backend can run in this thread."""
    if (obstacle := find_obstacle()) is not None:
        raise RuntimeError(
            f"The cuml backend needs a working GPU. {obstacle} To run on the CPU, fit a "
            "ForestDesign with backend='native'."
        )
    import cupy

    if (device := cupy.cuda.runtime.getDevice()) != 0:
        raise RuntimeError(
            f"CuPy's current device is {device}, but cuML works on device 0 only. Choose a GPU "
            "with CUDA_VISIBLE_DEVICES instead."
        )


def _import_cupy() -> None:
    import cupy  # noqa: F401


def _find_device() -> None:
    import cupy

    if cupy.cuda.runtime.getDeviceCount() == 0:
        raise RuntimeError("the driver lists none")


def _run_kernel() -> None:
    found = tree_moments(to_device(np.array([[1.0, 2.0, 6.0]]))).get().ravel()
    if not np.allclose(found, [3, 7]):
        raise RuntimeError(f"the mean and variance of 1, 2 and 6 came out as {found}")


def _import_cuml() -> None:
    import cuml

    if tuple(map(int, re.findall(r"\d+", cuml.__version__)[:2])) < OLDEST_CUML:
        # Older releases sample features and bin edges differently, or have no nvForest.
        raise ImportError(f"version {cuml.__version__} is older than 26.08")


def _grow_forest() -> None:
    from cuml.ensemble import RandomForestRegressor

    y = np.repeat([0.0, 1.0], 8)
    X, y_on_device = to_device(y[:, None]), to_device(y)
    forest = RandomForestRegressor(n_estimators=2, bootstrap=False, n_bins=8, random_state=0)
    with calling_rapids():
        found = forest.fit(X, y_on_device).as_nvforest().predict_per_tree(X)
    if not np.allclose(found.get().reshape(len(y), 2), y[:, None]):
        raise RuntimeError("its trees did not learn a step")
