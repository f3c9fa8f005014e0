"""nvForest's inference on the stand-in's trees, with the real one's shapes, warning and trap.

On the GPU, a row whose outputs outgrow shared memory gets wrong values and no error.
"""

import warnings

import numpy as np

from tests.gpu.stand_ins import cupy

_SHARED_BYTES = 2**16  # on a T4


def check_stream():
    assert not cupy._device.has_queued_work, "CuPy's stream may not have finished."


class CPUForestInferenceRegressor:
    def __init__(self, trees):
        self._trees = trees

    @property
    def num_trees(self):
        return len(self._trees)

    def _take(self, X):
        return np.asarray(X)

    def _give(self, values):
        return values

    def _values(self, X):
        binned = bin_rows(self._take(X), self._trees[0][0])
        return np.stack([leaves[tree.apply(binned)] for _, tree, leaves in self._trees], axis=1)

    def predict_per_tree(self, X):
        values = self._values(X)
        return self._give(values[:, :, 0] if values.shape[2] == 1 else values)

    def predict(self, X):
        return self._give(self._values(X).mean(axis=1))


class CPUForestInferenceClassifier(CPUForestInferenceRegressor):
    def predict_proba(self, X):
        return self._give(self._values(X).mean(axis=1))

    def predict(self, X):
        return self._give(self._values(X).mean(axis=1).argmax(axis=1))


class GPUForestInferenceRegressor(CPUForestInferenceRegressor):
    def _take(self, X):
        check_stream()
        return cupy._on_device(X)

    def _give(self, values):
        if values[0].nbytes > _SHARED_BYTES:
            values = values + np.random.default_rng(0).random(values.shape)
        return cupy._allocate(values)


class GPUForestInferenceClassifier(GPUForestInferenceRegressor, CPUForestInferenceClassifier):
    pass


def bin_rows(X, edges):
    """The test at a node is x <= edge. The last bin also takes whatever is above its edge."""
    if X.shape[1] != len(edges):
        raise ValueError(f"Expected {len(edges)} features in the input")
    bins = [np.searchsorted(own[:-1], column) for own, column in zip(edges, X.T, strict=True)]
    return np.column_stack(bins).astype(np.float32)


def load_from_treelite_model(tl_model, *, device="auto"):
    kinds = {
        "cpu": (CPUForestInferenceRegressor, CPUForestInferenceClassifier),
        "gpu": (GPUForestInferenceRegressor, GPUForestInferenceClassifier),
    }[device]
    warnings.warn(
        "[12:00:00] serializer.cc:202: The model you are loading originated from a newer Treelite "
        "version; some functionalities may be unavailable.\nCurrently running Treelite 4.7.0",
        stacklevel=2,
    )
    return kinds[tl_model._is_classifier](tl_model._trees)
