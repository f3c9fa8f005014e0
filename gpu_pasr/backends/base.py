"""The backend interface. A backend only grows forests and reduces their predictions."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpu_pasr._arrays import Floats, Indices, Keys, to_host
from gpu_pasr._design import ForestDesign
from gpu_pasr._keys import Purpose, derive, derive_each
from gpu_pasr._moments import PairMoments, pool_trees
from gpu_pasr._run import Run
from gpu_pasr._task import Task
from gpu_pasr.backends.sklearn_releases import bootstrap_draws_by_weight
from gpu_pasr.laws.base import Law

# Replicates are reduced in blocks of this many, and the blocks are merged in order. That makes the
# rounding the same however the blocks are shared out.
BLOCK = 16


class UnsupportedForestError(ValueError):
    """A backend cannot grow the procedure that was asked for."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays fixed while forests are grown again and again.

    Attributes
    ----------
    X : array of shape (n, p)
        float64 with NaN for missing values. Only a GPU backend is given a device array.
    forest : ForestDesign or a library's unfitted forest
    sample_weight : ndarray of shape (n,) or None
    class_weight : "balanced", tuple of float by class code, or None
        Taken out of `forest`, so that it can be applied to each synthetic outcome.
    draws_by_weight : bool or None
        Whether a bootstrap takes the weights as its probabilities. It is set from the installed
        scikit-learn and then kept, so that an upgrade does not change a saved model.
    """

    X: Any
    forest: Any
    task: Task = dataclasses.field(default_factory=Task)
    sample_weight: Floats | None = None
    class_weight: str | tuple[float, ...] | None = None
    draws_by_weight: bool | None = None

    def __post_init__(self) -> None:
        if self.is_weighted and self.draws_by_weight is None:
            object.__setattr__(self, "draws_by_weight", bootstrap_draws_by_weight())

    @property
    def is_weighted(self) -> bool:
        return self.sample_weight is not None or self.class_weight is not None

    def take(self, rows: Indices) -> Problem:
        weights = None if self.sample_weight is None else self.sample_weight[rows]
        return dataclasses.replace(self, X=self.X[rows], sample_weight=weights)


@dataclass(frozen=True, eq=False)
class Predictions:
    """Forests' predictions in working units.

    Attributes
    ----------
    mean : ndarray of shape (..., m, width)
    tree_variance : ndarray of the same shape, or None
        The variance between trees. A deployed forest's `predict` always has it.
    own : ndarray of shape (m, 1) or (m, n_classes), or None
        What a user's fitted forest itself returns, untouched by any change of units.
    """

    mean: Floats
    tree_variance: Floats | None = None
    own: Floats | None = None


@dataclass(frozen=True, eq=False)
class PairPlan:
    """The replicates: outcomes from `law`, and two forests of `n_trees` trees on each."""

    law: Law
    n_replicates: int
    n_trees: int
    key: int

    @property
    def outcome_key(self) -> int:
        """The key that the law draws from."""
        return derive(self.key, Purpose.OUTCOMES)

    def forest_keys(self, replicates: range) -> Keys:
        """Shape (len(replicates), 2)."""
        keys = derive_each(derive(self.key, Purpose.PAIRS), _doubled(replicates))
        return keys.reshape(-1, 2)

    def signs(self, replicates: range) -> Floats:
        return np.where(derive_each(derive(self.key, Purpose.SIGNS), replicates) & 1, 1.0, -1.0)


def _doubled(replicates: range) -> range:
    return range(2 * replicates.start, 2 * replicates.stop)


class Forest(ABC):
    """One fitted forest."""

    @abstractmethod
    def predict(self, queries: Any, run: Run) -> Predictions:
        """Predict at `queries`, of shape (m, p)."""

    def out_of_bag(self, run: Run) -> Predictions | None:
        """Predict each training row from the trees that did not draw it.

        The mean is NaN at a row that every tree drew. Returns None if the library cannot tell.
        """
        return None


class Backend(ABC):
    """Grows forests of one procedure on one X.

    The constructor raises `UnsupportedForestError` unless it can grow exactly that procedure. It
    does no heavy work. Methods that grow trees report them to ``run.advance``.
    """

    name: ClassVar[str]

    #: Trees in the deployed forest.
    n_estimators: int
    #: Whether a forest is a plain average of trees that are independent given the outcomes.
    independent_trees: bool = True
    #: Whether a forest's trees share some randomness, which more trees then do not remove.
    shares_noise: bool = False
    #: The fixed cost of one forest, counted in trees. It steers the automatic budget.
    fit_overhead: float = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> Forest:
        """Grow one forest on `y`, of shape (n,) or (columns, n)."""

    @classmethod
    def adopt(cls, fitted: Any, problem: Problem, y: Floats) -> Forest:
        """Wrap a forest of this library that the user fitted on `problem` and `y`."""
        raise UnsupportedForestError(f"The {cls.name} backend cannot take a fitted forest.")

    def working_bytes(self, n_threads: int) -> int:
        """Host memory needed to grow any forest, apart from outcomes and predictions."""
        return 3 * int(self.problem.X.nbytes)

    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Any, run: Run
    ) -> Predictions:
        """Grow a forest on outcomes[i] for each key in keys[i], predict, and drop it.

        `keys` has shape (k, j), and the result has shape (k, j, m, width).
        """
        shape = (*keys.shape, len(queries), self.problem.task.width)
        mean, tree_variance = np.empty(shape), np.empty(shape)
        for index in np.ndindex(keys.shape):
            forest = self.fit(outcomes[index[0]], int(keys[index]), n_trees, run)
            predictions = forest.predict(queries, run)
            mean[index], tree_variance[index] = predictions.mean, predictions.tree_variance
        return Predictions(mean, tree_variance)

    def predict_pairs(
        self, plan: PairPlan, replicates: range, queries: Any, run: Run
    ) -> Predictions:
        """The paired forests' predictions, of shape (len(replicates), 2, m, width)."""
        outcomes = plan.law.draw(plan.outcome_key, replicates, run)
        keys = plan.forest_keys(replicates)
        return self.predict_forests(outcomes, keys, plan.n_trees, queries, run)

    def reduce_pairs(
        self, plan: PairPlan, replicates: range, queries: Any, run: Run
    ) -> list[PairMoments]:
        """Moments that, merged in order, cover `replicates`, which starts at a whole block."""
        pairs = self.predict_pairs(plan, replicates, queries, run)
        signs = plan.signs(replicates)
        moments = []
        for start in range(0, len(replicates), BLOCK):
            block = slice(start, start + BLOCK)
            means = pairs.mean[block]
            variances = None if pairs.tree_variance is None else pairs.tree_variance[block]
            if self.independent_trees and variances is not None:
                means = pool_trees(means, variances, plan.n_trees, signs[block])
            moments.append(PairMoments.from_pairs(means, variances))
        return moments

    def replicates_per_call(self, plan: PairPlan, n_queries: int, run: Run) -> int:
        """How many replicates to hand over at once: a whole number of blocks."""
        per_replicate = 16 * len(self.problem.X) + 48 * n_queries * self.problem.task.width
        room = min(run.memory // 4, run.n_threads * 2**22)
        return max(1, room // (BLOCK * per_replicate)) * BLOCK

    def extra_bytes_per_query(self, plan: PairPlan) -> int:
        """Memory that each query takes while it is answered, beyond one block's reduction."""
        return 0

    def keep_pairs(self, plan: PairPlan, run: Run) -> None:
        """Store the plan's forests, so that later calls need not grow them."""
        self.check_can_keep_pairs()

    def check_can_keep_pairs(self) -> None:
        raise UnsupportedForestError(
            f"The {self.name} backend cannot keep its replicate forests. Use keep_forests=False, "
            "or backend='native'."
        )

    def cross_product(self, left: Floats, right: Floats) -> Floats:
        """``left.T @ right`` for arrays of shape (k, m)."""
        return left.T @ right

    def restricted(self, rows: Indices) -> Backend:
        """The same procedure on some of the rows."""
        problem = self.problem.take(rows)
        size = problem.forest.get_params(deep=False).get("max_samples")
        if isinstance(size, int | np.integer):
            share = max(1, round(int(size) * len(rows) / len(self.problem.X)))
            settings = problem.forest.get_params(deep=False) | {"max_samples": share}
            problem = dataclasses.replace(problem, forest=type(problem.forest)(**settings))
        return self.like(problem)

    def unweighted(self) -> Backend:
        """The same procedure without sample or class weights."""
        return self.like(dataclasses.replace(self.problem, sample_weight=None, class_weight=None))

    def like(self, problem: Problem) -> Backend:
        """A backend with this one's library and options, on another problem."""
        return type(self)(problem)

    def nuisance(self, design: ForestDesign, X: Floats | None = None) -> Backend:
        """A backend for unweighted regression forests, on this one's X unless another is given.

        Nuisance forests need not follow the procedure, so by default they are native.
        """
        from gpu_pasr.backends.native import NativeBackend

        return NativeBackend(Problem(self.host_X if X is None else X, design))

    @property
    def host_X(self) -> Floats:
        return to_host(self.problem.X)

    @property
    def on_host(self) -> Problem:
        """The problem, with X as a NumPy array."""
        return dataclasses.replace(self.problem, X=self.host_X)

    def as_queries(self, queries: Any) -> Any:
        """Host or device `queries`, of shape (m, p), placed where this backend works on them."""
        return to_host(queries)
