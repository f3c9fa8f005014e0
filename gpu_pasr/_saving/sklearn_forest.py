"""Copies a fitted scikit-learn ensemble into plain arrays, and checks such a copy from a file."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from sklearn import ensemble

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Backend, Forest
from gpu_pasr.backends.sklearn import kinds
from gpu_pasr.backends.sklearn.members import SklearnForest
from gpu_pasr.backends.sklearn.stored import StoredEnsemble, StoredTrees

ENSEMBLES = (
    ensemble.BaggingClassifier, ensemble.BaggingRegressor, ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor, ensemble.RandomForestClassifier, ensemble.RandomForestRegressor,
)  # fmt: skip
_ROWS_COMPARED = 32


def copy_ensemble(forest: SklearnForest) -> StoredEnsemble | None:
    """None unless the forest is a plain average of scikit-learn's own trees."""
    fitted, problem = forest.fitted, forest.problem
    members = fitted.estimators_
    are_trees = all(kinds.is_tree(member) and kinds.is_stock(member) for member in members)
    if type(fitted) not in ENSEMBLES or not are_trees:
        return None
    by_tree = [(member, member.tree_.children_left < 0) for member in members]
    stored = StoredEnsemble(
        problem=problem,
        trees=_copy_trees(fitted, problem.X.shape[1]),
        values=np.concatenate([_leaf_values(forest, *tree) for tree in by_tree]),
        leaf_weights=np.concatenate([m.tree_.weighted_n_node_samples[at] for m, at in by_tree]),
        draws=_count_draws(fitted, len(problem.X)),
        bootstrap=bool(fitted.bootstrap),
        takes_missing_values=_takes_missing_values(forest),
        is_users=forest.is_users,
    )
    # A later release may route rows by something that is not copied here.
    copied, own = (each.predict(problem.X[:_ROWS_COMPARED], Run()) for each in (stored, forest))
    return stored if np.allclose(copied.mean, own.mean) else None


def _copy_trees(fitted: Any, n_features: int) -> StoredTrees:
    parts, n_splits, n_leaves = [], 0, 0
    for index, member in enumerate(fitted.estimators_):
        nodes = member.tree_
        splits = nodes.children_left >= 0
        names: Indices = np.where(
            splits, n_splits + np.cumsum(splits) - 1, ~(n_leaves + np.cumsum(~splits) - 1)
        )
        columns = kinds.member_columns(fitted, index, np.arange(n_features)[None])[0]
        parts.append(
            StoredTrees(
                roots=names[:1].copy(),
                children=names[np.c_[nodes.children_left, nodes.children_right][splits]],
                features=columns[nodes.feature[splits]],
                thresholds=nodes.threshold[splits],
                missing_go_right=nodes.missing_go_to_left[splits] == 0,
                first_leaves=np.array([n_leaves]),
            )
        )
        n_splits, n_leaves = n_splits + splits.sum(), n_leaves + (~splits).sum()
    joined = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in dataclasses.fields(StoredTrees)
    }
    return StoredTrees(**joined | {"first_leaves": np.r_[joined["first_leaves"], n_leaves]})


def _leaf_values(forest: SklearnForest, member: Any, is_leaf: np.ndarray) -> Floats:
    values, n_classes = member.tree_.value[is_leaf, 0], forest.problem.task.n_classes
    if not n_classes:
        return values if forest.is_users else forest.units.to_working_units(values)
    # A bagged tree may have missed a class, and our own forest's outcome may lack one.
    codes = np.arange(n_classes) if forest.is_users else forest.fitted.classes_.astype(np.intp)
    shares = np.zeros((len(values), n_classes))
    shares[:, codes[member.classes_.astype(np.intp)]] = values
    return shares


def _count_draws(fitted: Any, n_rows: int) -> np.ndarray | None:
    counts = (np.bincount(drawn, minlength=n_rows) for _, drawn in kinds.draws(fitted))
    small = [count.astype(np.min_scalar_type(count.max())) for count in counts]
    return np.stack(small) if len(small) == len(fitted.estimators_) else None


def _takes_missing_values(forest: SklearnForest) -> bool:
    """This depends on the settings and on the release, so the forest is asked."""
    try:
        forest.predict(np.full((1, forest.problem.X.shape[1]), np.nan), Run())
    except ValueError:
        return False
    return True


def is_sound_ensemble(stored: StoredEnsemble) -> bool:
    """Whether the parts fit together. The trees and the arrays' axes are already checked."""
    n_classes, n_trees = stored.problem.task.n_classes, len(stored.trees.roots)
    return bool(
        stored.problem.task.kind in ("mean", "classes")
        and stored.values.shape == (stored.trees.first_leaves[-1], n_classes or 1)
        and (stored.draws is None or (len(stored.draws) == n_trees and stored.draws.any(1).all()))
    )


def is_forest_of(deployed: Forest, backend: Backend) -> bool:
    """Whether a stored ensemble has the backend's units and number of trees."""
    return not isinstance(deployed, StoredEnsemble) or (
        deployed.problem.task == backend.problem.task
        and len(deployed.trees.roots) == backend.traits.n_estimators
    )
