"""A forest's weights at each query, as far as a few rows from each leaf show them.

A leaf's *delegates* are a fixed number of its rows, drawn in proportion to their weights. They cost
the same however large the leaves are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run

_NONE = slice(0, 0)


class Neighbourhoods(NamedTuple):
    """With w the weights on the training rows. The first four are (m,), and the rest (width, m).

    Products of weights are taken between trees on different outcomes, and so are unbiased.

    Attributes
    ----------
    overlap
        The sum of w^2.
    shared_rows
        The mean number of rows that two trees' leaves have in common.
    inverse_size, log_size
        Means over the trees of 1 over the leaf's rows, and of about their log to base 2.
    reuse, noise
        The outcomes' variances, summed with weights w^2 and with weights w.
    tree_spread
        The variance between trees that would be left if the outcomes had no noise.
    signal_spread
        The variance of the outcomes' means under w.
    """

    overlap: Floats
    shared_rows: Floats
    inverse_size: Floats
    log_size: Floats
    reuse: Floats
    noise: Floats
    tree_spread: Floats
    signal_spread: Floats


@dataclass(frozen=True, eq=False)
class Delegates:
    """`words` has shape (trees, m, n_delegates), with each outcome's trees together."""

    words: NDArray[np.uint32]
    trees_per_outcome: int

    @property
    def rows(self) -> NDArray[np.uint32]:
        return self.words & np.uint32(2**_kernels.DELEGATE_ROW_BITS - 1)

    def describe(
        self, laws: NDArray[np.float32], run: Run, left_out: slice = _NONE
    ) -> Neighbourhoods:
        """`laws`, (n, width, 2), holds the mean and the variance of each training row's outcome.

        The trees on the outcomes `left_out` are passed over.
        """
        shared, by_column = _kernels.describe_neighbourhoods(
            self.words,
            self.trees_per_outcome,
            left_out.start,
            left_out.stop,
            laws,
            _kernels.Run(run.n_threads),
        )
        return Neighbourhoods(*shared, *by_column)
