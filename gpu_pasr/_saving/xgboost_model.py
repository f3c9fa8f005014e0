"""A look inside XGBoost's UBJSON bytes. XGBoost itself follows their indices without checking."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

_NUMBERS = {b"i": "i1", b"U": "u1", b"I": "i2", b"l": "i4", b"L": "i8", b"d": "f4", b"D": "f8"}
_CONSTANTS = {b"T": True, b"F": False, b"Z": None}
_BY_NODE = (
    "left_children", "right_children", "parents", "split_indices", "split_conditions",
    "split_type", "default_left", "base_weights", "loss_changes", "sum_hessian",
)  # fmt: skip


def is_sound_model(model: bytes, n_features: int | None) -> bool:
    """Whether `model` is one round of trees with one output, on `n_features` if that is known."""
    stream = io.BytesIO(model)
    learner = _read(stream, stream.read(1))["learner"]
    settings, forest = learner["learner_model_param"], learner["gradient_booster"]["model"]
    trees, width = forest["trees"], int(settings["num_feature"])
    return (
        not stream.read(1)
        and n_features in (None, width)
        and (int(settings["num_class"]), int(settings["num_target"])) == (0, 1)
        and np.isfinite(float(settings["base_score"].strip("[]")))
        and int(forest["gbtree_model_param"]["num_trees"]) == len(trees) > 0
        and list(forest["iteration_indptr"]) == [0, len(trees)]
        and list(forest["tree_info"]) == [0] * len(trees)
        and all(tree["id"] == at and _is_tree(tree, width) for at, tree in enumerate(trees))
    )


def _is_tree(tree: dict[str, Any], n_features: int) -> bool:
    n_nodes = int(tree["tree_param"]["num_nodes"])
    if n_nodes < 1 or any(len(tree[name]) != n_nodes for name in _BY_NODE):
        return False
    left, right, parents, features, values, kinds = (tree[name] for name in _BY_NODE[:6])
    splits = np.flatnonzero(left != -1)
    children = np.r_[left[splits], right[splits]]
    # No node but the root lacks a parent and none has two, so every walk ends.
    return bool(
        int(tree["tree_param"]["size_leaf_vector"]) <= 1
        and not (kinds.any() or len(tree["categories_nodes"]))
        and np.all((children > 0) & (children < n_nodes))
        and np.array_equal(parents[children], np.r_[splits, splits])
        and np.all((parents[1:] >= 0) & (parents[1:] < n_nodes))
        and np.all(right == np.where(left == -1, -1, left + 1))
        and np.all((features[splits] >= 0) & (features[splits] < n_features))
        and np.all(np.where(left == -1, np.isfinite(values), ~np.isnan(values)))
    )


def _read(stream: io.BytesIO, marker: bytes) -> Any:
    """The value that starts with `marker`. Only the forms that XGBoost writes are known."""
    if marker in _NUMBERS:
        return _read_numbers(stream, marker, 1).item()
    if marker == b"S":
        return _take(stream, _read(stream, stream.read(1))).decode()
    if marker == b"{":
        members = {}
        while (marker := stream.read(1)) != b"}":
            name = _take(stream, _read(stream, marker)).decode()
            if name in members:
                raise ValueError("XGBoost's trees repeat a name")
            members[name] = _read(stream, stream.read(1))
        return members
    if marker != b"[":
        return _CONSTANTS[marker]
    if stream.read(1) == b"$":
        kind, _, marker = (stream.read(1) for _ in range(3))
        return _read_numbers(stream, kind, _read(stream, marker))
    return [_read(stream, stream.read(1)) for _ in range(_read(stream, stream.read(1)))]


def _read_numbers(stream: io.BytesIO, marker: bytes, count: int) -> np.ndarray:
    dtype = np.dtype(f">{_NUMBERS[marker]}")
    return np.frombuffer(_take(stream, count * dtype.itemsize), dtype)


def _take(stream: io.BytesIO, n_bytes: int) -> bytes:
    if not isinstance(n_bytes, int) or len(taken := stream.read(n_bytes)) != n_bytes:
        raise ValueError("XGBoost's trees are cut short")
    return taken
