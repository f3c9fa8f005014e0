"""nvForest's inference on the stand-in's trees, with the real one's shapes and warning."""

import warnings

import numpy as np

from tests.gpu.stand_ins import cupy


def check_stream():
    assert not cupy._device.has_queued_work, "CuPy's stream may not have finished."


class GPUForestInferenceRegressor:
    def __init__(self, trees):
        self._trees = trees

    @property
    def num_trees(self):
        return len(self._trees)

    def _values(self, X):
        check_stream()
        binned = bin_rows(cupy._on_device(X), self._trees[0][0])
        return np.stack([leaves[tree.apply(binned)] for _, tree, leaves in self._trees], axis=1)

    def predict_per_tree(self, X):
        values = self._values(X)
        return cupy._allocate(values[:, :, 0] if values.shape[2] == 1 else values)

    def predict(self, X):
        return cupy._allocate(self._values(X).mean(axis=1))


class GPUForestInferenceClassifier(GPUForestInferenceRegressor):
    def predict_proba(self, X):
        return super().predict(X)

    def predict(self, X):
        return cupy._allocate(self._values(X).mean(axis=1).argmax(axis=1))


def bin_rows(X, edges):
    """The test at a node is x <= edge."""
    if X.shape[1] != len(edges):
        raise ValueError(f"Expected {len(edges)} features in the input")
    bins = [np.searchsorted(*pair) for pair in zip(edges, X.T, strict=True)]
    return np.column_stack(bins).astype(np.float32)


def load_from_treelite_model(tl_model, *, device="auto"):
    assert device == "gpu"
    warnings.warn(
        "[12:00:00] serializer.cc:202: The model you are loading originated from a newer Treelite "
        "version; some functionalities may be unavailable.\nCurrently running Treelite 4.7.0",
        stacklevel=2,
    )
    kind = GPUForestInferenceClassifier if tl_model._is_classifier else GPUForestInferenceRegressor
    return kind(tl_model._trees)
