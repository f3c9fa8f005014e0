"""The backend interface. A backend only grows forests and reduces their predictions."""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, Indices, Keys, to_host
from gpu_pasr._core.checks import MAX_COUNT
from gpu_pasr._core.groups import take_groups
from gpu_pasr._core.keys import Purpose, derive, derive_each
from gpu_pasr._core.moments import PairMoments, pool_trees
from gpu_pasr._core.run import Run
from gpu_pasr._core.sklearn_releases import bootstrap_draws_by_weight
from gpu_pasr._core.stored import added, saved
from gpu_pasr._core.task import Task
from gpu_pasr.backends.boosting import Booster
from gpu_pasr.backends.delegates import Delegates
from gpu_pasr.backends.outcome_weights import OutcomeWeights
from gpu_pasr.laws.base import Law

# Replicates are reduced in blocks of this many, and the blocks are merged in order. That makes the
# rounding the same however the blocks are shared out.
BLOCK = 16


class UnsupportedForestError(ValueError):
    """A backend cannot grow the procedure that was asked for."""


@saved
@dataclass(frozen=True, eq=False)
class Problem:
    """What stays fixed while forests are grown again and again.

    Attributes
    ----------
    X : array of shape (n, p)
        float64 with NaN for missing values. Only a GPU library is given a device array.
    forest : ForestDesign or a library's unfitted forest
    sample_weight : ndarray of shape (n,) or None
    class_weight : "balanced", tuple of float by class code, or None
        Taken out of `forest`, so that it can be applied to each synthetic outcome.
    draws_by_weight : bool or None
        Whether a bootstrap takes the weights as its probabilities. It is set from the installed
        scikit-learn and then kept, so that an upgrade does not change a saved model.
    groups : ndarray of shape (n,) or None
        Codes from 0, with none unused. Rows of one group may be dependent.
    outcome_weights : OutcomeWeights or None
        What `sample_weight` becomes with other outcomes, if it follows them.
    draws_rows : bool or None
        True if `forest` stands for a library's, whose trees draw rows although there are groups.
    """

    X: Any
    forest: Any
    task: Task = dataclasses.field(default_factory=Task)
    sample_weight: Floats | None = None
    class_weight: str | tuple[float, ...] | None = None
    draws_by_weight: bool | None = None
    groups: Indices | None = added()
    outcome_weights: OutcomeWeights | None = added()
    draws_rows: bool | None = added()

    def __post_init__(self) -> None:
        if self.is_weighted and self.draws_by_weight is None:
            object.__setattr__(self, "draws_by_weight", bootstrap_draws_by_weight())

    @property
    def is_weighted(self) -> bool:
        return self.sample_weight is not None or self.class_weight is not None

    @property
    def weights_follow_outcome(self) -> bool:
        return self.class_weight is not None or self.outcome_weights is not None

    @property
    def unweighted(self) -> Problem:
        return dataclasses.replace(
            self, sample_weight=None, class_weight=None, outcome_weights=None
        )

    def sample_weight_at(self, y: Any) -> Floats | None:
        """The sample weights, (n,), when the outcomes are `y`, which may be on a device."""
        if self.outcome_weights is None:
            return self.sample_weight
        return self.outcome_weights.at(to_host(y))

    @property
    def host_X(self) -> Floats:
        return to_host(self.X)

    @property
    def on_host(self) -> Problem:
        """The same, with X as a NumPy array."""
        return self if isinstance(self.X, np.ndarray) else dataclasses.replace(self, X=self.host_X)

    def take(self, rows: Indices) -> Problem:
        """The same procedure on some of the rows."""
        forest, settings = self.forest, self.forest.get_params(deep=False)
        if isinstance(size := settings.get("max_samples"), int | np.integer):
            share = max(1, round(int(size) * len(rows) / len(self.X)))
            forest = type(forest)(**settings | {"max_samples": share})
        weights = None if self.sample_weight is None else self.sample_weight[rows]
        redrawn = None if self.outcome_weights is None else self.outcome_weights.take(rows)
        groups = take_groups(self.groups, rows)
        return dataclasses.replace(
            self,
            X=self.X[rows],
            forest=forest,
            sample_weight=weights,
            groups=groups,
            outcome_weights=redrawn,
        )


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

    def take(self, rows: Any) -> Predictions:
        """One forest's mean and variance at some of the queries."""
        variance = self.tree_variance
        return Predictions(self.mean[rows], None if variance is None else variance[rows])

    @classmethod
    def concatenate(cls, parts: list[Any], axis: int) -> Predictions:
        """Join predictions that all have a `tree_variance`."""
        if len(parts) == 1:
            return parts[0]
        means, variances = zip(*((part.mean, part.tree_variance) for part in parts), strict=True)
        return cls(np.concatenate(means, axis), np.concatenate(variances, axis))


@saved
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

    def reduce(self, replicates: range, pairs: Predictions, pools_trees: bool) -> list[PairMoments]:
        """The moments of each block of `replicates`, from their paired predictions."""
        signs, moments = self.signs(replicates), []
        for start in range(0, len(replicates), BLOCK):
            block = slice(start, start + BLOCK)
            means = pairs.mean[block]
            variances = None if pairs.tree_variance is None else pairs.tree_variance[block]
            if pools_trees and variances is not None:
                means = pool_trees(means, variances, self.n_trees, signs[block])
            moments.append(PairMoments.from_pairs(means, variances))
        return moments


def _doubled(replicates: range) -> range:
    return range(2 * replicates.start, 2 * replicates.stop)


