"""Groups of dependent rows, which are held out together. None stands for independent rows."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Indices
from gpu_pasr._core.keys import shuffled


def shuffled_places(key: int, n_rows: int, groups: Indices | None) -> Indices:
    """Each row's place, (n,), in a shuffle of the groups. Modulo k, these are k folds."""
    return shuffled(key, n_rows) if groups is None else shuffled(key, groups.max() + 1)[groups]


def take_groups(groups: Indices | None, rows: Indices) -> Indices | None:
    """The groups of some rows, numbered afresh."""
    return None if groups is None else np.unique(groups[rows], return_inverse=True)[1]
