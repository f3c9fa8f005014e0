"""The estimators' diagnostic methods."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scipy import sparse

from gpu_pasr._inference.diagnostics.diagnose import diagnose
from gpu_pasr._inference.diagnostics.results import Diagnostics
from gpu_pasr._inference.diagnostics.weights import forest_weights
from gpu_pasr._inference.fitted import Call


class DiagnosticsMixin:
    """Forest weights, and the sources of the floor."""

    _call: Callable[..., Call]

    def forest_weights(self, X: Any) -> sparse.csr_array:
        """Return the weight that the deployed forest gives each training row, at each row of X.

        It needs the native or cuda backend. For a scikit-learn forest, these are the weights of its
        own trees.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        scipy.sparse.csr_array of shape (m, n)
            Each row sums to 1. Its product with y, or with a class's indicator, is the prediction.
        """
        return forest_weights(self._call(), X)

    def diagnose(self, X: Any) -> Diagnostics:
        """Split the forest's variance by source, and measure its resolution, at each row of X.

        It needs the native or cuda backend, and grows the replicates up to three times over.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        Diagnostics
        """
        return diagnose(self._call(), X)
