"""One pass of the replicates over a set of queries."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run, describe_bytes
from gpu_pasr._core.stored import Cache
from gpu_pasr._replicates.checkpoint import Checkpoint, check_path
from gpu_pasr.backends.base import BLOCK, Backend, PairPlan, predict_pairs

# Working arrays for each query and prediction column, while one block is reduced.
_BYTES_PER_CELL = 8 * 22 * BLOCK
_QUERIES_PER_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Job:
    """The replicates of `plan`, grown by `backend`.

    `checkpoint` and `client` are the estimators' arguments of those names. If there is a `kept`,
    the forests are stored in it once they are first needed.
    """

    backend: Backend
    plan: PairPlan
    checkpoint: Any = None
    client: Any = None
    kept: Cache | None = None

    @staticmethod
    def check_options(checkpoint: Any, random_state: Any) -> None:
        """Raise now, in `fit`, if these options would make a later call fail."""
        if checkpoint is not None:
            check_path(checkpoint)
            if not is_integer(random_state):
                raise ValueError(
                    "checkpoint needs an integer random_state, so that fitting again after an "
                    "interruption gives the same model."
                )

    def keep(self, run: Run) -> None:
        """Store the forests, if that was asked for and has not been done."""
        if self.kept is None or self.kept.value is not None:
            return
        plan, replicates = self.plan, range(self.plan.n_replicates)
        n_trees, n_rows = self._count_trees(len(replicates)), len(self.backend.problem.X)
        room = run.reserve(8 * len(replicates) * n_rows, "keep_forests=True").memory
        outcomes = plan.law.draw(plan.outcome_key, replicates, run)
        forests = self.backend.open_forests(outcomes, plan.forest_keys(replicates), plan.n_trees)
        with run.phase("Storing replicates", n_trees) as run:
            if not forests.store(room, run):
                raise MemoryError(
                    f"keep_forests=True needs about {describe_bytes(forests.count_bytes(run))} for "
                    f"{n_trees:,} trees, but memory_limit leaves {describe_bytes(room)}. Raise "
                    "memory_limit or rtol, or use keep_forests=False."
                )
        self.kept.value = forests

    def query_chunks(self, n_queries: int, run: Run, first: int = 0) -> list[slice]:
        """Each chunk grows every tree again, so chunks are large, and larger for large trees."""
        n_rows, n_features = self.backend.problem.X.shape
        task, plan = self.backend.problem.task, self.plan
        per_query = _BYTES_PER_CELL * task.width + 44 * n_features
        if self.kept is not None:  # they all answer at once
            per_query += 112 * plan.n_replicates * task.width
        if task.kind == "quantiles":  # all of a forest's leaves are pooled at once
            per_query += 4 * max(self.backend.traits.n_estimators, plan.n_trees)
        step = max(1, min(max(_QUERIES_PER_CHUNK, n_rows // 4), run.memory // (2 * per_query)))
        return [slice(at, min(at + step, n_queries)) for at in range(first, n_queries, step)]

    def pairs(self, queries: Floats, run: Run) -> Iterator[Floats]:
        """Yield the paired predictions at one chunk of queries: (some replicates, 2, m, width)."""
        self.keep(run)
        n_trees = self._count_trees(self.plan.n_replicates)
        with run.phase("Replicates", n_trees) as run, self._cluster() as cluster:
            for predictions in self._results(_predict_pairs, queries, 0, cluster, run):
                yield predictions.mean

    def moments(self, queries: Floats, run: Run) -> Iterator[tuple[slice, PairMoments]]:
        """Yield each chunk of `queries` with its moments over all replicates."""
        self.keep(run)
        total, saved = self.plan.n_replicates, None
        if self.checkpoint is not None:
            model = self.backend.traits.family, self.backend.problem.on_host, self.plan
            width = self.backend.problem.task.width
            saved = Checkpoint(self.checkpoint, model, queries, total, width)

        # A resumed job keeps the chunks that it had begun, whatever the memory is now.
        work: list[tuple[slice, PairMoments | None]] = []
        end = 0
        for begun in saved.chunks if saved else ():
            work.append((slice(end, end := end + len(begun.mean_a)), begun))
        work += [(chunk, None) for chunk in self.query_chunks(len(queries), run, end)]
        n_left = sum(total - (begun.count if begun else 0) for _, begun in work)

        with run.phase("Replicates", self._count_trees(n_left)) as run, self._cluster() as cluster:
            for index, (chunk, moments) in enumerate(work):
                first = moments.count if moments else 0
                for blocks in self._results(_reduce_pairs, queries[chunk], first, cluster, run):
                    moments = functools.reduce(PairMoments.merge, filter(None, [moments, *blocks]))
                    if saved:
                        is_last = index == len(work) - 1 and moments.count == total
                        saved.record(index, moments, is_last)
                assert moments is not None
                yield chunk, moments

    def _results(
        self, step: Any, queries: Floats, first: int, cluster: Any, run: Run
    ) -> Iterator[Any]:
        """`step` on successive spans of the replicates from `first` on."""
        total, traits = self.plan.n_replicates, self.backend.traits
        if self.kept is not None and first == 0 and cluster is None:
            pairs = self.kept.value.predict(queries, run)
            run.advance(self._count_trees(total))
            is_reduced = step is _reduce_pairs
            yield (
                self.plan.reduce(range(total), pairs, traits.independent_trees)
                if is_reduced
                else pairs
            )
            return
        problem = self.backend.problem
        per_replicate = 16 * len(problem.X) + 48 * len(queries) * problem.task.width
        room = min(run.memory // 4, run.n_threads * 2**22)
        size = min(max(1, room // (BLOCK * per_replicate)) * BLOCK, traits.most_replicates)
        if cluster is not None:
            size = min(size, cluster.portion(total, BLOCK))
        spans = [range(at, min(at + size, total)) for at in range(first, total, size)]
        if cluster is None:
            for span in spans:
                yield step((self.backend, self.plan), queries, span, run)
        elif spans:
            results = cluster.results(step, queries, spans)
            for span, result in zip(spans, results, strict=True):
                run.advance(self._count_trees(len(span)))
                yield result

    @contextlib.contextmanager
    def _cluster(self) -> Iterator[Any]:
        """Yield the cluster, once X has been sent to it, or None if there is no client."""
        if self.client is None:
            yield None
            return
        from gpu_pasr._replicates.cluster import Cluster, check_running, on_every_worker

        check_running(self.client)
        with on_every_worker(self.client, (self.backend, self.plan)) as name:
            yield Cluster(self.client, (name,))

    def _count_trees(self, n_replicates: int) -> int:
        return 2 * n_replicates * self.plan.n_trees


def _predict_pairs(model: tuple[Backend, PairPlan], queries: Floats, span: range, run: Run) -> Any:
    return predict_pairs(*model, span, queries, run)


def _reduce_pairs(model: tuple[Backend, PairPlan], queries: Floats, span: range, run: Run) -> Any:
    return model[0].reduce_pairs(model[1], span, queries, run)


def with_workers(run: Run, client: Any) -> Run:
    """`run`, with the workers of `client` if there is one."""
    if client is None:
        return run
    if not all(hasattr(client, method) for method in ("submit", "register_plugin", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client or None; got {client!r}.")
    from gpu_pasr._replicates.cluster import Cluster

    return dataclasses.replace(run, cluster=Cluster(client))
