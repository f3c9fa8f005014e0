"""The native backend, with its trees grown on a GPU."""

from __future__ import annotations

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.warnings import warn
from gpu_pasr._gpu.detect import find_device_obstacle
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.cuda.forests import (
    DeviceForests,
    why_not_on_device,
)
from gpu_pasr.backends.cuda.matrix import DeviceMatrix
from gpu_pasr.backends.cuda.proof import require_same_trees
from gpu_pasr.backends.cuda.sizes import Tuning
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.native.booster import NativeBooster
from gpu_pasr.backends.native.grower import Grower


class DeviceGrower(Grower):
    """Grows on the device what it can grow exactly, and notes in `left_to_cpu` what it does not."""

    def __init__(self, problem: Problem, single_precision: bool) -> None:
        super().__init__(problem, single_precision)
        self.device_ranks = Cache()
        self.left_to_cpu: set[str] = set()

    def forests(
        self, procedure: _kernels.Procedure, outcomes: Floats, keys: Keys, n_trees: int, run: Run
    ) -> _kernels.Forests:
        if not self._uses_device(procedure, run):
            return super().forests(procedure, outcomes, keys, n_trees, run)
        with self.device_ranks.lock:
            if self.device_ranks.value is None:
                self.device_ranks.value = DeviceMatrix(self.matrix(run), self.problem.X.shape)
        stacked = np.ascontiguousarray(outcomes)[:, None]
        return DeviceForests(
            self.device_ranks.value,
            procedure,
            stacked,
            np.ascontiguousarray(keys),
            n_trees,
            Tuning(),
        )

    def _uses_device(self, procedure: _kernels.Procedure, run: Run) -> bool:
        if (reason := why_not_on_device(procedure)) is not None:
            self.left_to_cpu.add(f"forests with {reason}")
            return False
        if (obstacle := find_device_obstacle()) is not None:
            # A Dask client needs no GPU. Anywhere else, the model has come from another machine.
            part = "whatever does not go to a worker"
            if run.on_a_worker is None and part not in self.left_to_cpu:
                warn(
                    "This model was fitted with backend='cuda', but here it will use the CPU, "
                    f"which gives the same answers. {obstacle}"
                )
            self.left_to_cpu.add(part)
            return False
        require_same_trees()
        if procedure.leaf_kind == _kernels.LeafKind.values:
            self.left_to_cpu.add("quantile forests that are not stored")
        return True


@saved
class CudaBackend(NativeBackend):
    """Of the native family, since its answers are the same. Only growing a tree needs a GPU."""

    grower: DeviceGrower

    def __init__(self, problem: Problem, single_precision: bool = False) -> None:
        super().__init__(problem, single_precision)
        self.grower = DeviceGrower(problem, single_precision)

    def like(self, problem: Problem) -> NativeBackend:
        other = super().like(problem)
        assert isinstance(other, CudaBackend)
        other.grower.left_to_cpu = self.grower.left_to_cpu
        if problem.X is self.problem.X:
            other.grower.device_ranks = self.grower.device_ranks
        return other

    def booster(self, X: Floats, run: Run) -> NativeBooster:
        # Each tree waits for the one before, so there is no batch to give a device.
        self.grower.left_to_cpu.add("the boosted helper models")
        return super().booster(X, run)
