"""cuML's bin edges, and the columns that they hide."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from gpu_pasr._core.arrays import Floats, to_host
from gpu_pasr._core.warnings import warn

MOST_BINS = 1024
#: With more rows than this for each bin, bin edges come from a sample drawn with the forest's seed.
SAMPLED_ROWS_PER_BIN = 4
_TOLERATED_CHANCE = 0.05
_ROWS_FOR_THE_MODE = 64


def chances_of_no_split(X: Any, n_bins: int) -> Floats:
    """For each column that varies, the chance that a fit finds only one edge in it: shape (p,).

    Edges are the largest values of equal shares of the sample. They all coincide if it has nothing
    above a column's usual value, and less than a share below it.
    """
    n_rows, n_sampled = len(X), SAMPLED_ROWS_PER_BIN * n_bins
    # Only a value that fills most of a column can hide it, and that value is the median.
    usual = np.median(to_host(X[:: 1 + n_rows // _ROWS_FOR_THE_MODE]), axis=0).tolist()
    above, below = np.array(
        [[int((X[:, j] > v).sum()), int((X[:, j] < v).sum())] for j, v in enumerate(usual)]
    ).T
    if n_rows <= n_sampled:
        chances = (above == 0) & (below < int(n_rows / n_bins + 0.5))
    else:
        few_below = stats.binom.cdf(SAMPLED_ROWS_PER_BIN - 1, n_sampled, below / (n_rows - above))
        chances = (1 - above / n_rows) ** n_sampled * few_below
    return np.where(above + below > 0, chances, 0.0)


def warn_of_hidden_columns(X: Any, n_bins: int) -> None:
    chances = chances_of_no_split(X, n_bins)
    if n_hidden := np.sum(chances > _TOLERATED_CHANCE):
        remedy = f"Raise n_bins to {MOST_BINS}, or use" if n_bins < MOST_BINS else "Use"
        warn(
            f"cuML's {n_bins:,} bins will often miss the rare values in {n_hidden} of X's columns: "
            f"{chances.max():.0%} of forests cannot split column {chances.argmax()} (counting from "
            f"0) at all. {remedy} a ForestDesign with backend='native'."
        )
