"""Spreading replicates or trees over a Dask cluster. Imported only when there is a client."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import io
import math
import pickle
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cloudpickle
from distributed import KilledWorker, WorkerPlugin, get_worker

from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache
from gpu_pasr._core.warnings import warn

_TASKS_PER_THREAD = 4
# Dask sends a plugin as one msgpack value, which must be under 4 GiB, and the scheduler copies it
# for each worker.
_PIECE_BYTES = 2**26


class _Piece(WorkerPlugin):
    """Part of a pickle. As a plugin it reaches every worker once, even one that joins later.

    Scattered data would be lost with its workers, and Dask drops copies of it between tasks.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data


class _Sender:
    """A file that hands what is written to the workers, a piece at a time."""

    def __init__(self, client: Any, name: str) -> None:
        self.client, self.name = client, name
        self.unsent = bytearray()
        self.names: list[str] = []

    def write(self, data: Any) -> None:
        rest = pickle.PickleBuffer(data).raw()
        while len(rest) > (room := _PIECE_BYTES - len(self.unsent)):
            self.unsent += rest[:room]
            self._send(_Piece(bytes(self.unsent)), f"{self.name}-{len(self.names)}")
            self.unsent, rest = bytearray(), rest[room:]
        self.unsent += rest

    def finish(self) -> None:
        self._send(_Parcel(bytes(self.unsent), list(self.names)), self.name)

    def _send(self, piece: _Piece, name: str) -> None:
        self.names.append(name)
        self.client.register_plugin(piece, name=name)


class _Reader(io.RawIOBase):
    """Pieces as one file, so that they need not be joined in memory."""

    def __init__(self, pieces: list[_Piece]) -> None:
        self.unread = collections.deque(io.BytesIO(piece.data) for piece in pieces)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while self.unread:
            if n_bytes := self.unread[0].readinto(buffer):
                return n_bytes
            self.unread.popleft()
        return 0


class _Parcel(_Piece):
    """The last piece, which knows the names of those before it."""

    def __init__(self, data: bytes, earlier: list[str]) -> None:
        super().__init__(data)
        self.earlier = earlier
        self.opened = Cache()

    @property
    def contents(self) -> Any:
        with self.opened.lock:
            if self.data:
                pieces: list[Any] = [*(get_worker().plugins[name] for name in self.earlier), self]
                self.opened.value = pickle.load(io.BufferedReader(_Reader(pieces)))
                for piece in pieces:
                    piece.data = b""
        return self.opened.value


@contextlib.contextmanager
def on_every_worker(client: Any, contents: Any) -> Iterator[str]:
    """Send `contents`, of any size, and yield the name by which a task gets it from `received`."""
    sender = _Sender(client, f"gpu_pasr-{uuid.uuid4().hex}")
    try:
        # This protocol writes an array straight from its own memory.
        cloudpickle.dump(contents, sender, protocol=5)
        sender.finish()
        yield sender.name
    finally:
        for name in sender.names:
            # A worker may be dying, or the client closed. Neither should hide the job's outcome.
            with contextlib.suppress(Exception):
                client.unregister_worker_plugin(name)


def received(name: str) -> Any:
    """In a task, what `on_every_worker` sent. A worker's threads all get the same object."""
    parcel: Any = get_worker().plugins[name]
    return parcel.contents


def check_running(client: Any) -> None:
    if client.status != "running":
        raise ValueError(f"The Dask client is {client.status}. Pass a running one, or client=None.")


@contextlib.contextmanager
def _watching(client: Any) -> Iterator[None]:
    """Say why a job waits, or why it was lost."""
    check_running(client)
    if not client.nthreads():
        warn("The Dask cluster has no workers yet; waiting for one.")
    try:
        yield
    except (CancelledError, KilledWorker) as error:
        raise RuntimeError(
            "The Dask cluster dropped the job: its scheduler closed, or its workers keep dying, as "
            "they do when short of memory. Check the cluster's log and run again; a checkpoint "
            "keeps the finished work."
        ) from error


def _call(name: str) -> tuple[Any, int]:
    function, arguments = received(name)
    grown: list[int] = []
    run = dataclasses.replace(Run.from_options(1), bar=SimpleNamespace(update=grown.append))
    return function(*arguments, run), sum(grown)


def _work(step: Any, names: tuple[str, ...], span: range) -> Any:
    # Dask runs a task on each of a worker's threads. They share the backend, and so its ranks.
    return step(*map(received, names), span, Run.from_options(1, progress=False))


@dataclass(frozen=True)
class Cluster:
    """A client, and the names of what its workers already hold for every task."""

    client: Any
    held: tuple[str, ...] = ()

    @property
    def n_threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def portion(self, n_items: int, block: int = 1) -> int:
        """Items for each task, in whole blocks, such that every thread gets several tasks."""
        return block * math.ceil(n_items / (block * _TASKS_PER_THREAD * self.n_threads))

    def results(self, step: Any, contents: Any, spans: list[range]) -> Iterator[Any]:
        """Yield ``step(*held, contents, span, run)`` for each span, in order."""
        running: collections.deque[Any] = collections.deque()
        with _watching(self.client), on_every_worker(self.client, contents) as name:
            try:
                for span in spans:
                    arguments = step, (*self.held, name), span
                    running.append(self.client.submit(_work, *arguments, pure=False))
                    while len(running) > 2 * self.n_threads:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
            finally:
                with contextlib.suppress(Exception):  # the scheduler may be gone
                    self.client.cancel(list(running))

    def call(self, function: Any, *arguments: Any) -> Any:
        """``function(*arguments)``, on a worker, which uses its own `Run` for the last argument."""
        with (
            _watching(self.client),
            on_every_worker(self.client, (function, arguments[:-1])) as name,
        ):
            result, n_trees = self.client.submit(_call, name, pure=False).result()
        arguments[-1].advance(n_trees)
        return result
