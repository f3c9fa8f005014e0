"""Whether the engine runs on the CPU or on the GPU. Either choice gives the same answers."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.run import Run, describe_bytes
from gpu_pasr._core.warnings import warn
from gpu_pasr._gpu.detect import find_device_obstacle
from gpu_pasr._gpu.memory import usable_bytes
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.cuda.backend import CudaBackend
from gpu_pasr.backends.cuda.forests import averages_on_device, why_not_on_device
from gpu_pasr.backends.cuda.proof import MismatchError, require_same_trees, trial_outcome
from gpu_pasr.backends.native.backend import NativeBackend

#: From this many rows, "auto" looks for a GPU. Importing CuPy and compiling take some seconds.
LARGE_JOB_ROWS = 10_000

_MOST_ROWS, _N_QUERIES = 50_000, 1000
_ENOUGH_SECONDS, _MOST_TREES = 0.1, 4096
# X's ranks and values and the queries, and then a few trees.
_BYTES_PER_CELL, _BYTES_PER_ROW = 20, 400


@dataclass(frozen=True)
class Speeds:
    """Trees a second."""

    gpu: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.gpu:,.0f} trees a second on the GPU and {self.cpu:,.0f} on the CPU"


@dataclass(frozen=True)
class _Verdict:
    uses_gpu: bool
    reason: str
    is_alarming: bool = False


def place_engine(backend: NativeBackend, must_use_gpu: bool, run: Run) -> tuple[NativeBackend, str]:
    """`backend` or its twin on the GPU, and the reason if there was a choice."""
    problem = backend.problem
    on_gpu = CudaBackend(problem, backend.single_precision)
    # With a Dask client it is the workers that grow the replicates.
    call: Callable[..., Any] = run.on_a_worker or (lambda function, *given: function(*given))
    if must_use_gpu:
        call(_require_gpu, run)
        return on_gpu, ""
    if (reason := _why_not_worth_trying(backend)) is not None:
        return backend, reason
    verdict = call(_judge, _sample_of(problem), problem.X.shape, run)
    if verdict.is_alarming:
        warn(f"{verdict.reason} This job will use the CPU.")
    return on_gpu if verdict.uses_gpu else backend, verdict.reason


def _require_gpu(_: Run) -> None:
    if (obstacle := find_device_obstacle()) is not None:
        raise RuntimeError(
            f"The cuda backend needs a working GPU. {obstacle} backend='native' gives the same "
            "answers on the CPU."
        )
    require_same_trees()


def _why_not_worth_trying(backend: NativeBackend) -> str | None:
    """What can be said without importing CuPy."""
    problem = backend.problem
    if len(problem.X) < LARGE_JOB_ROWS:
        return f"a GPU is considered from {LARGE_JOB_ROWS:,} rows"
    every_class = np.arange(len(problem.X), dtype=np.float64) % max(1, problem.task.n_classes)
    procedure = backend.grower.procedure(every_class)
    if (reason := why_not_on_device(procedure)) is not None:
        return f"only the CPU grows forests with {reason}"
    return None if averages_on_device(procedure) else "only the CPU pools these leaves"


def _sample_of(problem: Problem) -> Problem:
    """Few enough rows to time, and to send to a worker. Weights cost next to no time."""
    rows = np.arange(0, len(problem.X), -(-len(problem.X) // _MOST_ROWS))
    sample = problem if len(rows) == len(problem.X) else problem.take(rows)
    return sample.unweighted


def _judge(sample: Problem, shape: tuple[int, ...], run: Run) -> _Verdict:
    """Decide, on this machine, for an X of `shape` that `sample` is taken from."""
    if (obstacle := find_device_obstacle()) is not None:
        return _Verdict(False, f"no GPU works. {obstacle}")
    try:
        require_same_trees()
        if (n_bytes := shape[0] * (_BYTES_PER_CELL * shape[1] + _BYTES_PER_ROW)) > usable_bytes():
            return _Verdict(False, f"the GPU has no room for {describe_bytes(n_bytes)}")
        speeds = race(sample, run)
    except MismatchError as error:
        return _Verdict(False, str(error), is_alarming=True)
    except MemoryError:
        return _Verdict(False, "the GPU has too little free memory")
    except Exception as error:  # CuPy's compiler and driver raise kinds of their own.
        cause = " ".join(str(error).split())[:400]
        return _Verdict(False, f"The GPU failed ({type(error).__name__}: {cause}).", True)
    return _Verdict(speeds.gpu > speeds.cpu, f"a trial grew {speeds}")


def race(problem: Problem, run: Run) -> Speeds:
    """Time the problem's trees on both processors, with an outcome that is made up."""
    run = dataclasses.replace(run, bar=None)
    return Speeds(_speed(CudaBackend(problem), run), _speed(NativeBackend(problem), run))


def _speed(backend: NativeBackend, run: Run) -> float:
    """Batches grow until one is long enough to time. The first ranks and uploads X."""
    X, keys = backend.problem.X, np.zeros((1, 1), np.uint64)
    outcomes = trial_outcome(X, backend.problem.task.n_classes)[None]
    queries = X[:: -(-len(X) // _N_QUERIES)]
    backend.predict_forests(outcomes, keys, 1, queries, run)
    n_trees = run.n_threads
    while True:
        start = time.perf_counter()
        backend.predict_forests(outcomes, keys, n_trees, queries, run)
        seconds = time.perf_counter() - start
        if seconds >= _ENOUGH_SECONDS or n_trees >= _MOST_TREES:
            return n_trees / seconds
        n_trees *= 4
