"""The table that `predict` writes. Only the columns that were asked for are computed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

import gpu_pasr
from gpu_pasr.cli.reading.table import as_text

_SUBJECTS = {
    "outcome": "a new outcome",
    "mean": "the conditional mean",
    "probability": "each class probability",
    "quantile": "each conditional quantile",
    "survival": "each survival probability",
    "effect": "the treatment's effect",
}

Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class Report:
    """`columns` names fields of `Uncertainty`; None is all that the model has."""

    model: Any
    columns: Sequence[str] | None
    level: float
    interval: str | None

    def __post_init__(self) -> None:
        if self.interval and not self._is_regression:
            raise ValueError(
                f"--interval is for regression; these intervals are for {_SUBJECTS[self.target]}."
            )
        lacking = {"noise_variance": not self._is_regression, "bias": self._is_paper}
        if absent := [name for name in self.columns or () if lacking.get(name)]:
            raise ValueError(f"This model has no {absent[0]}. Leave it out of --columns.")

    @property
    def _is_regression(self) -> bool:
        return isinstance(self.model, gpu_pasr.PASRRegressor)

    @property
    def _is_paper(self) -> bool:
        return getattr(self.model, "method", None) == "paper"

    @property
    def target(self) -> str:
        """What the intervals are for."""
        return (self.interval or "outcome") if self._is_regression else self.model._target

    @property
    def needs_floor(self) -> bool:
        is_conformal = self.target == "outcome" and not self._is_paper
        free = {"prediction", "outside", *("lower", "upper") * is_conformal}
        return self.columns is None or not free.issuperset(self.columns)

    def compute(self, X: pd.DataFrame) -> Fields:
        model = self.model
        if self.needs_floor:
            target = {"target": self.target} if self._is_regression else {}
            found = model.predict_uncertainty(X, self.level, **target)
            return found._arrays() | {"outside": found.outside}
        fields = {"prediction": (model.predict_proba if is_classifier(model) else model.predict)(X)}
        if {"lower", "upper"}.intersection(self.columns or ()):
            fields["lower"], fields["upper"] = model.predict_interval(X, self.level).T
        return fields | {"outside": model._call().checked_queries(X, self.target)[1]}

    def tabulate(self, fields: Fields) -> pd.DataFrame:
        """A set of columns for each class, quantile or time, named like `lower_0.9`."""
        labels, table = self.model._labels, {}
        chosen = {name: fields[name] for name in self.columns or fields}
        if is_classifier(self.model):
            table["predicted_class"] = labels[fields["prediction"].argmax(axis=1)]
        spell = str if is_classifier(self.model) else as_text
        for column, label in enumerate(() if labels is None else labels):
            table |= {
                f"{name}_{spell(label)}": x[:, column] for name, x in chosen.items() if x.ndim > 1
            }
        return pd.DataFrame(table | {name: x for name, x in chosen.items() if x.ndim == 1})

    def summarise(self, fields: Fields) -> Iterator[str]:
        if "lower" in fields:
            width = np.median(fields["upper"] - fields["lower"])
            subject = _SUBJECTS[self.target]
            yield f"Intervals: {100 * self.level:g}% for {subject}, median width {width:.4g}"
