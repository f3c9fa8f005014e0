"""The weights that a fitted ensemble's own trees give the training rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, Indices, as_float32, slices
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.leaf_weights import BYTES_PER_WEIGHT, room_for_weights
from gpu_pasr.backends.sklearn.kinds import member_columns


class GrownTree(NamedTuple):
    """The rows that a tree drew and how often, its walk to the leaves, and each leaf's weight."""

    rows: Indices
    counts: np.ndarray
    find_leaves: Callable[[Floats], Indices]
    recorded: Floats


def grown_trees(ensemble: Any) -> Iterator[GrownTree]:
    def find_leaves(index: int, X: Floats) -> Indices:
        return ensemble.estimators_[index].apply(as_float32(member_columns(ensemble, index, X)))

    members = zip(ensemble.estimators_, ensemble.estimators_samples_, strict=True)
    for index, (tree, drawn) in enumerate(members):
        rows, counts = np.unique(drawn, return_counts=True)
        recorded = tree.tree_.weighted_n_node_samples
        yield GrownTree(rows, counts, functools.partial(find_leaves, index), recorded)


def weights_in_chunks(
    trees: Callable[[], Iterable[GrownTree]],
    bootstrap: bool,
    problem: Problem,
    queries: Floats,
    run: Run,
) -> Iterator[sparse.csr_array]:
    """Each has shape (some queries, n)."""
    per_query = BYTES_PER_WEIGHT * len(problem.X) // 2
    for chunk in slices(len(queries), per_query, room_for_weights(run)):
        yield _weights(trees(), bootstrap, problem, queries[chunk])


def _weights(
    trees: Iterable[GrownTree], bootstrap: bool, problem: Problem, queries: Floats
) -> sparse.csr_array:
    X, n_trees = problem.X, 0
    are_draws = problem.draws_by_weight and bootstrap
    total = sparse.csr_array((len(queries), len(X)))
    for rows, counts, find_leaves, recorded in trees:
        shares = counts.astype(np.float64)
        if problem.sample_weight is not None and not are_draws:
            shares *= problem.sample_weight[rows]
        leaves = find_leaves(X[rows])
        if not np.allclose(np.bincount(leaves, shares)[leaves], recorded[leaves], atol=0):
            raise ValueError(
                "This scikit-learn forest's leaves cannot be rebuilt from the data given to fit: "
                "it has class weights, or its pipeline gave it other features in training, as "
                "TargetEncoder does. For weights and diagnostics, pass prefit=False."
            )
        members = sparse.csr_array(
            (shares / recorded[leaves], (leaves, rows)), shape=(len(recorded), len(X))
        )
        total += members[find_leaves(queries)]
        n_trees += 1
    return total / n_trees
