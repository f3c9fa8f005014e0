"""A job's progress in a file, so that a killed job can resume."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import time
from typing import Any

import numpy as np

from gpu_pasr._core.archive import read_archive, write_archive
from gpu_pasr._core.files import check_writable
from gpu_pasr._core.moments import PairMoments

KIND = "gpu_pasr checkpoint"
VERSION = 1
_REMEDY = "It was left as it is. Delete it to start afresh, or give another checkpoint path."
_SECONDS_BETWEEN_WRITES = 1.0
_WORK_PER_WRITE = 20
# These change how a library's forest runs, or are overridden for each replicate.
_RUN_SETTINGS = ("n_jobs", "verbose", "verbosity", "random_state")


def check_path(path: Any) -> None:
    """Raise if `path` could not serve as any job's checkpoint."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"checkpoint must be a path or None; got {path!r}.")
    check_writable(path)
    if os.path.exists(path):
        read_archive(path, KIND, VERSION, _REMEDY)


class Checkpoint:
    """`chunks` holds the moments of consecutive chunks of queries; the last may be unfinished."""

    def __init__(self, path: Any, model: Any, queries: np.ndarray) -> None:
        check_writable(path)
        self.path = path
        self.identity = {"model": fingerprint(model), "queries": fingerprint(queries)}
        self.chunks = self._read() if os.path.exists(path) else []
        self._next_write = 0.0

    def _read(self) -> list[PairMoments]:
        document, arrays = read_archive(self.path, KIND, VERSION, _REMEDY)
        name = os.fspath(self.path)
        if document["model"] != self.identity["model"]:
            raise ValueError(
                f"{name} is the checkpoint of a model with other training data, settings or "
                f"random_state. {_REMEDY}"
            )
        if document["queries"] != self.identity["queries"]:
            if document["is_complete"]:
                return []
            raise ValueError(f"{name} holds an unfinished job on other query rows. {_REMEDY}")
        counts = document["counts"]
        return [PairMoments(count, *rows) for count, rows in zip(counts, arrays, strict=True)]

    def record(self, index: int, moments: PairMoments, is_complete: bool) -> None:
        """Note the progress of chunk `index`, and write if it is time to."""
        self.chunks[index:] = [moments]
        started = time.monotonic()
        if started < self._next_write and not is_complete:
            return
        counts = [chunk.count for chunk in self.chunks]
        document = self.identity | {"is_complete": is_complete, "counts": counts}
        arrays = [chunk.arrays for chunk in self.chunks]
        write_archive(self.path, KIND, VERSION, document, arrays, compress=False)
        now = time.monotonic()
        self._next_write = now + max(_SECONDS_BETWEEN_WRITES, _WORK_PER_WRITE * (now - started))


def fingerprint(value: Any) -> str:
    """A digest of contents alone. A pickle's would differ between a fitted and a loaded model."""
    digest = hashlib.sha256()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(f"{value.dtype.str}{value.shape}".encode())
        for rows in np.array_split(np.atleast_1d(value), 1 + value.nbytes // 2**24):
            digest.update(rows.tobytes())
        return digest.hexdigest()
    if dataclasses.is_dataclass(value):
        parts: Any = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif hasattr(value, "get_params"):
        settings = value.get_params(deep=False).items()
        parts = [type(value).__name__, sorted(s for s in settings if s[0] not in _RUN_SETTINGS)]
    elif isinstance(value, list | tuple):
        parts = value
    else:
        parts = ()
        digest.update(repr(value).encode())
    for part in parts:
        digest.update(fingerprint(part).encode())
    return digest.hexdigest()
