"""What the rows of one group share, in any law: a Gaussian copula.

A law makes each outcome from a few independent uniform or normal values, its *streams*. Under a
group effect, each stream's values are correlated within a group. Every row keeps its own law.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.special import ndtr

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import take_groups
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.base import normal_draws


@saved
@dataclass(frozen=True, eq=False)
class GroupEffect:
    """Each row's group, (n,), and each stream's correlation on the normal scale.

    Draws have shape (len(replicates), n).
    """

    groups: Indices
    correlations: Floats

    def normals(self, stream: int, key: int, replicates: range, run: Run) -> Floats:
        own = normal_draws(derive(key, stream, 0), replicates, len(self.groups), run)
        return self.correlate(own, stream, key, replicates, run)

    def uniforms(self, stream: int, key: int, replicates: range, run: Run) -> Floats:
        values = self.normals(stream, key, replicates, run)
        return ndtr(values, out=values)

    def correlate(self, own: Floats, stream: int, key: int, replicates: range, run: Run) -> Floats:
        """Mix each group's value into the standard normal values `own`, in place."""
        correlation = float(self.correlations[stream])
        shared = normal_draws(derive(key, stream, 1), replicates, self.groups.max() + 1, run)
        own *= math.sqrt(1 - correlation)
        for values, by_group in zip(own, math.sqrt(correlation) * shared, strict=True):
            values += by_group[self.groups]
        return own


def take_effect(effect: GroupEffect | None, rows: Indices) -> GroupEffect | None:
    """The effect at these rows alone."""
    if effect is None:
        return None
    return GroupEffect(take_groups(effect.groups, rows), effect.correlations)
