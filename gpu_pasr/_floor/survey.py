"""A survey: a small run of replicates whose trees are stored, and show their leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, slices
from gpu_pasr._core.design import ForestDesign, count_design
from gpu_pasr._core.run import Run, describe_bytes
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.warnings import warn
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import Backend, OpenForests, PairPlan, Predictions, Problem
from gpu_pasr.backends.delegates import Delegates
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.gaussian import GaussianLaw

_FEWEST_REPLICATES = 24
# Replicates times rows, and replicates times the columns of a prediction.
_MOST_OUTCOME_CELLS, _MOST_COLUMNS = 2**26, 2**12
_FEWEST_NEIGHBOUR_REPLICATES, _NEIGHBOUR_SHARE = 16, 1 / 32
DELEGATES_OF_LARGE_LEAVES = 4
_MOST_CHUNK_BYTES = 2**27
#: No survey is larger, even of extreme quantiles, whose forests need the most trees.
MOST_TREES = 2**17


@saved
@dataclass(frozen=True, eq=False)
class Survey:
    """The forests of `plan`. As for any native forest, the trees are a cache."""

    backend: Backend
    plan: PairPlan
    n_delegates: int
    cache: Cache = field(default_factory=Cache)

    @property
    def n_trees(self) -> int:
        return 2 * self.plan.n_replicates * self.plan.n_trees

    def forests(self, run: Run) -> OpenForests:
        with self.cache.lock:
            if self.cache.value is None:
                self.cache.value = self._grow(run)
        return self.cache.value

    def _grow(self, run: Run) -> OpenForests:
        plan, replicates = self.plan, range(self.plan.n_replicates)
        outcomes = plan.law.draw(plan.outcome_key, replicates, run)
        forests = self.backend.open_forests(
            outcomes, plan.forest_keys(replicates), plan.n_trees, n_delegates=self.n_delegates
        )
        # Their leaves are larger than the deployed forest's, which gets `run.cache`.
        room = run.cache * 3 // 2
        with run.phase("Trees for the floor", self.n_trees) as shown:
            if not forests.store(room, shown):
                warn(
                    f"The learned floor's trees take {describe_bytes(forests.count_bytes(run))}, "
                    f"but memory_limit leaves {describe_bytes(room)} for them, so each call will "
                    "grow them again. The answers are the same; raise memory_limit for speed."
                )
        return forests

    def look(self, queries: Floats, run: Run) -> tuple[Predictions, Delegates]:
        """The paired predictions, (R, 2, m, width), and the delegates."""
        return self.forests(run).survey(queries, run)

    def chunks(self, n_queries: int, run: Run) -> list[slice]:
        problem = self.backend.problem
        per_query = 4 * self.n_trees * self.n_delegates + 44 * problem.X.shape[1]
        per_query += (96 * self.plan.n_replicates + 800) * problem.task.width
        # Unstored trees are grown again for each chunk, which may take the room that they left.
        room = min(run.memory // 8, _MOST_CHUNK_BYTES)
        return slices(n_queries, per_query, room if self.forests(run).stored else run.memory // 3)

    def job(self, run: Run) -> Job:
        """These replicates, for any use that a job has. It grows nothing more."""
        self.forests(run)
        return Job(self.backend, self.plan, kept=self.cache)


def count_visits(problem: Problem, is_unlimited: bool = False) -> float:
    """About how many rows one tree of a design handles, summed over its levels."""
    sizes = count_design(problem.forest, problem.X.shape, problem.task)
    n_rows = min(sizes.n_samples, len(problem.X))
    depth = math.log2(n_rows / (1 if is_unlimited else sizes.min_samples_leaf))
    return n_rows * max(1, depth if is_unlimited else min(depth, sizes.max_depth or depth))


def _affordable_trees(problem: Problem) -> float:
    """The work of a few hundred deep trees, or more where trees are small and cost little."""
    visits = count_visits(problem)
    small = tuned.SMALL_CLASS_TREE_VISITS if problem.task.n_classes else tuned.SMALL_TREE_VISITS
    multiple = max(count_visits(problem, True) / visits, (small / visits) ** 1.5)
    return min(tuned.FEWEST_SURVEY_TREES * multiple, tuned.MOST_SURVEY_TREES)


def plan_survey(
    backend: Backend, law: Law, fewest_trees: int, key: int, probes: Floats, run: Run
) -> Survey:
    """The main survey. `probes` are a few rows, at which the size of the leaves is found."""
    problem, n_trees = backend.problem, _affordable_trees(backend.problem)
    # Larger forests cut each row's noise. More outcomes fix the floor's overall level, and are the
    # only way to see a rare class.
    if n_trees <= 3 * tuned.FEWEST_SURVEY_TREES:
        size = 8
    elif count_visits(problem) < tuned.SHALLOW_DEPTH * count_visits(problem, True):
        size = 16  # the floor peaks at a few wavering splits, which only direct measurement finds
    else:
        size = 2 if problem.task.n_classes else 4
    size = max(size, fewest_trees)
    most = min(_MOST_OUTCOME_CELLS // len(problem.X), _MOST_COLUMNS // problem.task.width)
    n_replicates = min(int(n_trees / (2 * size)), most)

    _, delegates = Survey(backend, PairPlan(law, 2, 1, key), 1).look(probes, run)
    no_law = np.zeros((len(problem.X), 1, 2), np.float32)
    has_single_rows = delegates.describe(no_law, run).inverse_size.mean() > 0.6
    plan = PairPlan(law, max(n_replicates, _FEWEST_REPLICATES), size, key)
    return Survey(backend, plan, 1 if has_single_rows else DELEGATES_OF_LARGE_LEAVES)


def plan_neighbours(backend: Backend, signal: Floats, noise: Floats, key: int) -> Survey:
    """A few fully grown trees, whose leaves name a row's nearest training rows.

    A forest with large leaves hides whether a query is itself a training row, and yet that row's
    own outcome pulls the splits around it. `signal` and `noise` have shape (n, width).
    """
    problem, column = backend.problem, np.argmax(signal.var(axis=0))
    sizes = count_design(problem.forest, problem.X.shape, problem.task)
    n_samples = min(sizes.n_samples, len(problem.X))
    design = ForestDesign(max_features=sizes.max_features, max_samples=n_samples)
    law = GaussianLaw(signal[:, column].copy(), np.sqrt(noise[:, column]))
    helper = backend.helper(Problem(problem.X, design, groups=problem.groups))
    n_trees = _affordable_trees(helper.problem)
    n_replicates = max(int(n_trees * _NEIGHBOUR_SHARE / 2), _FEWEST_NEIGHBOUR_REPLICATES)
    return Survey(helper, PairPlan(law, n_replicates, 1, key), 1)
