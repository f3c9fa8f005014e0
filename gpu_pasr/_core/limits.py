"""The limits that an outcome evidently keeps to, and that no bound should pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import saved

#: Where the scales of shares and percentages end.
_USUAL_TOPS = (1.0, 100.0)
_FEWEST_TIES = 5


@saved
@dataclass(frozen=True)
class Limits:
    """The least and the greatest possible value, in the user's units. Either may be infinite."""

    lowest: float = -math.inf
    highest: float = math.inf

    @classmethod
    def of(cls, y: Floats) -> Limits:
        """A limit is zero, the top of a share or a percentage, or an extreme that rows pile up at.

        None lies inside the range of `y`, so a false one costs at most 1 / (n + 1) of coverage.
        """
        least, greatest = float(y.min()), float(y.max())
        lowest, highest = -math.inf, math.inf
        if least >= 0:
            lowest, highest = 0.0, next((top for top in _USUAL_TOPS if greatest <= top), highest)
        elif greatest <= 0:
            highest = 0.0
        return cls(
            least if np.sum(y == least) >= _FEWEST_TIES else lowest,
            greatest if np.sum(y == greatest) >= _FEWEST_TIES else highest,
        )

    def of_differences(self) -> Limits:
        """The limits of one value less another."""
        return Limits(self.lowest - self.highest, self.highest - self.lowest)

    def of_sums(self, positive: Floats, negative: Floats) -> tuple[Floats, Floats]:
        """The ends of sums whose weights of each sign total `positive` and `negative` in size."""

        def times(weight: Floats, limit: float) -> Floats:
            return weight * np.where(weight > 0, limit, 0)

        return (
            times(positive, self.lowest) - times(negative, self.highest),
            times(positive, self.highest) - times(negative, self.lowest),
        )

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.lowest, self.highest)
