"""The estimators' diagnostic methods."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._diagnostics import sources, weights
from gpu_pasr._diagnostics.results import Diagnostics
from gpu_pasr._joint.columns import FittedEstimator
from gpu_pasr._tables import row_index
from gpu_pasr.backends.native import NativeBackend


class DiagnosticsMixin(FittedEstimator):
    """Forest weights, and the sources of the floor."""

    def _native_backend(self, method: str) -> NativeBackend:
        backend = self._fitted.backend
        if not isinstance(backend, NativeBackend):
            raise ValueError(
                f"{method} looks inside the trees, which needs the native backend, but this model "
                f"uses {backend.name!r}. Fit a ForestDesign with backend='native'."
            )
        return backend

    def forest_weights(self, X: Any) -> sparse.csr_array:
        """Return the weight that the deployed forest gives each training row, at each row of X.

        Native backend only. For a scikit-learn forest, these are the weights of its own trees.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        scipy.sparse.csr_array of shape (m, n)
            Each row sums to 1. Its product with y, or with a class's indicator, is the prediction.
        """
        queries, run = self._prepare(X)
        backend = self._native_backend("forest_weights")
        return weights.forest_weights(backend, self._fitted.deployed, queries, run)

    def diagnose(self, X: Any) -> Diagnostics:
        """Split the forest's variance by source, and measure its resolution, at each row of X.

        Native backend only. It grows three times as many trees as `predict_uncertainty`.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        Diagnostics
        """
        queries, run = self._prepare(X)
        backend, fitted = self._native_backend("diagnose"), self._fitted
        neighbors = weights.effective_neighbors(backend, fitted.deployed, queries, run)
        floor, floor_error, between_trees = np.empty((3, len(queries), fitted.task.width))
        for chunk, moments in self._job(run).moments(queries, run):
            floor[chunk] = np.maximum(moments.floor, 0)
            floor_error[chunk] = moments.floor_standard_error
            between_trees[chunk] = moments.forest_noise * fitted.plan.n_trees
        reuse = sources.reuse(backend, fitted.plan, queries, run)
        # The floor is outcome noise, and so lies wholly within a resample.
        between = np.clip(sources.between_resample(backend, fitted.plan, queries, run), 0, None)
        between = np.minimum(between, between_trees)
        variances = {
            "covariance_floor": floor,
            "floor_standard_error": floor_error,
            "reuse": reuse,
            "alignment": floor - reuse,
            "single_tree_variance": floor + between_trees,
            "within_resample": floor + (between_trees - between),
            "between_resample": between,
        }
        columns, scale = self._columns, fitted.task.scale
        return Diagnostics(
            effective_neighbors=neighbors,
            **{name: columns.shape(values) * scale**2 for name, values in variances.items()},
            labels=columns.labels,
            index=row_index(X),
        )
