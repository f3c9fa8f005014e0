"""Queries that are the training rows themselves."""

from __future__ import annotations

import numpy as np
from scipy.stats import nbinom

from gpu_pasr._core.arrays import Floats
from gpu_pasr._inference.footprint.footprint import Footprint, hash_rows

_CHANCE = 1e-6
# If every row matches, and no two training rows do, even one row is evidence enough.
_CHANCE_IF_PLAIN = 0.02


def count_training_rows(footprint: Footprint, values: Floats) -> int:
    """How many of the rows are training rows; 0 if fresh ones could well have matched as often.

    Where X is discrete, fresh rows repeat training rows. Good and Turing give the rate: a fresh row
    equals one that was seen once with chance 2 * (rows seen twice) / n.
    """
    hashes, lone, first = hash_rows(values), footprint.lone_rows, footprint.first_rows
    if len(hashes) == footprint.n_rows and np.array_equal(hashes[: len(first)], first):
        return len(hashes)
    if not len(lone):
        return 0
    matched = hashes[lone[np.minimum(np.searchsorted(lone, hashes), len(lone) - 1)] == hashes]
    if not len(matched):
        return 0
    # Hits are Poisson at a rate that the count of pairs gives only roughly.
    exposure = 2 * len(hashes) / footprint.n_rows
    chance = nbinom.sf(len(np.unique(matched)) - 1, footprint.n_pairs + 1, 1 / (1 + exposure))
    is_plain = len(lone) == footprint.n_draws and len(matched) == len(hashes)
    return len(matched) if chance < (_CHANCE_IF_PLAIN if is_plain else _CHANCE) else 0
