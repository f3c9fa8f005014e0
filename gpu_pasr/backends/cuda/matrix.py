"""X's ranks on the device."""

from __future__ import annotations

import threading
from typing import Any

from gpu_pasr import _kernels
from gpu_pasr._core.run import describe_bytes
from gpu_pasr._gpu.memory import DeviceMemoryError, usable_bytes


class DeviceMatrix:
    """A ranked X, which is uploaded once for each device that grows trees on it."""

    def __init__(self, host: _kernels.RankedMatrix, shape: tuple[int, ...]) -> None:
        self.host = host
        self.n_rows, self.n_features = shape
        self._uploaded: dict[int, dict[str, Any]] = {}
        self._lock = threading.Lock()

    def fields(self) -> dict[str, Any]:
        """The fields of the kernels' Job that describe X, on the current device."""
        import cupy

        device = cupy.cuda.runtime.getDevice()
        with self._lock:
            if device not in self._uploaded:
                self._uploaded[device] = self._upload()
        return self._uploaded[device] | {"n_rows": self.n_rows, "n_features": self.n_features}

    def _upload(self) -> dict[str, Any]:
        import cupy

        columns, words, has_missing = self.host.export()
        if (n_bytes := columns.nbytes + words.nbytes) > usable_bytes():
            raise DeviceMemoryError(
                f"X needs {describe_bytes(n_bytes)} on the GPU, which has room for "
                f"{describe_bytes(usable_bytes())}. Close other work on it, or use "
                "backend='native'."
            )
        uploaded = {"columns": cupy.asarray(columns), "matrix": cupy.asarray(words)}
        # Another thread's stream may be the next to read them.
        cupy.cuda.get_current_stream().synchronize()
        return uploaded | {"has_missing": has_missing}
