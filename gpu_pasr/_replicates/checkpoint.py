"""A job's progress in a file, so that a killed job can resume."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import time
from typing import Any

import numpy as np

from gpu_pasr._core.annotations import check_types, conforms
from gpu_pasr._core.archive import DAMAGE, read_archive, write_archive
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.files import check_writable
from gpu_pasr._core.moments import PairMoments

KIND = "gpu_pasr checkpoint"
VERSION = 1
_REMEDY = "It was left as it is. Delete it to start afresh, or give another checkpoint path."
_FIELDS = {"model": str, "queries": str, "is_complete": bool, "counts": list[int]}
_LARGEST, _ROUNDING = 1e152, 1e-9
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
        _read_file(path)


def _read_file(path: Any) -> tuple[dict[str, Any], list[PairMoments]]:
    document, arrays = read_archive(path, KIND, VERSION, _REMEDY)
    try:
        check_types("checkpoint", {name: document[name] for name in _FIELDS}, _FIELDS)
        counted = zip(document["counts"], arrays, strict=True)
        return document, [_as_moments(count, rows) for count, rows in counted]
    except DAMAGE as error:
        raise ValueError(f"{os.fspath(path)} is damaged ({error!r}). {_REMEDY}") from error


def _as_moments(count: int, rows: np.ndarray) -> PairMoments:
    if not conforms(rows, Floats) or rows.ndim != 3 or not rows.size:
        raise TypeError(f"moments cannot be {rows.dtype} of shape {rows.shape}")
    moments = PairMoments(count, *rows)
    squares = moments.aa, moments.bb, moments.tree_variance
    if count < 1 or not np.all(np.abs(rows) < _LARGEST) or np.min(squares) < -_ROUNDING:
        raise ValueError("its moments are out of range")
    return moments


class Checkpoint:
    """`chunks` holds the moments of consecutive chunks of queries; the last may be unfinished."""

    def __init__(self, path: Any, model: Any, queries: np.ndarray, total: int, width: int) -> None:
        """A finished job has `total` replicates, and `width` columns at each query."""
        check_writable(path)
        self.path = path
        self.identity = {"model": fingerprint(model), "queries": fingerprint(queries)}
        self.chunks = self._read(total, len(queries), width) if os.path.exists(path) else []
        self._next_write = 0.0

    def _read(self, total: int, n_queries: int, width: int) -> list[PairMoments]:
        document, chunks = _read_file(self.path)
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
        n_rows = sum(len(chunk.mean_a) for chunk in chunks)
        if (
            n_rows > n_queries
            or any(chunk.mean_a.shape[1] != width or chunk.count > total for chunk in chunks)
            or any(chunk.count < total for chunk in chunks[:-1])
            or (document["is_complete"] and (n_rows < n_queries or chunks[-1].count < total))
        ):
            raise ValueError(f"{name} is damaged (its moments do not fit the job). {_REMEDY}")
        return chunks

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
        parts: Any = [
            getattr(value, field.name)
            for field in dataclasses.fields(value)
            if getattr(value, field.name) is not None or not field.metadata.get("added")
        ]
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
