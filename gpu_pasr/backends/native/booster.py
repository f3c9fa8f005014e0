"""Boosting on the package's own engine."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr.backends.boosting import Booster, BoostingPlan


class NativeBooster(Booster):
    def __init__(self, X: Floats, run: Run) -> None:
        self.matrix = _kernels.RankedMatrix(X, _kernels.Run(run.n_threads))
        self.columns = np.ascontiguousarray(X.T)

    def advance(
        self, plan: BoostingPlan, scores: Floats, rounds: range, run: Run
    ) -> tuple[Floats, list[Any]]:
        scores, *trees = _kernels.boost(
            [self._engine(plan, pool) for pool in plan.pools], self.columns, plan.targets, scores,
            plan.keys, plan.logistic, plan.style.learning_rate, plan.ridge, rounds.start,
            len(rounds), _kernels.Run(run.n_threads),
        )  # fmt: skip
        return scores, trees

    def _engine(self, plan: BoostingPlan, pool: Indices) -> _kernels.Engine:
        procedure, kinds = _kernels.Procedure(), _kernels.SplitKind
        procedure.split_kind = kinds.ratio if plan.logistic else kinds.mean
        procedure.pool = pool.astype(np.uint32)
        procedure.bootstrap = False
        procedure.n_samples = len(pool) // 2
        procedure.max_features = plan.max_features
        procedure.max_depth = plan.style.depth
        procedure.random_splits = plan.style.random_splits
        procedure.min_samples_leaf = plan.style.min_samples_leaf
        return _kernels.Engine(self.matrix, procedure)
