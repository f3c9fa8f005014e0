"""Users' own models of the mean or the variance, cross-fitted."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import pickled
from gpu_pasr._core.task import Task

_FOLDS = 5


def check_user_model(name: str, model: Any, method: str) -> None:
    """Raise unless `model` is None or an estimator with the prediction method `method`."""
    needed = ("get_params", "fit", method)
    if model is not None and (
        isinstance(model, type) or not all(hasattr(model, m) for m in needed)
    ):
        raise TypeError(f"{name} must be a scikit-learn estimator with {method}(); got {model!r}.")


@pickled
@dataclass(frozen=True, eq=False)
class CrossFitted:
    """The average of one clone for each fold. The clones work in the user's units."""

    name: str
    clones: tuple[Any, ...]
    task: Task

    @classmethod
    def fit(
        cls,
        name: str,
        model: Any,
        X: Floats,
        y: Floats,
        task: Task,
        key: int,
        groups: Indices | None,
    ) -> tuple[CrossFitted, Floats]:
        """Return the model of `y`, (n,), and its held-out predictions, (n, width)."""
        fold_of_row = shuffled_places(key, len(X), groups) % _FOLDS
        outcome = y.astype(np.intp) if task.n_classes else task.to_original_units(y)
        template = clone(model)
        unseeded = {
            setting: key % 2**32
            for setting, value in template.get_params().items()
            if setting.endswith("random_state") and value is None
        }
        template.set_params(**unseeded)
        clones = (
            clone(template).fit(X[fold_of_row != fold], outcome[fold_of_row != fold])
            for fold in range(_FOLDS)
        )
        fitted = cls(name, tuple(clones), task)
        held_out = np.empty((len(X), task.width))
        for fold, one in enumerate(fitted.clones):
            held_out[fold_of_row == fold] = fitted._predict_with(one, X[fold_of_row == fold])
        return fitted, held_out

    def predict(self, X: Floats, run: Run) -> Floats:
        """Shape (m, width), in working units."""
        total = functools.reduce(np.add, (self._predict_with(one, X) for one in self.clones))
        return total / len(self.clones)

    def _predict_with(self, one: Any, X: Floats) -> Floats:
        if self.task.n_classes:
            values = np.zeros((len(X), self.task.n_classes))
            values[:, one.classes_] = one.predict_proba(X)
        else:
            values = self.task.to_working_units(np.reshape(one.predict(X), (len(X), 1)))
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} predicted NaN or infinity. Use a model that does not.")
        return values[:, -self.task.width :]
