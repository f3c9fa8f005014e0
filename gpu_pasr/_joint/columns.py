"""Which columns of a prediction a result is about, and what the mixins need of an estimator.

Two classes have one result, the second's. Any other labelled prediction keeps a last axis.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpu_pasr._arrays import Floats
from gpu_pasr._estimators.fitted import Fitted
from gpu_pasr._replicates.job import Job
from gpu_pasr._run import Run


@dataclass(frozen=True, eq=False)
class Columns:
    """`labels` names the last axis, and is None if results have no such axis."""

    labels: np.ndarray | None

    def shape(self, values: Floats) -> Floats:
        """Values of shape (..., width) as the user gets them."""
        return values[..., 0] if self.labels is None else values


class FittedEstimator:
    """The declarations are `PASREstimator`'s to implement."""

    _fitted: Fitted

    if TYPE_CHECKING:

        @property
        def _labels(self) -> np.ndarray | None: ...
        def _prepare(self, X: Any) -> tuple[Any, Run]: ...
        def _job(self, run: Run) -> Job: ...

    @property
    def _columns(self) -> Columns:
        return Columns(None if self._fitted.task.n_classes == 2 else self._labels)


def long_frame(result: Any, names: tuple[str, ...], index: pd.Index) -> pd.DataFrame:
    """A column for each field of `result` in `names`, and a row for each of `index` and label."""
    n_labels = 1 if result.labels is None else len(result.labels)
    table = {} if result.labels is None else {"label": np.tile(result.labels, len(index))}
    for name in names:
        if (values := getattr(result, name)) is not None:
            by_row = np.reshape(values, (len(index), -1))
            table[name] = np.broadcast_to(by_row, (len(index), n_labels)).ravel()
    return pd.DataFrame(table, index=index.repeat(n_labels))
