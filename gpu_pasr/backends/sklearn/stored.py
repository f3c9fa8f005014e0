"""A scikit-learn ensemble's trees as plain arrays, which is how a model file holds them.

They are read from public attributes and walked here. A file therefore outlives scikit-learn's
releases, and nothing in it reaches native code that follows indices unchecked.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpu_pasr._core.arrays import Floats, Indices, as_float32, slices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.backends.base import Forest, Predictions, Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn.averaging import average_members, checked_float32
from gpu_pasr.backends.sklearn.leaves import GrownTree, weights_in_chunks

# Enough walks at once to hide NumPy's overhead, and few enough to stay in the cache.
_WALKS_AT_ONCE = 2**14


@saved
@dataclass(frozen=True, eq=False)
class StoredTrees:
    """Splits and leaves are each numbered tree by tree. A node is a split's number, or ``~leaf``.

    Attributes
    ----------
    roots : ndarray of shape (n_trees,)
    children : ndarray of shape (n_splits, 2)
        Left and right. A child that is a split has a higher number than its parent.
    features, thresholds, missing_go_right : ndarray of shape (n_splits,)
    first_leaves : ndarray of shape (n_trees + 1,)
        Where each tree's leaves start, and the last one's end.
    """

    roots: Indices
    children: Indices
    features: Indices
    thresholds: Floats
    missing_go_right: NDArray[np.bool_]
    first_leaves: Indices

    def leaves(self, trees: slice, X: NDArray[np.float32]) -> Indices:
        """The leaf that each row reaches in each of `trees`: shape (some trees, m)."""
        roots, cells, has_gaps = self.roots[trees], X.ravel(), np.isnan(X).any()
        nodes = np.repeat(roots, len(X))
        walks = np.flatnonzero(nodes >= 0)
        at, row_starts = nodes[walks], walks % len(X) * X.shape[1]
        while len(walks):
            values = cells[row_starts + self.features[at]]
            goes_right = values > self.thresholds[at]
            if has_gaps:
                goes_right |= np.isnan(values) & self.missing_go_right[at]
            at = self.children.take(2 * at + goes_right)
            if not (goes_on := at >= 0).all():
                nodes[walks] = at
                walks, at, row_starts = walks[goes_on], at[goes_on], row_starts[goes_on]
        return ~nodes.reshape(len(roots), len(X))

    def is_sound(self, n_features: int) -> bool:
        """Whether every walk stays in its tree and among the features, and ends at a leaf."""
        n_trees, n_splits, first_leaves = len(self.roots), len(self.children), self.first_leaves
        by_split = (self.features, self.thresholds, self.missing_go_right)
        if any(array.shape != (n_splits,) for array in by_split):
            return False
        is_rising = np.all(first_leaves[:-1] < first_leaves[1:])
        if not is_rising or first_leaves[0] != 0 or first_leaves[-1] != n_splits + n_trees:
            return False
        n_leaves, children = np.diff(first_leaves), self.children
        # The tree of each node. NumPy reads ~leaf as counted from the end.
        trees = np.arange(n_trees)
        tree_of = np.r_[np.repeat(trees, n_leaves - 1), np.repeat(trees, n_leaves)[::-1]]
        named = np.sort(np.r_[self.roots, children.ravel()])
        return bool(
            np.array_equal(named, np.arange(-first_leaves[-1], n_splits))
            and np.array_equal(tree_of[self.roots], trees)
            and np.all(tree_of[children] == tree_of[:n_splits, None])
            and np.all((children < 0) | (children > np.arange(n_splits)[:, None]))
            and np.all((self.features >= 0) & (self.features < n_features))
            and not np.isnan(self.thresholds).any()
        )


@saved
@dataclass(frozen=True, eq=False)
class StoredEnsemble(Forest):
    """Gives the answers of the `SklearnForest` that it was read from, bit for bit.

    Attributes
    ----------
    values : ndarray of shape (n_leaves, 1) or (n_leaves, n_classes)
        Means are in the units of y if `is_users`, and otherwise in working units.
    leaf_weights : ndarray of shape (n_leaves,)
        The total weight of each leaf's rows, as its tree recorded it.
    draws : ndarray of shape (n_trees, n) or None
        How often each tree drew each row. None if the ensemble had forgotten.
    """

    problem: Problem
    trees: StoredTrees
    values: Floats
    leaf_weights: Floats
    draws: NDArray[np.unsignedinteger] | None
    bootstrap: bool
    takes_missing_values: bool
    is_users: bool

    def predict(self, queries: Floats, run: Run) -> Predictions:
        X, n_trees = checked_float32(queries), len(self.trees.roots)
        if not self.takes_missing_values and np.isnan(X).any():
            raise ValueError("X has missing values, which this forest refuses. Impute them.")
        total = np.zeros((len(X), self.values.shape[1]))

        def answers() -> Iterator[tuple[slice, Floats, float]]:
            for trees in slices(n_trees, max(1, len(X)), _WALKS_AT_ONCE):
                for values in self.values[self.trees.leaves(trees, X)]:
                    total[:] += values
                    yield slice(None), self._in_working_units(values), 1.0

        found = average_members(answers(), len(X), self.problem.task.width)
        own = total / n_trees if self.is_users else None
        return Predictions(found.mean, found.tree_variance, own)

    def out_of_bag(self, run: Run) -> Predictions | None:
        if self.draws is None:
            return None
        X, left_out = checked_float32(self.problem.X), map(np.flatnonzero, self.draws == 0)
        answers = (
            (rows, self._in_working_units(self.values[self._leaves(tree, X[rows])]), 1.0)
            for tree, rows in enumerate(left_out)
            if len(rows)
        )
        return average_members(answers, len(X), self.problem.task.width)

    def weights(self, queries: Floats, run: Run) -> Iterator[sparse.csr_array]:
        return weights_in_chunks(self._grown_trees, self.bootstrap, self.problem, queries, run)

    def _grown_trees(self) -> Iterator[GrownTree]:
        if self.draws is None:
            raise UnsupportedForestError(
                "After a warm start, bagging does not know its first trees' rows. For weights and "
                "diagnostics, fit it in one go."
            )

        def own_leaves(tree: int, X: Floats) -> Indices:
            return self._leaves(tree, as_float32(X)) - self.trees.first_leaves[tree]

        by_tree = np.split(self.leaf_weights, self.trees.first_leaves[1:-1])
        for tree, (counts, recorded) in enumerate(zip(self.draws, by_tree, strict=True)):
            rows = np.flatnonzero(counts)
            yield GrownTree(rows, counts[rows], functools.partial(own_leaves, tree), recorded)

    def _leaves(self, tree: int, X: NDArray[np.float32]) -> Indices:
        return self.trees.leaves(slice(tree, tree + 1), X)[0]

    def _in_working_units(self, values: Floats) -> Floats:
        task = self.problem.task
        if task.n_classes:
            return values[:, -task.width :]
        return task.to_working_units(values) if self.is_users else values
