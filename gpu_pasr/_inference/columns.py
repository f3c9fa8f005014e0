"""Which columns of a prediction a result is about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Columns:
    """`labels` names the last axis, and is None if results have no such axis."""

    labels: np.ndarray | None

    def shape(self, values: Floats) -> Floats:
        """Values of shape (..., width) as the user gets them."""
        return values[..., 0] if self.labels is None else values


def long_frame(result: Any, names: tuple[str, ...], index: pd.Index) -> pd.DataFrame:
    """A column for each field of `result` in `names`, and a row for each of `index` and label."""
    n_labels = 1 if result.labels is None else len(result.labels)
    table = {} if result.labels is None else {"label": np.tile(result.labels, len(index))}
    for name in names:
        if (values := getattr(result, name)) is not None:
            by_row = np.reshape(values, (len(index), -1))
            table[name] = np.broadcast_to(by_row, (len(index), n_labels)).ravel()
    return pd.DataFrame(table, index=index.repeat(n_labels))
