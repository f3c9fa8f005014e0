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
from gpu_pasr.backends.cuml.remote import where_a_gpu_is

# Bounds on the bytes of per-tree values that exist at once.
_LEAST_TREE_BYTES, _MOST_TREE_BYTES = 2**22, 2**28
# nvForest's GPU kernel is right only while one row's outputs fit in a block's shared memory. Beyond
# that it adds into a buffer that is too small and was never zeroed. The least that any supported
# card has is 64 KiB.
_MOST_OUTPUTS_ON_GPU = 2**16 // 8


def upload_queries(queries: Floats) -> Any:
    require_gpu()
    # nvForest would send them down one side without a word.
    if np.isnan(queries).any():
        raise ValueError(
            "X has missing values, or categories that were not seen in training, and cuML's "
            "forests can take neither. Fill them in, or fit with backend='native'."
        )
    with explaining_memory("the rows to predict"):
        return to_device(queries)


@dataclass(frozen=True)
class Inference:
    """An nvForest model. It takes and gives device arrays, wherever its trees are."""

    model: Any
    is_on_gpu: bool

    @classmethod
    def load(cls, trees: Any, n_outputs: int) -> Inference:
        """From a Treelite model whose leaves have `n_outputs` values."""
        import nvforest

        is_on_gpu = _is_safe_on_gpu(trees.num_tree, n_outputs)
        with calling_rapids():
            model = nvforest.load_from_treelite_model(trees, device="gpu" if is_on_gpu else "cpu")
        return cls(model, is_on_gpu)

    @classmethod
    def left_by_fit(cls, fitted: Any, n_outputs: int) -> Inference | None:
        """The model that cuML's `fit` built, if it is still there and safe to use."""
        # The public as_nvforest() would pass every tree through the host again.
        model = getattr(fitted, "_nvforest_model", None)
        is_usable = model is not None and _is_safe_on_gpu(model.num_trees, n_outputs)
        return cls(model, True) if is_usable else None

    def call(self, method: str, rows: Any) -> Any:
        with calling_rapids():
            found = getattr(self.model, method)(rows if self.is_on_gpu else to_host(rows))
        return found if self.is_on_gpu else to_device(found)


def _is_safe_on_gpu(n_trees: int, n_outputs: int) -> bool:
    return n_trees * n_outputs <= _MOST_OUTPUTS_ON_GPU


def forest_moments(
    inference: Inference | None, codes: tuple[int, ...], task: Task, queries: Any
) -> Any:
    """The trees' mean and variance at `queries`, on the device: shape (2, m, width).

    `codes` are the classes that the model's columns stand for, since cuML knows only those that it
    saw; regression has the one code 0. An outcome with a single class has no model.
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
    n_trees = inference.model.num_trees
    step = max(1, room // (8 * n_trees * len(codes)))
    for start in range(0, len(queries), step):
        rows = to_device(queries[start : start + step])
        values = inference.call("predict_per_tree", rows)
        by_class = values.reshape(len(rows), n_trees, len(codes)).transpose(0, 2, 1)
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
        if model is None:
            return cls(None, codes, task, is_adopted)
        # as_treelite() would parse these bytes, only for them to be written again.
        trees = getattr(model, "_treelite_model_bytes", None)
        forest = cls(trees or model.as_treelite().serialize_bytes(), codes, task, is_adopted)
        forest.cache.value = Inference.left_by_fit(model, len(codes))
        return forest

    @property
    def inference(self) -> Inference | None:
        if self.cache.value is None and self.trees is not None:
            import treelite

            with calling_rapids():
                trees = treelite.Model.deserialize_bytes(self.trees)
            self.cache.value = Inference.load(trees, len(self.codes))
        return self.cache.value

    @where_a_gpu_is
    def predict(self, queries: Floats, run: Run) -> Predictions:
        rows = upload_queries(queries)
        with explaining_memory("a forest's predictions"):
            inference, task = self.inference, self.task
            mean, variance = to_host(forest_moments(inference, self.codes, task, rows))
            if inference is None or not self.is_adopted:
                return Predictions(mean, variance)
            own = inference.call("predict_proba" if task.n_classes else "predict", rows)
        return Predictions(task.to_working_units(mean), variance / task.scale**2, to_host(own))
