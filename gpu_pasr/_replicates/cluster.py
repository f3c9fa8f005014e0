"""Spreading ranges of replicates over a Dask cluster. Imported only when there is a client."""

from __future__ import annotations

import collections
import contextlib
import math
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from distributed import KilledWorker, WorkerPlugin, get_worker

from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr.backends.base import BLOCK

_TASKS_PER_THREAD = 4


class _Parcel(WorkerPlugin):
    """Data that every worker gets once, even one that joins later.

    Scattered data would be lost with its workers, and Dask drops copies of it between tasks.
    """

    def __init__(self, contents: Any) -> None:
        self.contents = contents


@contextlib.contextmanager
def on_every_worker(client: Any, contents: Any) -> Iterator[str]:
    """Yield the name under which the workers hold `contents`."""
    name = f"gpu_pasr-{uuid.uuid4().hex}"
    try:
        client.register_plugin(_Parcel(contents), name=name)
        yield name
    finally:
        # A worker may be dying, or the client closed. Neither should hide the job's own outcome.
        with contextlib.suppress(Exception):
            client.unregister_worker_plugin(name)


def _work(step: Any, model_name: str, queries_name: str, span: range) -> Any:
    # Dask runs a task on each of a worker's threads. They share the backend, and so its ranks.
    parcels: Any = get_worker().plugins
    backend, plan = parcels[model_name].contents
    queries = parcels[queries_name].contents
    return step(backend, plan, span, queries, Run.from_options(1, progress=False))


@dataclass(frozen=True)
class Cluster:
    """A client whose workers hold a backend and its plan under `model_name`."""

    client: Any
    model_name: str

    @property
    def n_threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def portion(self, n_replicates: int) -> int:
        """Replicates for each task, in whole blocks, such that every thread gets several tasks."""
        return BLOCK * math.ceil(n_replicates / (BLOCK * _TASKS_PER_THREAD * self.n_threads))

    def results(self, step: Any, queries: Any, spans: list[range]) -> Iterator[Any]:
        """Yield ``step(backend, plan, span, queries, run)`` for each span, in order."""
        running: collections.deque[Any] = collections.deque()
        if not self.client.nthreads():
            warn("The Dask cluster has no workers yet; waiting for one.")
        with on_every_worker(self.client, queries) as queries_name:
            try:
                for span in spans:
                    arguments = step, self.model_name, queries_name, span
                    running.append(self.client.submit(_work, *arguments, pure=False))
                    while len(running) > 2 * self.n_threads:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            except (CancelledError, KilledWorker) as error:
                raise RuntimeError(
                    "The Dask cluster dropped the job: its scheduler closed, or its workers keep "
                    "dying, as they do when short of memory. Check the cluster's log and run "
                    "again; a checkpoint keeps the finished work."
                ) from error
            finally:
                with contextlib.suppress(Exception):  # the scheduler may be gone
                    self.client.cancel(list(running))
