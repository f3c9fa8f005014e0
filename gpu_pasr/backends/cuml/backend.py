"""cuML's forests on a GPU, with outcomes drawn and predictions reduced there too."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, Keys, to_host
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run, describe_bytes
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._gpu.detect import calling_rapids, require_gpu
from gpu_pasr._gpu.kernels import DeviceLaw, pair_moments, to_device
from gpu_pasr._gpu.memory import explaining_memory, free_bytes, in_batches
from gpu_pasr.backends.base import (
    BLOCK,
    PairPlan,
    Predictions,
    Problem,
    Traits,
    UnsupportedForestError,
)
from gpu_pasr.backends.cuml.bins import SAMPLED_ROWS_PER_BIN, warn_of_hidden_columns
from gpu_pasr.backends.cuml.forest import CumlForest, forest_moments, upload_queries
from gpu_pasr.backends.cuml.remote import where_a_gpu_is
from gpu_pasr.backends.cuml.settings import cuml_settings, nearest_design, peak_host_bytes
from gpu_pasr.backends.cuml.sizes import host_bytes, workspace_within
from gpu_pasr.backends.library import LibraryBackend

# Fits take nearly all the time, so larger batches would only make checkpoints rarer.
_MOST_REPLICATES = 4 * BLOCK
# The rest of the free memory is left for cuML's own workspace.
_BATCH_SHARE = 1 / 4
# The rest is for the driver, the streams, and the finished trees.
_WORKSPACE_SHARE = 1 / 2


@saved
class CumlBackend(LibraryBackend):
    """Grows a `ForestDesign` under cuML's rules, or a user's cuML forest, in float64.

    A design gets `design_bins` bins. Stored models that do not name a number were grown with 128.
    """

    def __init__(self, problem: Problem, design_bins: int = 128) -> None:
        self.problem, self.design_bins = problem, design_bins
        self.settings = cuml_settings(problem, design_bins)
        if _has_missing_values(problem.X):
            raise UnsupportedForestError(
                "cuML cannot grow trees on missing values. Fill them in, or use a ForestDesign "
                "with backend='native'."
            )
        shares_bins = len(problem.X) > SAMPLED_ROWS_PER_BIN * self.settings["n_bins"]
        self.traits = Traits(
            family="cuml",
            n_estimators=self.settings["n_estimators"],
            shared_bytes=3 * problem.X.nbytes,
            independent_trees=not shares_bins,
            shares_noise=shares_bins,
            # A fit's cost is in its trees. Beyond them it checks X, taken as one tree's work, and
            # leaves about half of its other streams idle in the last round.
            fit_overhead=1 + (self.settings["n_streams"] - 1) / 2,
            most_replicates=_MOST_REPLICATES,
        )
        self._X, self._weights, self._law = Cache(), Cache(), Cache()
        self._has_checked_bins = False

    @staticmethod
    def adopt(fitted: Any, problem: Problem) -> CumlForest:
        for name in ("min_samples_leaf", "min_samples_split"):
            if isinstance(getattr(fitted, name), np.integer):
                raise UnsupportedForestError(
                    f"This forest's {name} is a NumPy integer, which cuML took for a fraction of "
                    f"the rows. Fit it again with {name}=int(...)."
                )
        task = problem.task
        forest = CumlForest.of(fitted, tuple(range(task.n_classes or 1)), task, is_adopted=True)
        theirs = fitted.n_features_in_, fitted.n_classes_ if task.n_classes else 0
        if theirs != (problem.X.shape[1], task.n_classes):
            raise ValueError(
                f"The forest was fitted on {theirs[0]} features and {theirs[1]} classes, but the "
                f"data have {problem.X.shape[1]} and {task.n_classes}. Pass its training data."
            )
        return forest

    def like(self, problem: Problem) -> CumlBackend:
        other = CumlBackend(problem, self.design_bins)
        other._has_checked_bins = True  # the user hears once, and of their own forest
        if problem.X is self.problem.X:
            other._X = self._X
        return other

    def helper(self, problem: Problem) -> CumlBackend:
        design = nearest_design(problem.forest, len(problem.X))
        return self.like(dataclasses.replace(problem, forest=design))

    def _device_X(self) -> Any:
        require_gpu()
        if self._X.value is None:
            with explaining_memory("X"):
                # cuML's histograms read one column at a time.
                self._X.value = to_device(self.problem.X, order="F")
        return self._X.value

    def _grow(self, y: Any, key: int, n_trees: int) -> tuple[Any, tuple[int, ...]]:
        """A fitted cuML model, or None if `y` has one class, and the codes of its columns."""
        import cupy
        from cuml import ensemble

        X, kind, codes = self._device_X(), ensemble.RandomForestRegressor, [0]
        if self.problem.task.n_classes:
            y, kind = y.astype(cupy.int32), ensemble.RandomForestClassifier
            codes = cupy.unique(y).get().tolist()
            if len(codes) == 1:
                return None, tuple(codes)
        if self._weights.value is None and self.problem.sample_weight is not None:
            self._weights.value = to_device(self.problem.sample_weight)
        weights = self._weights.value
        if self.problem.outcome_weights is not None:
            weights = to_device(self.problem.sample_weight_at(y))
        # Given no seed, cuML uses 0, and the two forests of a pair would be the same.
        settings = self.settings | {"n_estimators": n_trees, "random_state": key % 2**32}
        with calling_rapids():
            room = int(_WORKSPACE_SHARE * free_bytes())
            model = kind(**settings | workspace_within(room, settings, self.problem))
            return model.fit(X, y, sample_weight=weights), tuple(codes)

    def _check_host_memory(self, y: Any, n_trees: int, run: Run) -> None:
        """Raise now if a forest would outgrow the host, where that can end the process."""
        if peak_host_bytes(self.settings, self.problem, n_trees) <= run.memory:
            return
        # That bound can be far too high, so one tree is grown and counted.
        model, _ = self._grow(y, 0, 1)
        if model is None:
            return
        n_nodes = int(model.as_treelite().get_tree_accessor(0).get_field("num_nodes")[0])
        n_bytes = host_bytes(n_trees * (n_nodes + 1) / 2, self.problem.task.n_classes)
        if n_bytes > run.memory:
            raise MemoryError(
                f"cuML needs about {describe_bytes(n_bytes, round_up=True)} of host memory for a "
                f"forest of {n_trees:,} trees, but memory_limit leaves "
                f"{describe_bytes(run.memory)}. Raise min_samples_leaf or memory_limit, use fewer "
                "trees or a lower max_samples, or use backend='native'."
            )

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> CumlForest:
        if not self._has_checked_bins:
            self._has_checked_bins = True
            warn_of_hidden_columns(self.problem.X, self.settings["n_bins"])
        return self._fit(y, key, n_trees, run)

    @where_a_gpu_is
    def _fit(self, y: Floats, key: int, n_trees: int, run: Run) -> CumlForest:
        require_gpu()
        with explaining_memory("one forest"):
            outcome = to_device(y)
            self._check_host_memory(outcome, n_trees, run)
            forest = CumlForest.of(*self._grow(outcome, key, n_trees), self.problem.task)
        run.advance(n_trees)
        return forest

    def _grow_and_drop(self, y: Any, key: int, n_trees: int, queries: Any) -> Any:
        forest = CumlForest.of(*self._grow(y, key, n_trees), self.problem.task)
        return forest_moments(forest.inference, forest.codes, forest.task, queries)

    def _grow_each(self, outcomes: Any, keys: Keys, n_trees: int, queries: Any, run: Run) -> Any:
        """Means and between-tree variances on the device: shape (2, *keys.shape, m, width).

        Each key gets a fit of its own. Two halves of one fit would share their random bin edges,
        and that would count toward the floor.
        """
        import cupy

        self._check_host_memory(outcomes[0], n_trees, run)
        shape = (2, *keys.shape, len(queries), self.problem.task.width)
        found = cupy.empty(shape, dtype=cupy.float64)
        for n_done, (row, side) in enumerate(np.ndindex(keys.shape)):
            try:
                key = int(keys[row, side])
                found[:, row, side] = self._grow_and_drop(outcomes[row], key, n_trees, queries)
            except Exception:
                run.advance(-n_done * n_trees)  # a retry grows them again
                raise
            run.advance(n_trees)
        return found

    @where_a_gpu_is
    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        rows = upload_queries(queries)
        with explaining_memory("one forest"):
            found = self._grow_each(to_device(outcomes), keys, n_trees, rows, run)
        return Predictions(*to_host(found))

    @where_a_gpu_is
    def reduce_pairs(
        self, plan: PairPlan, replicates: range, queries: Floats, run: Run
    ) -> list[PairMoments]:
        rows = upload_queries(queries)
        pooled_trees = plan.n_trees if self.traits.independent_trees else 0

        def work(batch: range) -> PairMoments:
            if (law := self._law.value) is None or law.law is not plan.law:
                law = self._law.value = DeviceLaw(plan.law)
            outcomes = law.draw(plan.outcome_key, batch, run)
            found = self._grow_each(outcomes, plan.forest_keys(batch), plan.n_trees, rows, run)
            return pair_moments(found[0], found[1], plan.signs(batch), pooled_trees)

        per_replicate = 8 * (len(self.problem.X) + 4 * len(queries) * self.problem.task.width)
        size = min(max(1, int(_BATCH_SHARE * free_bytes()) // per_replicate), _MOST_REPLICATES)
        return in_batches(work, replicates, size)


def _has_missing_values(X: Any) -> bool:
    if isinstance(X, np.ndarray):
        return bool(np.isnan(X).any())
    import cupy

    return bool(cupy.isnan(X).any())
