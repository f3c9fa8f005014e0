"""One pass of the replicates over a set of queries."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpu_pasr._arrays import Floats
from gpu_pasr._moments import PairMoments
from gpu_pasr._run import Run
from gpu_pasr.backends.base import BLOCK, Backend, PairPlan

# Working arrays for each query and prediction column, while one block is reduced.
_BYTES_PER_CELL = 8 * 22 * BLOCK
_QUERIES_PER_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Job:
    """The replicates of `plan`, grown by `backend`.

    `checkpoint` and `client` are the estimators' arguments of those names.
    """

    backend: Backend
    plan: PairPlan
    checkpoint: Any = None
    client: Any = None

    @staticmethod
    def check_options(checkpoint: Any, client: Any, random_state: Any) -> None:
        """Raise now, in `fit`, if these options would make a later call fail."""

    def query_chunks(self, n_queries: int, run: Run) -> list[slice]:
        """Each chunk grows every tree again, so chunks are large, and larger for large trees."""
        n_rows, n_features = self.backend.problem.X.shape
        per_query = _BYTES_PER_CELL * self.backend.problem.task.width + 24 * n_features
        step = max(1, min(max(_QUERIES_PER_CHUNK, n_rows // 4), run.memory // (2 * per_query)))
        return [slice(start, start + step) for start in range(0, n_queries, step)]

    def spans(self, n_queries: int, run: Run) -> list[range]:
        """The replicates, in the portions that the backend takes at once."""
        total = self.plan.n_replicates
        step = self.backend.replicates_per_call(self.plan, n_queries, run)
        return [range(start, min(start + step, total)) for start in range(0, total, step)]

    def pairs(self, queries: Any, run: Run) -> Iterator[Floats]:
        """Yield the paired predictions at one chunk of queries: (len(span), 2, m, width)."""
        with run.phase("Replicates", 2 * self.plan.n_replicates * self.plan.n_trees) as run:
            for span in self.spans(len(queries), run):
                yield self.backend.predict_pairs(self.plan, span, queries, run).mean

    def moments(self, queries: Any, run: Run) -> Iterator[tuple[slice, PairMoments]]:
        """Yield each chunk of `queries` with its moments over all replicates."""
        chunks = self.query_chunks(len(queries), run)
        n_trees = 2 * self.plan.n_replicates * self.plan.n_trees
        with run.phase("Replicates", len(chunks) * n_trees) as run:
            for chunk in chunks:
                rows = queries[chunk]
                blocks = (
                    block
                    for span in self.spans(len(rows), run)
                    for block in self.backend.reduce_pairs(self.plan, span, rows, run)
                )
                yield chunk, functools.reduce(PairMoments.merge, blocks)
