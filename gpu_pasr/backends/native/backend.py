"""The package's own engine: exact CART, grown only toward the queries."""

from __future__ import annotations

from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.backends.base import Backend, Predictions, Problem, Traits, UnsupportedForestError
from gpu_pasr.backends.native.booster import NativeBooster
from gpu_pasr.backends.native.forest import NativeForest
from gpu_pasr.backends.native.forests import NativeForests
from gpu_pasr.backends.native.grower import Grower
from gpu_pasr.backends.native.kinds import KINDS
from gpu_pasr.backends.weights import BALANCED_SUBSAMPLE


@saved
class NativeBackend(Backend):
    """Grows a `ForestDesign`.

    With `single_precision`, features are first rounded to float32, as scikit-learn rounds them.
    """

    def __init__(self, problem: Problem, single_precision: bool = False) -> None:
        if not isinstance(problem.forest, ForestDesign):
            raise UnsupportedForestError(
                f"The native backend cannot grow a {type(problem.forest).__name__}. "
                "Use backend='auto'."
            )
        if problem.class_weight == BALANCED_SUBSAMPLE:
            raise UnsupportedForestError(
                "The native backend cannot weight each tree's sample apart. Use "
                "class_weight='balanced' in place of 'balanced_subsample'."
            )
        self.problem, self.single_precision = problem, single_precision
        self.grower = Grower(problem, single_precision)
        counts, (n_rows, n_features) = self.grower.counts, problem.X.shape
        per_drawn_row = 228 + 40 * max(1, problem.task.n_classes)
        draws_groups = self.grower.groups is not None
        most_drawn = n_rows if draws_groups else min(n_rows, counts.n_samples)
        self.traits = Traits(
            family="native",
            n_estimators=counts.n_estimators,
            shared_bytes=n_rows * ((8 + 12) * n_features + min(4 * n_features, 256)),
            bytes_per_thread=24 * n_rows + per_drawn_row * most_drawn + 2**21,
            independent_trees=KINDS[problem.task.kind].is_average,
            is_open=True,
            draws_groups=draws_groups,
        )

    def like(self, problem: Problem) -> NativeBackend:
        other = type(self)(problem, self.single_precision)
        if problem.X is self.problem.X:
            other.grower.ranks = self.grower.ranks
        return other

    def helper(self, problem: Problem) -> NativeBackend:
        return self.like(problem)

    def booster(self, X: Floats, run: Run) -> NativeBooster:
        return NativeBooster(X, run)

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> NativeForest:
        forest = NativeForest(self, y, key, n_trees)
        forest.trees(run)
        return forest

    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        return self.open_forests(outcomes, keys, n_trees).predict(queries, run)

    def open_forests(
        self,
        outcomes: Floats,
        keys: Keys,
        n_trees: int,
        split_stream: int = 0,
        n_delegates: int = 0,
    ) -> NativeForests:
        return NativeForests(self.grower, outcomes, keys, n_trees, split_stream, n_delegates)
