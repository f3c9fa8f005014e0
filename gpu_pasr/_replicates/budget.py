"""How many replicates, and how many trees in each forest.

With rho the between-tree variance over the floor, and B trees in each forest, the floor's relative
variance is about v(B) / (R - 1), where for normal predictions

    v(B) = 1 + (1 + rho / B)^2                                 from the two forests alone,
    v(B) = 2 (1 + rho / 2B)^2 + 2 (rho / 2B)^2 / (2B - 1)      from every pair of trees.

Heavier tails raise v(B). The cost is 2 R (B + overhead), so the best B
minimises v(B) (B + overhead) whatever the precision, and R then follows from `rtol`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Indices
from gpu_pasr._core.checks import MAX_COUNT, check_count, is_real
from gpu_pasr._core.run import Run
from gpu_pasr._replicates.pilot import Pilot, run_pilot
from gpu_pasr.backends.base import Backend, Traits
from gpu_pasr.laws.base import Law

DEFAULT_RTOL = 0.1
_PILOT_REPLICATES, _PILOT_TREES = 16, 16
_MOST_TREES = 2000
_FEWEST_REPLICATES = 16
# A rho above the first of these is believed only as far as the pilot can resolve it.
_CREDIBLE_RHO, _LARGEST_RHO = 100.0, 1000.0
_LARGEST_KURTOSIS = 30.0


@dataclass(frozen=True)
class Budget:
    """The user's choices; None stands for "auto"."""

    n_replicates: int | None
    n_trees: int | None
    rtol: float | None

    @classmethod
    def from_options(cls, n_replicates: Any, trees_per_forest: Any, rtol: Any) -> Budget:
        is_auto = isinstance(rtol, str) and rtol == "auto"
        if not is_auto and (not is_real(rtol) or not 0.001 <= rtol <= 1):
            raise ValueError(
                f"rtol must be 'auto' or a number from 0.001 to 1, such as 0.1; got {rtol!r}."
            )
        return cls(
            _count_or_auto("n_replicates", n_replicates, 2),
            _count_or_auto("trees_per_forest", trees_per_forest, 1),
            None if is_auto else float(rtol),
        )

    @property
    def is_open(self) -> bool:
        return self.n_replicates is None or self.n_trees is None

    def run_pilot(
        self, backend: Backend, law: Law, fewest_trees: int, key: int, run: Run
    ) -> tuple[Pilot, Indices]:
        """The pilot and its rows. A small stated budget gets a small pilot."""
        n_trees = max(_PILOT_TREES, fewest_trees)
        if self.n_replicates is not None and self.n_trees is not None:
            n_replicates = min(_PILOT_REPLICATES, max(4, self.n_replicates // 8))
            return run_pilot(backend, law, n_replicates, min(n_trees, self.n_trees), key, run)
        pilot, rows = run_pilot(backend, law, _PILOT_REPLICATES, n_trees, key, run)
        if typical_rho(pilot) > 4 * n_trees:
            # The floor was lost in the trees' noise, and the run will be long enough to look again.
            return run_pilot(backend, law, _PILOT_REPLICATES, 4 * n_trees, key, run)
        return pilot, rows

    def settle(self, pilot: Pilot | None, backend: Backend, fewest_trees: int) -> tuple[int, int]:
        """Return (n_replicates, trees_per_forest). `pilot` is needed if the budget is open."""
        if self.n_replicates is not None and self.n_trees is not None:
            return self.n_replicates, self.n_trees
        assert pilot is not None
        rho = typical_rho(pilot)
        kurtosis = _excess_kurtosis(pilot, rho) if backend.problem.task.n_classes else 0.0
        return self.cheapest(rho, backend.traits, fewest_trees, kurtosis)

    def cheapest(
        self, rho: float, traits: Traits, fewest_trees: int, kurtosis: float = 0.0
    ) -> tuple[int, int]:
        """As `settle`, for an open budget and a known `rho`."""
        trees = np.arange(self.n_trees or fewest_trees, (self.n_trees or _MOST_TREES) + 1)
        rtol = self.rtol or DEFAULT_RTOL
        # v(B) is about 8 at the best B, and the trees' noise is as heavy-tailed as the floor.
        variance = _relative_variance(trees, rho, traits.independent_trees) * (1 + kurtosis / 8)
        if self.n_replicates is not None:
            # No number of trees gets below the replicates' own noise; stop within a tenth of it.
            enough = max(rtol**2 * (self.n_replicates - 1), 1.1 * variance[-1])
            return self.n_replicates, int(trees[np.argmax(variance <= enough)])
        best = np.argmin(variance * (trees + traits.fit_overhead))
        n_replicates = 1 + math.ceil(variance[best] / rtol**2)
        return min(max(n_replicates, _FEWEST_REPLICATES), MAX_COUNT), int(trees[best])


def _count_or_auto(name: str, value: Any, minimum: int) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    return check_count(name, value, minimum, alternatives="'auto' or ")


def _relative_variance(trees: np.ndarray, rho: float, pools_trees: bool) -> np.ndarray:
    if not pools_trees:
        return 1 + (1 + rho / trees) ** 2
    noise = rho / (2 * trees)
    return 2 * (1 + noise) ** 2 + 2 * noise**2 / (2 * trees - 1)


def typical_rho(pilot: Pilot) -> float:
    """The between-tree variance over the floor, at a typical row."""
    tree_variance = pilot.moments.forest_noise * pilot.n_trees
    varies = tree_variance > 0
    if not varies.any():
        return 0.0
    inverses = pilot.moments.floor[varies] / tree_variance[varies]
    if not pilot.pools_trees:
        # The noise is then a variance on R - 1 degrees of freedom, whose inverse is too large.
        count, own = pilot.moments.count, 1 / (2 * pilot.n_trees)
        inverses = (inverses + own) * (count - 3) / (count - 1) - own
    # A floor that the pilot cannot tell from zero must not call for endless trees.
    error = float(inverses.std() / np.sqrt(len(inverses)))
    return 1 / max(float(inverses.mean()), min(2 * error, 1 / _CREDIBLE_RHO), 1 / _LARGEST_RHO)


def _excess_kurtosis(pilot: Pilot, rho: float) -> float:
    """Of a typical row's predicted probability, which for a rare class is far from normal.

    A pilot is too small to measure it, so it is taken as that of a weighted sum of Bernoulli draws.
    """
    bernoulli_variance = pilot.moments.mean * (1 - pilot.moments.mean)
    varies = bernoulli_variance > 0
    if rho == 0 or not varies.any():
        return 0.0
    variance = bernoulli_variance[varies]
    floor = pilot.moments.forest_noise[varies] * pilot.n_trees / rho
    kurtosis = tuned.WEIGHT_UNEVENNESS * floor * (1 - 6 * variance) / variance**2
    return float(np.clip(np.median(kurtosis), 0, _LARGEST_KURTOSIS))
