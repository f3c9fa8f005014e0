"""What every method is given and what it provides. All values are in working units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Predictions
from gpu_pasr.laws.base import Law


@dataclass(frozen=True, eq=False)
class Parts:
    """What is known at some queries. Arrays have shape (m, width).

    Attributes
    ----------
    queries : array of shape (m, p)
    deployed : Predictions
    variance : ndarray or None
        The clipped floor plus the Monte Carlo term. None if the replicates were not needed.
    replicate_mean : ndarray or None
        The replicate forests' mean prediction.
    training_rows : ndarray of shape (m,) or None
        Set if the queries are these training rows. Everything above is then held out, and a method
        must use its own held-out values in place of its models' predictions.
    """

    queries: Floats
    deployed: Predictions
    variance: Any = None
    replicate_mean: Any = None
    training_rows: Indices | None = None


@dataclass(frozen=True, eq=False)
class Margins:
    """How far intervals reach from the prediction.

    Attributes
    ----------
    below, above : ndarray of shape (m, width, n_levels)
        Not negative.
    noise_variance, bias : ndarray of shape (m, width) or None
    """

    below: Floats
    above: Floats
    noise_variance: Floats | None = None
    bias: Floats | None = None


class Method(ABC):
    """A fitted method."""

    law: Law

    @property
    def fewest_trees(self) -> int:
        """The fewest trees that "auto" may put in a replicate forest."""
        return 1

    @property
    def truth(self) -> Floats:
        """What the forest estimates, as the law has it at the training rows: (n, width)."""
        return self.law.expectation

    @property
    def row_noise(self) -> Floats:
        """The variance of one row's evidence on `truth`, up to a factor for each column."""
        return self.law.variance

    @property
    def population_weights(self) -> Floats | None:
        """The training rows' weights, (n,), if the intervals are for the weighted population."""
        return None

    def needs_replicates(self, target: str) -> bool:
        """Whether the margins for `target` use the floor."""
        return True

    def for_fold(self, kept: Indices, others: Callable[[], Training]) -> tuple[Method, Law]:
        """The method for the training rows that are not `kept`, and the law at those that are.

        A method that does not honour `Parts.training_rows` must fit its models again on `others()`.
        """
        return self, self.law.take(kept)

    @abstractmethod
    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        """The margins at each confidence level in `levels`."""


def normal_margin(variance: Any, levels: Floats) -> Floats:
    """Half-widths of shape (*variance.shape, n_levels)."""
    return np.sqrt(variance)[..., None] * -ndtri((1 - levels) / 2)
