"""The memory that forests' weights on their training rows take."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Backend

# A weight is held by the engine, copied out of it, and copied again by sparse arithmetic.
BYTES_PER_WEIGHT = 80
_MOST_BYTES_AT_ONCE = 2**28
_PROBE_TREES = 4
_PROBE_QUERIES = 256


def room_for_weights(run: Run) -> int:
    return min(run.memory // 2, _MOST_BYTES_AT_ONCE)


def bytes_per_query(backend: Backend, y: Floats, n_trees: int, queries: Floats) -> int:
    """The memory for one forest's weights at one query, from the leaves of a few trees."""
    probes = queries[:: max(1, len(queries) // _PROBE_QUERIES)]
    keys = np.arange(_PROBE_TREES, dtype=np.uint64)[None]
    leaves = backend.open_forests(y[None], keys, 1).weights(probes, Run())
    n_weights = min(leaves.shape[1], n_trees * leaves.nnz // leaves.shape[0] + 1)
    return BYTES_PER_WEIGHT * n_weights + 8 * n_trees + 24 * queries.shape[1]
