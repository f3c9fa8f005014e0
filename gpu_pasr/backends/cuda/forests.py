"""The engine's `Forests`, with the growing done on the device."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._gpu.memory import explaining_memory
from gpu_pasr.backends.cuda.batches import Batches, Request
from gpu_pasr.backends.cuda.matrix import DeviceMatrix
from gpu_pasr.backends.cuda.sizes import Tuning

#: Whole trees come to the host in waves of this size for each thread, or of a tree for each. That
#: is within what a thread would take to grow them.
WAVE_BYTES = 2**21
_WORK = "a batch of trees"


def why_not_on_device(procedure: _kernels.Procedure) -> str | None:
    """What keeps the device from growing exactly these trees; None if nothing does."""
    if procedure.n_group_draws:
        return "groups drawn whole"
    # These rules add float64 gradients in row order, which threads cannot share out.
    if procedure.split_kind == _kernels.SplitKind.log_rank:
        return "log-rank splits"
    if procedure.split_kind == _kernels.SplitKind.ratio:
        return "splits on a treatment effect"
    return "weights in the split rule" if len(procedure.row_weights) else None


def averages_on_device(procedure: _kernels.Procedure) -> bool:
    """Whether the device can also fill and average these leaves."""
    return procedure.leaf_kind in (_kernels.LeafKind.mean, _kernels.LeafKind.class_shares)


class DeviceForests(_kernels.Forests):
    """Forests of a procedure for which `why_not_on_device` is None.

    Whole trees are grown on the device and kept by the host, which fills their leaves. Until
    then, `tree_moments` runs on the device alone.
    """

    def __init__(
        self,
        matrix: DeviceMatrix,
        procedure: _kernels.Procedure,
        outcomes: Floats,
        keys: Keys,
        n_trees: int,
        tuning: Tuning,
    ) -> None:
        if (reason := why_not_on_device(procedure)) is not None:
            raise ValueError(f"The device cannot grow trees with {reason}.")
        super().__init__(_kernels.Engine(matrix.host, procedure), outcomes, keys, n_trees)
        self._request = Request(matrix, procedure, outcomes[:, 0], keys, n_trees, tuning)
        self.take_trees_from(functools.partial(_whole_trees, self._request))

    def tree_moments(
        self,
        queries: Floats,
        training_rows: NDArray[np.int32] | None,
        run: _kernels.Run,
        delegates: Any = None,
    ) -> tuple[Floats, Floats, NDArray[np.int32], int]:
        """As the engine's, except that the device does not count its visits."""
        if self.n_bytes or queries.size == 0 or not averages_on_device(self._request.procedure):
            return super().tree_moments(queries, training_rows, run, delegates)
        self.check(queries, training_rows, delegates)
        with explaining_memory(_WORK):
            means, variances, counts = _moments(
                self._request, queries, training_rows, delegates, run
            )
        return means, variances, counts[..., 0].astype(np.int32), 0


def _moments(
    request: Request, queries: Floats, rows: Any, delegates: Any, run: _kernels.Run
) -> list[Floats]:
    n_forests = request.keys.size
    batches = Batches(request, range(n_forests * request.n_trees), queries, rows)
    cells = queries.shape[1], batches.sizes.leaf_width
    found = [np.empty((n_forests, *cells)) for _ in range(3)]
    for trees, forests in batches:
        if delegates is not None:
            delegates[trees.start : trees.stop] = batches.arrays["delegates"][: len(trees)].get()
        if trees.stop % request.n_trees == 0:
            shape = (3, len(forests), *cells)
            planes = batches.arrays["moments"][: math.prod(shape)].get().reshape(shape)
            for whole, plane in zip(found, planes, strict=True):
                whole[forests.start : forests.stop] = plane
        else:
            _wait()
        if run.on_progress is not None:
            run.on_progress(trees.stop)
    return found


def _wait() -> None:
    import cupy

    cupy.cuda.get_current_stream().synchronize()


def _whole_trees(
    request: Request, first: int, count: int, n_threads: int
) -> Iterator[tuple[NDArray[np.uint8], NDArray[np.uint8]]]:
    with explaining_memory(_WORK):
        batches = Batches(request, range(first, first + count))
        members, splits = batches.arrays["members"], batches.arrays["splits"]
        step = n_threads * max(1, WAVE_BYTES * len(splits) // (members.nbytes + splits.nbytes))
        for trees, _ in batches:
            for start in range(0, len(trees), step):
                wave = slice(start, min(start + step, len(trees)))
                yield members[wave].get(), splits[wave].get()
