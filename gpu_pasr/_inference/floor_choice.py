"""Whether the floor is learned or measured. Work is counted, so no machine changes the choice."""

from __future__ import annotations

from dataclasses import dataclass

from gpu_pasr._core.checks import check_choice
from gpu_pasr._core.design import count_design
from gpu_pasr._core.warnings import warn
from gpu_pasr._floor.survey import count_visits
from gpu_pasr._replicates.budget import Budget
from gpu_pasr.backends.base import Backend, UnsupportedForestError

#: Row-feature visits that take a second or two on two cores.
SMALL_JOB_VISITS = 4e8
# Replicates seldom take fewer trees than this, so a larger job needs no pilot to be called large.
_FEWEST_LIKELY_TREES = 6000
# No learned floor has been seen to beat this relative error.
_BEST_ERROR = 0.1


@dataclass(frozen=True)
class FloorRequest:
    """`floor` as the user gave it, and the other arguments that call for replicates."""

    floor: str
    budget: Budget
    other_arguments: tuple[str, ...] = ()

    def check(self, backend: Backend) -> None:
        check_choice("floor", self.floor, ("auto", "learned", "replicates"))
        if self.floor == "learned" and not backend.traits.is_open:
            raise UnsupportedForestError(
                f"The {backend.traits.family} backend has no learned floor, because it does not "
                "show the rows in its leaves. Use floor='replicates', or backend='native'."
            )
        if self.floor == "learned" and "checkpoint" in self.other_arguments:
            warn(
                "checkpoint keeps the progress of replicates, so it does nothing for a learned "
                "floor. Save the fitted model instead, or use floor='replicates'."
            )

    @property
    def arguments_for_replicates(self) -> tuple[str, ...]:
        stated = {"n_replicates": self.budget.n_replicates, "trees_per_forest": self.budget.n_trees}
        return (*self.other_arguments, *(name for name, value in stated.items() if value))

    def why_replicates(self, backend: Backend) -> str | None:
        """A reason that is known before any tree is grown, if there is one."""
        if self.floor != "auto":
            return "asked for" if self.floor == "replicates" else None
        if not backend.traits.is_open:
            return f"the {backend.traits.family} backend has no learned floor"
        if given := self.arguments_for_replicates:
            return f"{given[0]} was given"
        if self.budget.rtol is not None and self.budget.rtol <= _BEST_ERROR:
            return f"a learned floor cannot meet rtol={self.budget.rtol:g}"
        return None

    def is_small(self, backend: Backend, n_trees: float | None = None) -> bool:
        """Whether "auto" should grow `n_trees` on each call; by default, whether it might."""
        problem = backend.problem
        n_features = count_design(problem.forest, problem.X.shape, problem.task).max_features
        n_trees = n_trees or _FEWEST_LIKELY_TREES * (0.1 / (self.budget.rtol or 0.1)) ** 2
        visits = n_trees * count_visits(problem) * n_features
        return self.floor == "auto" and visits <= SMALL_JOB_VISITS
