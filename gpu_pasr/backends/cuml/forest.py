"""cuML's trees once they are grown: evaluated by nvForest, and reduced on the device."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, to_host
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.task import Task
from gpu_pasr._gpu.detect import calling_rapids, require_gpu
from gpu_pasr._gpu.kernels import to_device, tree_moments
from gpu_pasr._gpu.memory import explaining_memory, free_bytes
from gpu_pasr.backends.base import Forest, Predictions

# Bounds on the bytes of per-tree values that exist at once.
_LEAST_TREE_BYTES, _MOST_TREE_BYTES = 2**22, 2**28


def upload_queries(queries: Floats) -> Any:
    require_gpu()
    # nvForest would send them down one side without a word.
    if np.isnan(queries).any():
        raise ValueError(
            "X has missing values, which cuML's forests cannot take. Fill them in, or fit with "
            "backend='native'."
        )
    with explaining_memory("the rows to predict"):
        return to_device(queries)


def forest_moments(inference: Any, codes: tuple[int, ...], task: Task, queries: Any) -> Any:
    """The trees' mean and variance at `queries`, on the device: shape (2, m, width).

    `inference` is an nvForest model. `codes` are the classes that its columns stand for, since cuML
    knows only those that it saw; regression has the one code 0. An outcome with a single class has
    no model.
    """
    import cupy

    moments = cupy.zeros((2, len(queries), task.width), dtype=cupy.float64)
    first_code = 1 if task.n_classes == 2 else 0
    columns = [(own, code - first_code) for own, code in enumerate(codes) if code >= first_code]
    if inference is None:
        for _, column in columns:
            moments[0, :, column] = 1.0
        return moments
    room = min(max(free_bytes() // 8, _LEAST_TREE_BYTES), _MOST_TREE_BYTES)
    step = max(1, room // (8 * inference.num_trees * len(codes)))
    for start in range(0, len(queries), step):
        rows = to_device(queries[start : start + step])
        with calling_rapids():
            values = inference.predict_per_tree(rows)
        by_class = values.reshape(len(rows), inference.num_trees, len(codes)).transpose(0, 2, 1)
        found = tree_moments(by_class)
        for own, column in columns:
            moments[:, start : start + step, column] = found[:, :, own]
    return moments


@saved
@dataclass(frozen=True, eq=False)
class CumlForest(Forest):
    """A forest as Treelite's bytes, loaded on the device when it is first needed.

    An adopted forest is the user's own, so its leaves are in the outcome's original units.
    """

    trees: bytes | None
    codes: tuple[int, ...]
    task: Task
    is_adopted: bool = False
    cache: Cache = field(default_factory=Cache)

    @classmethod
    def of(
        cls, model: Any, codes: tuple[int, ...], task: Task, is_adopted: bool = False
    ) -> CumlForest:
        """Keep the trees of a fitted cuML `model`, which is None for a single class."""
        trees = None if model is None else model.as_treelite().serialize_bytes()
        return cls(trees, codes, task, is_adopted)

    def _inference(self) -> Any:
        import nvforest
        import treelite

        if self.cache.value is None and self.trees is not None:
            with calling_rapids():
                trees = treelite.Model.deserialize_bytes(self.trees)
                self.cache.value = nvforest.load_from_treelite_model(trees, device="gpu")
        return self.cache.value

    def predict(self, queries: Floats, run: Run) -> Predictions:
        rows = upload_queries(queries)
        with explaining_memory("a forest's predictions"):
            inference, task = self._inference(), self.task
            mean, variance = to_host(forest_moments(inference, self.codes, task, rows))
            if not self.is_adopted:
                return Predictions(mean, variance)
            with calling_rapids():
                own = inference.predict_proba(rows) if task.n_classes else inference.predict(rows)
        return Predictions(task.to_working_units(mean), variance / task.scale**2, to_host(own))
