"""What every law provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive_each
from gpu_pasr._core.run import Run


class Law(ABC):
    """A law of the outcome at each training row, in working units."""

    @abstractmethod
    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        """Outcomes of shape (len(replicates), n), or (len(replicates), columns, n).

        Each value depends only on `key`, its replicate, its row and that row's group.
        """

    @abstractmethod
    def take(self, rows: Indices) -> Law:
        """The law at these rows alone."""

    def draw_observed(self, key: int, replicates: range, run: Run) -> Floats:
        """The same draws as they would be seen, if the forests are grown on something else."""
        return self.draw(key, replicates, run)

    def residuals(self, observed: Floats) -> Floats:
        """What shows the luck of each stream of a `GroupEffect`: (replicates, streams, n).

        Under the law, each has mean zero. A law without a group effect need not have them.
        """
        raise NotImplementedError

    @property
    def expectation(self) -> Floats:
        """Of each row's outcome, or of its class indicators: (n, width). Not every law has one."""
        raise NotImplementedError

    @property
    def variance(self) -> Floats:
        """Of the same."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class SuppliedOutcomes(Law):
    """Outcome vectors that the caller drew, of shape (R, n)."""

    outcomes: Floats

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        return self.outcomes[replicates.start : replicates.stop]

    def take(self, rows: Indices) -> SuppliedOutcomes:
        return SuppliedOutcomes(self.outcomes[..., rows])


def normal_draws(key: int, replicates: range, n_rows: int, run: Run) -> Floats:
    """Standard normal values of shape (len(replicates), n_rows)."""
    return _kernels.draw_normal(derive_each(key, replicates), n_rows, _kernels.Run(run.n_threads))


def uniform_draws(key: int, replicates: range, n_rows: int, run: Run) -> Floats:
    """Values on (0, 1) of shape (len(replicates), n_rows)."""
    return _kernels.draw_uniform(derive_each(key, replicates), n_rows, _kernels.Run(run.n_threads))
