"""What one call may use: threads, memory and a progress bar. None of it changes an answer."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import joblib

from gpu_pasr import _kernels
from gpu_pasr._core.checks import is_integer, is_real
from gpu_pasr._core.free_memory import available_bytes

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_AUTO_SHARE = 0.8
_MAX_THREADS = 1024
_SECONDS_BEFORE_AUTO_BAR = 2.0


@dataclass(frozen=True)
class Run:
    """The resources of one call.

    Attributes
    ----------
    memory : int
        Bytes that are not yet spoken for.
    cache : int
        Bytes that a stored forest may take, when it could as well be grown again.
    bar_delay : float or None
        Seconds before a progress bar appears; None for no bar.
    cluster : _replicates.cluster.Cluster or None
        A Dask client's workers. They grow the trees that are to be stored.
    """

    n_threads: int = 1
    memory: int = 2**32
    cache: int = 2**30
    bar_delay: float | None = None
    bar: Any = None
    cluster: Any = None

    @classmethod
    def from_options(cls, n_jobs: Any, memory_limit: Any = "auto", progress: Any = "auto") -> Run:
        """Check and interpret the estimators' arguments of the same names."""
        is_auto = isinstance(memory_limit, str) and memory_limit == "auto"
        memory = int(_AUTO_SHARE * available_bytes()) if is_auto else _parse_bytes(memory_limit)
        return cls(
            n_threads=_count_threads(n_jobs),
            memory=memory,
            cache=memory,
            bar_delay=_bar_delay(progress),
        )

    @property
    def on_a_worker(self) -> Callable[..., Any] | None:
        """With a cluster, ``on_a_worker(function, *arguments, run)`` runs the call on a worker."""
        return None if self.cluster is None else self.cluster.call

    def reserve(self, n_bytes: int, purpose: str = "This job") -> Run:
        """Set `n_bytes` aside, or raise MemoryError with the figure needed."""
        if n_bytes > self.memory:
            raise MemoryError(
                f"{purpose} needs about {describe_bytes(n_bytes, round_up=True)}, but "
                f"memory_limit leaves {describe_bytes(self.memory)}. Raise memory_limit, or lower "
                "n_jobs or the size of the data."
            )
        left = self.memory - n_bytes
        return dataclasses.replace(self, memory=left, cache=min(self.cache, left // 3))

    @contextlib.contextmanager
    def phase(self, label: str, n_trees: int | None = None) -> Iterator[Run]:
        """Yield a run whose `advance` moves a bar of `n_trees`. An enclosing phase takes over."""
        if self.bar_delay is None or self.bar is not None:
            yield self
            return
        from tqdm.auto import tqdm  # slow to import, and noisy in notebooks without widgets

        with tqdm(desc=label, total=n_trees, unit=" trees", delay=self.bar_delay) as bar:
            yield dataclasses.replace(self, bar=bar)

    def advance(self, n_trees: int) -> None:
        if self.bar is not None:
            self.bar.update(n_trees)


def describe_cores() -> str:
    return f"{joblib.cpu_count()}, {'with' if _kernels.has_avx2() else 'without'} AVX2"


def describe_bytes(n_bytes: float, round_up: bool = False) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if n_bytes >= size:
            tenths = (math.ceil if round_up else round)(10 * n_bytes / size)
            return f"{tenths / 10:,.1f} {unit}"
    return f"{n_bytes:.0f} bytes"


def _parse_bytes(limit: Any) -> int:
    if is_real(limit) and 1 <= limit < 2**63:
        return int(limit)
    pattern = r"\s*(\d+\.?\d*)\s*([kmgt]i?|)b?\s*"
    if isinstance(limit, str) and (match := re.fullmatch(pattern, limit.lower())):
        return min(int(float(match[1]) * _UNITS[match[2]]), 2**63)
    raise ValueError(
        f"memory_limit must be 'auto', a number of bytes, or a size such as '4GB'; got {limit!r}."
    )


def _count_threads(n_jobs: Any) -> int:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of threads, or -1 for all cores; got {n_jobs!r}."
        )
    if n_jobs is None:
        return 1
    return int(min(n_jobs, _MAX_THREADS) if n_jobs > 0 else max(1, joblib.cpu_count() + 1 + n_jobs))


def _bar_delay(progress: Any) -> float | None:
    if isinstance(progress, bool):
        return 0.0 if progress else None
    if not isinstance(progress, str) or progress != "auto":
        raise ValueError(f"progress must be True, False or 'auto'; got {progress!r}.")
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _SECONDS_BEFORE_AUTO_BAR if is_watched else None
