"""The package's own engine: exact CART, grown only toward the queries."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._arrays import Floats, Keys
from gpu_pasr._design import ForestDesign, count_design
from gpu_pasr._run import Run, describe_bytes
from gpu_pasr.backends.base import (
    Backend,
    Forest,
    PairPlan,
    Predictions,
    Problem,
    UnsupportedForestError,
)
from gpu_pasr.backends.native_kinds import KINDS
from gpu_pasr.backends.weights import row_weights


class Cache:
    """Native objects that can be rebuilt, and so are left out when a model is pickled or saved."""

    def __init__(self) -> None:
        self.value: Any = None
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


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


class NativeBackend(Backend):
    """Grows a `ForestDesign`.

    With `single_precision`, features are first rounded to float32, as scikit-learn rounds them.
    """

    name = "native"

    def __init__(self, problem: Problem, single_precision: bool = False) -> None:
        super().__init__(problem)
        if not isinstance(problem.forest, ForestDesign):
            raise UnsupportedForestError(
                f"The native backend cannot grow a {type(problem.forest).__name__}. "
                "Use backend='auto'."
            )
        self.single_precision = single_precision
        self.counts = count_design(problem.forest, problem.X.shape, problem.task)
        self.n_estimators = self.counts.n_estimators
        self.independent_trees = KINDS[problem.task.kind].is_average
        self.weights_are_draws = bool(problem.draws_by_weight and problem.forest.bootstrap)
        self._matrix = Cache()
        self._kept = Cache()

    def like(self, problem: Problem) -> NativeBackend:
        other = NativeBackend(problem, self.single_precision)
        if problem.X is self.problem.X:
            other._matrix = self._matrix
        return other

    def nuisance(self, design: ForestDesign, X: Floats | None = None) -> NativeBackend:
        return self.like(Problem(self.problem.X if X is None else X, design))

    def working_bytes(self, n_threads: int) -> int:
        n_rows, n_features = self.problem.X.shape
        n_distinct = min(n_rows, self.counts.n_samples)
        scratch = 24 * n_rows + (128 + 40 * max(1, self.problem.task.n_classes)) * n_distinct
        return (8 + 12) * n_rows * n_features + n_threads * (scratch + 2**21)

    def matrix(self, run: Run) -> _kernels.RankedMatrix:
        with self._matrix.lock:
            if self._matrix.value is None:
                X = self._rounded(self.problem.X)
                self._matrix.value = _kernels.RankedMatrix(X, _kernels.Run(run.n_threads))
        return self._matrix.value

    def columns(self, queries: Floats) -> Floats:
        """Queries as the engine takes them: shape (p, m)."""
        return np.ascontiguousarray(self._rounded(queries).T)

    def _rounded(self, X: Floats) -> Floats:
        if not self.single_precision:
            return np.require(X, np.float64, "A")
        largest = np.finfo(np.float32).max
        return np.clip(X, -largest, largest).astype(np.float32).astype(np.float64)

    def procedure(self, y: Floats) -> _kernels.Procedure:
        """The engine's settings. They depend on `y` only through class weights."""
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
        return procedure

    def _apply_weights(self, procedure: _kernels.Procedure, weights: Floats) -> None:
        problem = self.problem
        pool = np.flatnonzero(weights)
        if len(pool) == 0:
            raise ValueError(
                "The weights leave no row to grow a tree on. Make more of them positive."
            )
        procedure.pool = pool.astype(np.uint32)
        if self.weights_are_draws:
            procedure.draw_weights = np.cumsum(weights[pool])
            counts = count_design(problem.forest, problem.X.shape, problem.task, weights.sum())
            procedure.n_samples = counts.n_samples
        else:
            procedure.row_weights = weights
            procedure.n_samples = max(1, procedure.n_samples * len(pool) // len(weights))

    def forests(self, outcomes: Floats, keys: Keys, n_trees: int, run: Run) -> _kernels.Forests:
        """A forest on outcomes[i] for each key in keys[i]. With class weights, one outcome only."""
        engine = _kernels.Engine(self.matrix(run), self.procedure(outcomes[0]))
        stacked = np.ascontiguousarray(outcomes).reshape(len(outcomes), -1, outcomes.shape[-1])
        return _kernels.Forests(engine, stacked, np.ascontiguousarray(keys), n_trees)

    def groups(
        self, outcomes: Floats, keys: Keys, n_trees: int, run: Run
    ) -> Iterator[tuple[_kernels.Forests, int]]:
        """The forests in as few groups as share a procedure, each with its number of trees."""
        step = len(outcomes) if self.problem.class_weight is None else 1
        for start in range(0, len(outcomes), step):
            part = slice(start, start + step)
            yield self.forests(outcomes[part], keys[part], n_trees, run), keys[part].size * n_trees

    def answer(
        self, forests: _kernels.Forests, n_trees: int, queries: Floats, run: Run, rows: Any = None
    ) -> Predictions:
        """Predictions of shape (forests, m, width); out of bag if the queries' `rows` are given."""
        task = self.problem.task
        with kernel_run(run, n_trees) as native_run:
            return KINDS[task.kind].predict(
                forests, task, (self.columns(queries), rows, native_run)
            )

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> NativeForest:
        forest = NativeForest(self, y, key, n_trees)
        forest.trees(run)
        return forest

    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        groups = self.groups(outcomes, keys, n_trees, run)
        return _joined([self.answer(*group, queries, run) for group in groups], keys.shape)

    def check_can_keep_pairs(self) -> None:
        return

    def keep_pairs(self, plan: PairPlan, run: Run) -> None:
        if self._keeps(plan):
            return
        replicates = range(plan.n_replicates)
        n_trees = 2 * plan.n_replicates * plan.n_trees
        room = run.reserve(8 * plan.n_replicates * len(self.problem.X), "keep_forests=True").memory
        outcomes = plan.law.draw(plan.outcome_key, replicates, run)
        groups = list(self.groups(outcomes, plan.forest_keys(replicates), plan.n_trees, run))
        with run.phase("Storing replicates", n_trees) as run:
            for forests, size in groups:
                with kernel_run(run, size) as native_run:
                    if not forests.store(room * size // n_trees, native_run):
                        raise MemoryError(self._explain_size(outcomes[:1], n_trees, room, run))
        self._kept.value = plan, groups

    def _explain_size(self, outcome: Floats, n_trees: int, room: int, run: Run) -> str:
        one_tree = self.forests(outcome, np.zeros((1, 1), np.uint64), 1, run)
        one_tree.store(2**62, _kernels.Run(1))
        return (
            f"keep_forests=True needs about {describe_bytes(one_tree.n_bytes * n_trees)} for "
            f"{n_trees:,} trees, but memory_limit leaves {describe_bytes(room)}. Raise "
            "memory_limit or rtol, or use keep_forests=False."
        )

    def _keeps(self, plan: PairPlan) -> bool:
        return self._kept.value is not None and self._kept.value[0] is plan

    def extra_bytes_per_query(self, plan: PairPlan) -> int:
        # Kept forests all answer at once, and quantiles need all of a forest's leaves at once.
        n_forests = 2 * plan.n_replicates if self._keeps(plan) else 0
        n_pooled = max(self.n_estimators, plan.n_trees) * (self.problem.task.kind == "quantiles")
        return 56 * n_forests * self.problem.task.width + 4 * n_pooled

    def replicates_per_call(self, plan: PairPlan, n_queries: int, run: Run) -> int:
        if self._keeps(plan):
            return plan.n_replicates
        return super().replicates_per_call(plan, n_queries, run)

    def predict_pairs(
        self, plan: PairPlan, replicates: range, queries: Floats, run: Run
    ) -> Predictions:
        if not self._keeps(plan) or len(replicates) < plan.n_replicates:
            return super().predict_pairs(plan, replicates, queries, run)
        answers = [
            self.answer(forests, size, queries, run) for forests, size in self._kept.value[1]
        ]
        return _joined(answers, (plan.n_replicates, 2))


def _joined(parts: list[Predictions], shape: tuple[int, ...], axis: int = 0) -> Predictions:
    """Concatenate predictions of shape (forests, m, width), and give the forests `shape`."""

    def join(arrays: list[Any]) -> Floats:
        whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
        return whole.reshape(shape + whole.shape[1:])

    return Predictions(join([p.mean for p in parts]), join([p.tree_variance for p in parts]))


@dataclass(frozen=True, eq=False)
class NativeForest(Forest):
    """A forest is its outcome and its key. The trees are a cache, kept if there is room."""

    backend: NativeBackend
    y: Floats
    key: int
    n_trees: int
    cache: Cache = field(default_factory=Cache)

    def trees(self, run: Run) -> _kernels.Forests:
        if self.cache.value is None:
            keys = np.array([[self.key]], dtype=np.uint64)
            forests = self.backend.forests(self.y[None], keys, self.n_trees, run)
            with kernel_run(run, self.n_trees) as native_run:
                forests.store(run.cache, native_run)
            self.cache.value = forests
        return self.cache.value

    def predict(self, queries: Floats, run: Run) -> Predictions:
        return _joined([self._answer(queries, run)], ())

    def out_of_bag(self, run: Run) -> Predictions:
        X = self.backend.problem.X
        rows = np.arange(len(X), dtype=np.int32)
        # An unstored forest is grown again for each chunk, so chunks are as large as memory allows.
        per_row = 16 * X.shape[1] + 48 * self.backend.problem.task.width + 96 * run.n_threads
        step = max(1, run.memory // (2 * per_row))
        chunks = (slice(start, start + step) for start in range(0, len(X), step))
        return _joined([self._answer(X[chunk], run, rows[chunk]) for chunk in chunks], (), axis=1)

    def _answer(self, queries: Floats, run: Run, rows: Any = None) -> Predictions:
        trees = self.trees(run)
        # Only growing counts as progress.
        run = dataclasses.replace(run, bar=None) if trees.n_bytes else run
        return self.backend.answer(trees, self.n_trees, queries, run, rows)
