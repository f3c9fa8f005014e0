"""The Python side of kernels/cuda. Arrays are CuPy's unless a docstring says otherwise."""

from __future__ import annotations

import math
from typing import Any

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._gpu.launch import THREADS_PER_BLOCK, WARP_SIZE, launch
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw


def to_device(array: Any, order: str = "C") -> Any:
    """A host or device array as contiguous float64 on the device, copied only if it must be."""
    import cupy

    return cupy.asarray(array, dtype=cupy.float64, order=order)


class DeviceLaw:
    """A law whose parameters are on the device. One without a kernel is drawn on the host."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.kernel: str | None = None
        self.parameters: tuple[Any, ...] = ()
        # A subclass may draw differently, so only these very types have kernels.
        if getattr(law, "group_effect", None) is not None:
            return
        if type(law) is GaussianLaw:
            self.kernel, self.n_rows = "draw_gaussian", len(law.mean)
            self.parameters = to_device(law.mean), to_device(law.deviation)
        elif type(law) is CategoricalLaw:
            self.kernel, self.n_rows = "draw_classes", len(law.probabilities)
            self.parameters = to_device(law.probabilities.T), law.probabilities.shape[1]

    def draw(self, key: int, replicates: range, run: Run) -> Any:
        """What ``law.draw`` gives, up to rounding: shape (len(replicates), n)."""
        import cupy

        if self.kernel is None:
            return to_device(self.law.draw(key, replicates, run))
        shape = (len(replicates), self.n_rows)
        outcomes = cupy.empty(shape, dtype=cupy.float64)
        launch(
            self.kernel, math.prod(shape), *self.parameters, key, replicates.start, *shape, outcomes
        )
        return outcomes


def tree_moments(values: Any) -> Any:
    """The mean and the variance over the last axis of `values`, (..., n_trees), as (2, ...)."""
    import cupy

    *shape, n_trees = values.shape
    n_cells = math.prod(shape)
    moments = cupy.empty((2, *shape), dtype=cupy.float64)
    launch("tree_moments", n_cells * WARP_SIZE, to_device(values), n_cells, n_trees, moments)
    return moments


def pair_moments(means: Any, variances: Any, signs: Floats, pooled_trees: int) -> PairMoments:
    """Reduce predictions of shape (R, 2, m, width) to moments on the host.

    Unless `pooled_trees` is 0, the pairs first go through `pool_trees` with the host's `signs`.
    """
    import cupy

    n_replicates, n_sides, *shape = means.shape
    if n_sides != 2 or variances.shape != means.shape or not 0 < n_replicates == len(signs):
        raise ValueError(
            f"Means {means.shape}, variances {variances.shape} and signs {signs.shape} must "
            "describe the same pairs, and at least one."
        )
    n_cells = math.prod(shape)
    moments = cupy.empty((9, *shape), dtype=cupy.float64)
    n_threads = -(-n_cells // WARP_SIZE) * THREADS_PER_BLOCK
    sizes = pooled_trees, n_replicates, n_cells
    launch("pair_moments", n_threads, means, variances, to_device(signs), *sizes, moments)
    return PairMoments(n_replicates, *moments.get())
