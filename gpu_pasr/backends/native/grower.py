"""A problem in the engine's terms: X ranked once, and the design as a procedure."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Indices, Keys, as_float32
from gpu_pasr._core.design import count_design
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.native.kinds import KINDS
from gpu_pasr.backends.weights import row_weights


@contextlib.contextmanager
def kernel_run(run: Run, n_trees: int) -> Iterator[_kernels.Run]:
    """The engine's view of `run`, for a call that works through `n_trees` trees."""
    reported = 0

    def report(done: int) -> None:
        nonlocal reported
        run.advance(done - reported)
        reported = done

    yield _kernels.Run(run.n_threads, report)
    report(n_trees)


class Grower:
    def __init__(self, problem: Problem, single_precision: bool) -> None:
        self.problem, self.single_precision = problem, single_precision
        self.counts = count_design(problem.forest, problem.X.shape, problem.task)
        self.groups = None if problem.draws_rows else problem.groups  # those that trees draw
        self.ranks = Cache()

    def forests(
        self, procedure: _kernels.Procedure, outcomes: Floats, keys: Keys, n_trees: int, run: Run
    ) -> _kernels.Forests:
        """A forest on outcomes[i] for each key in keys[i]."""
        engine = _kernels.Engine(self.matrix(run), procedure)
        stacked = np.ascontiguousarray(outcomes).reshape(len(outcomes), -1, outcomes.shape[-1])
        return _kernels.Forests(engine, stacked, np.ascontiguousarray(keys), n_trees)

    def matrix(self, run: Run) -> _kernels.RankedMatrix:
        with self.ranks.lock:
            if self.ranks.value is None:
                X = self._rounded(self.problem.X)
                self.ranks.value = _kernels.RankedMatrix(X, _kernels.Run(run.n_threads))
        return self.ranks.value

    def columns(self, queries: Floats) -> Floats:
        """Queries as the engine takes them: shape (p, m)."""
        return np.ascontiguousarray(self._rounded(queries).T)

    def _rounded(self, X: Floats) -> Floats:
        return np.require(as_float32(X) if self.single_precision else X, np.float64, "A")

    def procedure(self, y: Floats) -> _kernels.Procedure:
        """The engine's settings. They depend on `y` only through the weights."""
        design, counts = self.problem.forest, self.counts
        procedure = _kernels.Procedure()
        procedure.n_samples = counts.n_samples
        procedure.bootstrap = bool(design.bootstrap)
        procedure.honesty_fraction = float(design.honesty_fraction) if design.honest else 0.0
        procedure.max_features = counts.max_features
        procedure.min_samples_split = counts.min_samples_split
        procedure.min_samples_leaf = counts.min_samples_leaf
        if counts.max_depth is not None:
            procedure.max_depth = counts.max_depth
        procedure.random_splits = design.splitter == "random"
        procedure.ranger_rules = design.rules == "ranger"
        KINDS[self.problem.task.kind].configure(procedure, self.problem.task)
        if (weights := row_weights(self.problem, y)) is not None:
            self._apply_weights(procedure, weights)
        if self.groups is not None:
            _draw_groups(procedure, self.groups, weights)
        return procedure

    def _apply_weights(self, procedure: _kernels.Procedure, weights: Floats) -> None:
        problem = self.problem
        pool = np.flatnonzero(weights)
        if len(pool) == 0:
            raise ValueError(
                "The weights leave no row to grow a tree on. Make more of them positive."
            )
        procedure.pool = pool.astype(np.uint32)
        if problem.draws_by_weight and problem.forest.bootstrap:
            procedure.draw_weights = np.cumsum(weights[pool])
            counts = count_design(problem.forest, problem.X.shape, problem.task, weights.sum())
            procedure.n_samples = counts.n_samples
        else:
            procedure.row_weights = weights
            procedure.n_samples = max(1, procedure.n_samples * len(pool) // len(weights))


def _draw_groups(procedure: _kernels.Procedure, groups: Indices, weights: Floats | None) -> None:
    """Make a procedure that draws a share of the rows draw that share of the groups."""
    sizes = np.bincount(groups)
    procedure.groups = groups.astype(np.uint32)
    share, n_groups = procedure.n_samples / len(groups), len(sizes)
    if weights is not None:
        means = np.bincount(groups, weights) / sizes
        pool = np.flatnonzero(means)
        if len(procedure.draw_weights):
            # A group is drawn by its mean weight, and the rest of a row's acts inside the tree.
            procedure.draw_weights = np.cumsum(means[pool])
            within = weights / np.where(means > 0, means, 1)[groups]
            if not np.allclose(within[means[groups] > 0], 1, rtol=1e-9):
                procedure.row_weights = within
        else:
            share, n_groups = procedure.n_samples / len(procedure.pool), len(pool)
        procedure.pool = pool.astype(np.uint32)
    procedure.n_group_draws = max(1, round(share * n_groups))