@dataclass(frozen=True)
class Traits:
    """What the statistics may know about a backend's forests.

    Attributes
    ----------
    family : str
        Whose trees they are. Backends of one family give the same answers.
    n_estimators : int
        Trees in the deployed forest.
    shared_bytes, bytes_per_thread : int
        Host memory needed to grow any forest, apart from outcomes and predictions.
    independent_trees : bool
        Whether a forest is a plain average of trees that are independent given the outcomes.
    shares_noise : bool
        Whether a forest's trees share some randomness, which more trees then do not remove.
    fit_overhead : float
        The fixed cost of one forest, counted in trees. It steers the automatic budget.
    most_replicates : int
        The most replicates that are worth handing over at once.
    is_open : bool
        Whether `Backend.open_forests` works.
    draws_groups : bool
        Whether a tree draws the problem's groups whole, so that out of bag means out of group.
    """

    family: str
    n_estimators: int
    shared_bytes: int
    bytes_per_thread: int = 0
    independent_trees: bool = True
    shares_noise: bool = False
    fit_overhead: float = 0.0
    most_replicates: int = MAX_COUNT
    is_open: bool = False
    draws_groups: bool = False

    def working_bytes(self, n_threads: int) -> int:
        return self.shared_bytes + n_threads * self.bytes_per_thread


class Forest(ABC):
    """One fitted forest."""

    @abstractmethod
    def predict(self, queries: Floats, run: Run) -> Predictions:
        """Predict at `queries`, of shape (m, p)."""

    def out_of_bag(self, run: Run) -> Predictions | None:
        """Predict each training row from the trees that did not draw it.

        The mean is NaN at a row that every tree drew. Returns None if the library cannot tell.
        """
        return None

    def weights(self, queries: Floats, run: Run) -> Iterator[sparse.csr_array]:
        """Yield the weights on the training rows, (some queries, n), a few queries at a time."""
        raise UnsupportedForestError("This forest does not show the rows in its leaves.")


class OpenForests(ABC):
    """k x j forests whose trees can be kept and looked into. They are grown when asked."""

    #: True once `store` has kept the trees.
    stored: Any

    @abstractmethod
    def predict(self, queries: Floats, run: Run) -> Predictions:
        """Shape (k, j, m, width)."""

    @abstractmethod
    def survey(self, queries: Floats, run: Run) -> tuple[Predictions, Delegates]:
        """The predictions, and the delegates of each query's leaves."""

    @abstractmethod
    def weights(self, queries: Floats, run: Run) -> sparse.csr_array:
        """Each forest's weights on the training rows: shape (k * j * m, n)."""

    @abstractmethod
    def store(self, room: int, run: Run) -> bool:
        """Grow and keep the trees if they fit in `room` bytes, and say whether they did."""

    @abstractmethod
    def count_bytes(self, run: Run) -> int:
        """About what storing would take."""


class Backend(ABC):
    """Grows forests of one procedure on one X.

    The constructor raises `UnsupportedForestError` unless it can grow exactly that procedure. It
    does no heavy work, and keeps each argument under its name. Methods that grow trees report them
    to ``run.advance``. Queries are NumPy arrays of shape (m, p).
    """

    problem: Problem
    traits: Traits

    @abstractmethod
    def like(self, problem: Problem) -> Backend:
        """A backend with this one's library and options, on another problem."""

    @abstractmethod
    def helper(self, problem: Problem) -> Backend:
        """A backend for a nuisance forest, whose `ForestDesign` need not be followed exactly."""

    @abstractmethod
    def booster(self, X: Floats, run: Run) -> Booster:
        """What grows boosted trees on `X`."""

    @abstractmethod
    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> Forest:
        """Grow one forest on `y`, of shape (n,) or (columns, n)."""

    @abstractmethod
    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        """Grow a forest on outcomes[i] for each key in keys[i], predict, and drop it.

        `keys` has shape (k, j), and the result has shape (k, j, m, width).
        """

    def reduce_pairs(
        self, plan: PairPlan, replicates: range, queries: Floats, run: Run
    ) -> list[PairMoments]:
        """Moments that, merged in order, cover `replicates`, which starts at a whole block."""
        pairs = predict_pairs(self, plan, replicates, queries, run)
        return plan.reduce(replicates, pairs, self.traits.independent_trees)

    def open_forests(
        self,
        outcomes: Floats,
        keys: Keys,
        n_trees: int,
        split_stream: int = 0,
        n_delegates: int = 0,
    ) -> OpenForests:
        """The forests that `predict_forests` would grow, if ``traits.is_open``.

        Those of another `split_stream` draw the same rows, and choose their splits independently.
        Each leaf keeps `n_delegates` of its rows, for `OpenForests.survey`.
        """
        raise UnsupportedForestError(f"The {self.traits.family} backend does not show its trees.")

    def __getstate__(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names} | {"problem": self.problem.on_host}

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = inspect.signature(type(self)).parameters.keys() & state.keys()
        type(self).__init__(self, **{name: state[name] for name in names})


def predict_pairs(
    backend: Backend, plan: PairPlan, replicates: range, queries: Floats, run: Run
) -> Predictions:
    """The paired forests' predictions, of shape (len(replicates), 2, m, width)."""
    outcomes = plan.law.draw(plan.outcome_key, replicates, run)
    keys = plan.forest_keys(replicates)
    return backend.predict_forests(outcomes, keys, plan.n_trees, queries, run)
