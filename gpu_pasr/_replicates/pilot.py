"""A few replicates run at training rows whose groups their forests do not see.

Held-out rows stand in for fresh ones, so whatever is chosen here is fixed at fit time and cannot
depend on a query batch.
"""

from __future__ import annotations

import functools
import time
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices, to_host
from gpu_pasr._core.groups import hold_out
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Backend, PairPlan
from gpu_pasr.laws.base import Law

_FOLDS = 2
_MOST_ROWS_PER_FOLD = 250
_FOLD_SHARE = 1 / 5


@dataclass(frozen=True, eq=False)
class Pilot:
    """Moments at rows like fresh ones, from forests of `n_trees` trees, and a tree's time."""

    moments: PairMoments
    n_trees: int
    pools_trees: bool
    seconds_per_tree: float

    def squared_bias(self, truth: Floats) -> Floats:
        """The forest's mean squared bias, (width,), from the law's `truth` at these rows."""
        moments = self.moments
        chance = (moments.floor + moments.forest_noise / 2) / moments.count
        return np.maximum(np.mean((moments.mean - truth) ** 2 - chance, axis=0), 0)


def run_pilot(
    backend: Backend, law: Law, n_replicates: int, n_trees: int, key: int, run: Run
) -> tuple[Pilot, Indices]:
    """Return the pilot, and the rows of X that it is at."""
    key = derive(key, Purpose.PILOT)
    X, groups = backend.problem.X, backend.problem.groups
    found, folds = [], []
    start = time.perf_counter()
    for number in range(_FOLDS):
        rows, kept = hold_out(key, len(X), groups, _FOLD_SHARE, _MOST_ROWS_PER_FOLD, number)
        kept.sort()
        folds.append(rows)
        plan = PairPlan(law.take(kept), n_replicates, n_trees, derive(key, number))
        blocks = backend.like(backend.problem.take(kept)).reduce_pairs(
            plan, range(n_replicates), to_host(X[rows]), run
        )
        found.append(functools.reduce(PairMoments.merge, blocks))
    seconds = (time.perf_counter() - start) / (_FOLDS * 2 * n_replicates * n_trees)
    moments = PairMoments.side_by_side(found)
    pools_trees = backend.traits.independent_trees and bool(moments.tree_variance.any())
    return Pilot(moments, n_trees, pools_trees, seconds), np.concatenate(folds)
