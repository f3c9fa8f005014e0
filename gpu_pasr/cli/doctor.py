"""`gpu-pasr doctor`: what is installed and what works, as text to paste into a bug report."""

from __future__ import annotations

import functools
import os
import platform
import re
import time
from collections.abc import Callable
from importlib import metadata

from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import describe_bytes, describe_cores
from gpu_pasr._gpu.detect import find_device_obstacle, find_obstacle
from gpu_pasr.backends.xgboost.settings import find_cuda_obstacle, import_xgboost
from gpu_pasr.cli.selftest import CUDA_CHECKS, DEVICE_CHECKS, check_floor

_PACKAGES = re.compile(
    r"(gpu-pasr|numpy|scipy|pandas|scikit-learn|xgboost|treelite|cupy|cuml|cudf|nvforest|rmm"
    r"|nvidia-cuda-nvrtc)(-cpu|-cu\d+|-cuda\d+x)?"
)


def run_doctor() -> int:
    """Print the report. Return 1 if a check failed; a backend that is absent is no failure."""
    _section("Machine", _describe_machine())
    _section("Packages", _installed_packages())
    checks: dict[str, Callable[[], str]] = {
        f"{name} floor": functools.partial(check_floor, name) for name in ("native", "sklearn")
    }
    backends = {"native": "available", "sklearn": "available"}
    try:
        import_xgboost()
    except Exception as error:  # A wheel whose OpenMP library is missing raises its own kind.
        backends["xgboost"] = f"unavailable. {error}"
    else:
        obstacle = find_cuda_obstacle()
        backends["xgboost"] = "available on the CPU" + (
            f". {obstacle}" if obstacle else " and CUDA"
        )
        subsampled = ForestDesign(bootstrap=False, max_samples=0.8)
        checks["xgboost floor"] = functools.partial(check_floor, "xgboost", subsampled)
    no_device, no_cuml = find_device_obstacle(), find_obstacle()
    for name, obstacle, more in (
        ("cuda", no_device, CUDA_CHECKS),
        ("cuml", no_cuml, DEVICE_CHECKS),
    ):
        backends[name] = f"unavailable. {obstacle}" if obstacle else "available"
        checks |= {} if obstacle else more
    _section("Backends", backends)
    if no_device is None:
        _section("Device", _describe_device())
    print("Checks")
    n_failed = sum(not _run_check(label, check) for label, check in checks.items())
    print(f"\n{len(checks) - n_failed} of {len(checks)} checks passed.", end=" ")
    print("Nothing ran on a GPU." if no_device else "Times include compiling the kernels.")
    return int(n_failed > 0)


def _line(label: str, text: str) -> None:
    # Flushed, so that a crash in a driver still leaves the lines before it.
    print(f"  {label:<26}{' '.join(text.split())}", flush=True)


def _section(title: str, lines: dict[str, str]) -> None:
    print(title)
    for label, text in lines.items():
        _line(label, text)


def _run_check(label: str, check: Callable[[], str]) -> bool:
    start = time.perf_counter()
    try:
        passed, outcome = True, f"ok: {check()}"
    except Exception as error:  # The other checks should still run.
        passed, outcome = False, f"FAILED: {type(error).__name__}: {error}"
    _line(label, f"{outcome} ({time.perf_counter() - start:.2f} s)")
    return passed


def _describe_machine() -> dict[str, str]:
    lines = {
        "system": platform.platform(),
        "Python": platform.python_version(),
        "cores": describe_cores(),
    }
    names = ("CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS")
    return lines | {name: repr(os.environ[name]) for name in names if name in os.environ}


def _installed_packages() -> dict[str, str]:
    found = {
        re.sub(r"[_.]", "-", package.metadata["Name"] or "").lower(): package.version
        for package in metadata.distributions()
    }
    return {name: found[name] for name in sorted(found) if _PACKAGES.fullmatch(name)}


def _describe_device() -> dict[str, str]:
    import cupy

    runtime = cupy.cuda.runtime
    properties, (free, total) = runtime.getDeviceProperties(0), runtime.memGetInfo()
    driver = runtime.driverGetVersion()
    lines = {
        "GPU": f"{properties['name'].decode()} (the first of {runtime.getDeviceCount()})",
        "compute capability": f"{properties['major']}.{properties['minor']}",
        "memory": f"{describe_bytes(free)} free of {describe_bytes(total)}",
        "driver": f"CUDA {driver // 1000}.{driver % 1000 // 10}",
    }
    if os.environ.get("OMP_NUM_THREADS") == "1":
        lines["note"] = "OMP_NUM_THREADS=1 makes cuML grow one tree at a time, on one stream."
    return lines
