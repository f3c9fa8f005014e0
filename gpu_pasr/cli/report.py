"""The table that `predict` writes. Only the columns that were asked for are computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

_SUBJECTS = {"outcome": "a new outcome", "mean": "the conditional mean"}


@dataclass(frozen=True)
class Report:
    """`columns` names fields of `Uncertainty`; None is all that the model has."""

    model: Any
    columns: Sequence[str] | None
    level: float
    interval: str | None

    def __post_init__(self) -> None:
        lacking = {
            "noise_variance": is_classifier(self.model),
            "bias": self.model.method == "paper",
        }
        if absent := [name for name in self.columns or () if lacking.get(name)]:
            raise ValueError(f"This model has no {absent[0]}. Leave it out of --columns.")

    @property
    def target(self) -> dict[str, str]:
        return {} if is_classifier(self.model) else {"target": self.interval or "outcome"}

    @property
    def needs_floor(self) -> bool:
        is_conformal = self.target.get("target") == "outcome" and self.model.method != "paper"
        free = {"prediction", "lower", "upper"} if is_conformal else {"prediction"}
        return self.columns is None or not free.issuperset(self.columns)

    def compute(self, X: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return the table, and lines for the summary."""
        model, fields = self.model, self._fields(X)
        chosen = {name: fields[name] for name in self.columns or fields}
        if is_classifier(model):
            chosen = {"predicted_class": model.classes_[fields["prediction"].argmax(axis=1)]} | {
                f"{name}_{label}": values[:, column]
                for column, label in enumerate(model.classes_)
                for name, values in chosen.items()
            }
        summary = []
        if "lower" in fields:
            subject = _SUBJECTS.get(self.target.get("target", ""), "each class probability")
            width = np.median(fields["upper"] - fields["lower"])
            summary.append(
                f"Intervals: {100 * self.level:g}% for {subject}, median width {width:.4g}"
            )
        return pd.DataFrame(chosen, index=X.index), summary

    def _fields(self, X: pd.DataFrame) -> dict[str, Any]:
        model = self.model
        if self.needs_floor:
            return model.predict_uncertainty(X, self.level, **self.target)._arrays()
        fields = {"prediction": (model.predict_proba if is_classifier(model) else model.predict)(X)}
        if {"lower", "upper"}.intersection(self.columns or ()):
            fields["lower"], fields["upper"] = model.predict_interval(X, self.level).T
        return fields
