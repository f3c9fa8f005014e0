"""The native engine, asked for weights or for other splits instead of the usual predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr import _kernels
from gpu_pasr._arrays import Floats, Keys
from gpu_pasr._run import Run
from gpu_pasr.backends.native import NativeBackend, kernel_run

# A weight is held by the engine, copied out of it, and copied again by sparse arithmetic.
BYTES_PER_WEIGHT = 80
_PROBE_TREES = 4
_PROBE_QUERIES = 256


class AlteredBackend(NativeBackend):
    """`backend` with some fields of its `_kernels.Procedure` replaced. It shares the ranked X."""

    def __init__(self, backend: NativeBackend, **settings: Any) -> None:
        vars(self).update(vars(backend))
        self.settings = settings

    def procedure(self, y: Floats) -> _kernels.Procedure:
        procedure = super().procedure(y)
        for name, value in self.settings.items():
            setattr(procedure, name, value)
        return procedure


def grow_weights(
    backend: NativeBackend, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
) -> sparse.csr_array:
    """The weights of the forests that `predict_forests` would grow: shape (keys.size * m, n)."""
    listing = AlteredBackend(backend, leaf_kind=_kernels.LeafKind.rows)
    parts = []
    for forests, size in listing.groups(outcomes, keys, n_trees, run):
        with kernel_run(run, size) as native_run:
            data, indices, starts = forests.weights(backend.columns(queries), None, native_run)
        shape = (len(starts) - 1, len(backend.problem.X))
        parts.append(sparse.csr_array((data, indices, starts), shape=shape))
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")


def bytes_per_query(backend: NativeBackend, y: Floats, n_trees: int, queries: Floats) -> int:
    """The memory for one forest's weights at one query, from the leaves of a few trees."""
    probes = queries[:: max(1, len(queries) // _PROBE_QUERIES)]
    keys = np.arange(_PROBE_TREES, dtype=np.uint64)[None]
    leaves = grow_weights(backend, y[None], keys, 1, probes, Run())
    n_weights = min(leaves.shape[1], n_trees * leaves.nnz // leaves.shape[0] + 1)
    return BYTES_PER_WEIGHT * n_weights + 8 * n_trees + 24 * queries.shape[1]


def slices(n_items: int, bytes_each: int, room: int) -> list[slice]:
    """Consecutive parts of `n_items` that each fit in `room` bytes, or hold one item."""
    step = max(1, room // bytes_each)
    return [slice(start, start + step) for start in range(0, n_items, step)]
