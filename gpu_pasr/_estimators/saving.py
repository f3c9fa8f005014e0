"""The estimators' methods for saving, pickling and cloning."""

from __future__ import annotations

import copy
import os
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpu_pasr._saving.model_file import write_model


class SavingMixin(BaseEstimator):
    """A Dask client is a live connection: it is shared by clones, and never stored."""

    client: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that `gpu_pasr.load` opens without running any code.

        The file holds the training data. It is written whole or not at all.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        TypeError
            If the model holds another library's estimator that cannot be stored safely.
        """
        check_is_fitted(self)
        write_model(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}

    def __sklearn_clone__(self) -> Self:
        cloned = BaseEstimator.__sklearn_clone__(copy.copy(self))
        cloned.client = self.client
        return cloned
