"""Keys for the counter-based generator. Every random choice is a path of counters from the seed."""

from __future__ import annotations

import enum
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Keys


@enum.unique
class Purpose(enum.IntEnum):
    """The first counter of a path. Saved models rely on these values."""

    DEPLOYED = 0
    OUTCOMES = 1
    PAIRS = 2
    SIGNS = 3
    NUISANCE = 4
    HELD_OUT = 5
    PILOT = 6
    BOOSTING = 7
    JOINT = 8
    DIAGNOSTICS = 9
    REGROWN = 10
    SURVEY = 11
    REPEATS = 20
    WEIGHTS = 30
    EFFECTS = 40


def derive(key: int, *path: int) -> int:
    """The key reached from `key` by following `path`."""
    for counter in path:
        key = _kernels.derive(key, int(counter))
    return key


def derive_each(key: int, counters: Iterable[int]) -> Keys:
    """One key for each counter."""
    return np.array([_kernels.derive(key, counter) for counter in counters], dtype=np.uint64)


def shuffled(key: int, n: int) -> np.ndarray:
    """A permutation of range(n). Unlike NumPy's, it cannot change with a library's version."""
    draws = _kernels.draw_uniform(np.array([key], dtype=np.uint64), n, _kernels.Run(1))
    return np.argsort(draws[0], kind="stable")


def root_key(random_state: Any) -> int:
    """The key that everything else in a fit is derived from."""
    if random_state is None:
        seed = int(np.random.default_rng().integers(2**63))
    elif isinstance(random_state, np.random.Generator):
        seed = int(random_state.integers(2**63))
    elif isinstance(random_state, np.random.RandomState):
        seed = int(random_state.randint(2**63, dtype=np.uint64))
    elif isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**64:
        seed = int(random_state)
    else:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**64 - 1, or a NumPy Generator or "
            f"RandomState; got {random_state!r}."
        )
    return derive(seed, 0)
