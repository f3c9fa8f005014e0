"""One of the engine's forests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, slices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr.backends.base import Backend, Forest, Predictions
from gpu_pasr.backends.leaf_weights import bytes_per_query, room_for_weights
from gpu_pasr.backends.native.forests import NativeForests


@saved
@dataclass(frozen=True, eq=False)
class NativeForest(Forest):
    """A forest is its outcome and its key. The trees are a cache, kept if there is room."""

    backend: Backend
    y: Floats
    key: int
    n_trees: int
    cache: Cache = field(default_factory=Cache)

    def trees(self, run: Run) -> NativeForests:
        if self.cache.value is None:
            forests = self._open()
            forests.store(run.cache, run)
            self.cache.value = forests
        return self.cache.value

    def predict(self, queries: Floats, run: Run) -> Predictions:
        return self._answer(queries, run)

    def out_of_bag(self, run: Run) -> Predictions:
        X = self.backend.problem.X
        rows = np.arange(len(X), dtype=np.int32)
        # An unstored forest is grown again for each chunk, so chunks are as large as memory allows.
        per_row = 36 * X.shape[1] + 48 * self.backend.problem.task.width + 96 * run.n_threads
        chunks = slices(len(X), per_row, run.memory // 2)
        return Predictions.concatenate([self._answer(X[c], run, rows[c]) for c in chunks], axis=0)

    def weights(self, queries: Floats, run: Run) -> Iterator[sparse.csr_array]:
        per_query = bytes_per_query(self.backend, self.y, self.n_trees, queries)
        chunks = slices(len(queries), per_query, room_for_weights(run))
        with run.phase("Forest weights", len(chunks) * self.n_trees) as run:
            for chunk in chunks:
                yield self._open().weights(queries[chunk], run)

    def _open(self) -> Any:
        keys = np.array([[self.key]], dtype=np.uint64)
        return self.backend.open_forests(self.y[None], keys, self.n_trees)

    def _answer(self, queries: Floats, run: Run, rows: Any = None) -> Predictions:
        found = self.trees(run).predict(queries, run, rows)
        assert found.tree_variance is not None
        return Predictions(found.mean[0, 0], found.tree_variance[0, 0])
