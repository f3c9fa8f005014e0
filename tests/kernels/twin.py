"""The engine's trees, grown the slow and obvious way: in float64, trying every cut.

It shares no code with the engine, only the rules for keys and ties in kernels/common.
"""

import math
from dataclasses import dataclass, field

import numpy as np


def derive(key, counter):
    bits = (key + 0x9E3779B97F4A7C15 * (counter + 1)) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def below(bits, bound):
    return (bits >> 25) * bound >> 39


def unit(bits):
    return ((bits >> 12) + 0.5) / 2**52


def select(key, size, wanted):
    taken = np.zeros(size, bool)
    for place in range(size):
        taken[place] = below(derive(key, place), size - place) < wanted - taken.sum()
    return taken


@dataclass
class Twin:
    """The settings have the names and meanings of the engine's Procedure."""

    n_samples: int
    max_features: int
    bootstrap: bool = True
    min_samples_split: int = 2
    min_samples_leaf: int = 1
    max_depth: int = 2**32 - 1
    random_splits: bool = False
    ranger_rules: bool = False
    honesty_fraction: float = 0.0
    n_classes: int = 0
    split_kind: str = "mean"
    leaf_kind: str = "mean"
    row_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    times: np.ndarray = field(default_factory=lambda: np.empty(0))

    def draw_counts(self, tree_key, n):
        key = derive(tree_key, 0)
        if not self.bootstrap:
            return select(key, n, self.n_samples).astype(int)
        return np.bincount([below(derive(key, i), n) for i in range(self.n_samples)], minlength=n)

    def leaves(self, X, outcome, tree_key, queries):
        """The rows in each query's leaf. `outcome` has shape (columns, n)."""
        self.X, self.outcome = X, outcome
        self.counts = self.draw_counts(tree_key, len(X))
        self.weights = self.counts * (self.row_weights if len(self.row_weights) else 1.0)
        rows = filling = np.flatnonzero(self.counts)
        if self.honesty_fraction:
            wanted = min(math.ceil(self.honesty_fraction * len(rows)), len(rows) - 1)
            kept = select(derive(tree_key, 1), len(rows), wanted)
            rows, filling = rows[kept], rows[~kept]
        found = [None] * len(queries)
        self._grow(rows, filling, np.arange(len(queries)), derive(tree_key, 2), 0, queries, found)
        return found

    def predict(self, X, outcome, tree_key, queries):
        return np.array([self._summary(r) for r in self.leaves(X, outcome, tree_key, queries)])

    def _grow(self, rows, filling, asked, key, depth, queries, found):
        split = self._split(rows, key) if depth < self.max_depth else None
        fewest = self.min_samples_leaf if self.honesty_fraction else 0
        if split is None or len(filling) < 2 * fewest:
            for query in asked:
                found[query] = filling
            return
        feature, threshold, missing_left = split

        def goes_left(values):
            return np.where(np.isnan(values), missing_left, values <= threshold)

        fills_left = goes_left(self.X[filling, feature])
        asks_left = goes_left(queries[asked, feature])
        if min(fills_left.sum(), (~fills_left).sum()) < fewest:
            asks_left[:] = fills_left[:] = fills_left.mean() > 0.5
        for side, is_left in enumerate((True, False)):
            if (fills_left == is_left).any():
                child = rows[goes_left(self.X[rows, feature]) == is_left]
                self._grow(
                    child, filling[fills_left == is_left], asked[asks_left == is_left],
                    derive(key, side), depth + 1, queries, found,
                )  # fmt: skip

    def _size(self, rows):
        return self.counts[rows].sum() if self.ranger_rules else len(rows)

    def _split(self, rows, key):
        if len(rows) < 2 or self._size(rows) < self.min_samples_split:
            return None
        gradients, hessians = self._gradients(rows)
        if np.abs(gradients).max() < 1e-12:
            return None
        order, any_varied = list(range(self.X.shape[1])), False
        best, best_gain = None, -1.0
        for draw in range(len(order)):
            if draw >= self.max_features and (any_varied or self.ranger_rules):
                break
            place = draw + below(derive(key, 2 + 2 * draw), len(order) - draw)
            order[draw], order[place] = order[place], order[draw]
            values = self.X[rows, order[draw]]
            if len(np.unique(values)) == 1:
                continue
            any_varied = True
            for threshold, missing_left in self._cuts(values, derive(key, 3 + 2 * draw)):
                left = np.where(np.isnan(values), missing_left, values <= threshold)
                if min(self._size(rows[left]), self._size(rows[~left])) < self.min_samples_leaf:
                    continue
                gain = sum(
                    np.sum(gradients[side].sum(axis=0) ** 2) / (hessians[side].sum() + 1e-300)
                    for side in (left, ~left)
                )
                if gain > best_gain + 1e-11:
                    if not np.isnan(values).any():
                        missing_left = left.sum() > (~left).sum()
                    best, best_gain = (order[draw], threshold, missing_left), gain
        return best

    def _cuts(self, values, bits):
        present, has_missing = np.unique(values[~np.isnan(values)]), np.isnan(values).any()
        if self.random_splits:
            point = (1 - unit(bits)) * present[0] + unit(bits) * present[-1]
            return [(np.clip(point, present[0], present[-1]), has_missing and bits % 2 == 1)]
        midpoints = present[:-1] / 2 + present[1:] / 2
        cuts = [(midpoint, False) for midpoint in midpoints]
        if has_missing:
            cuts += [(np.inf, False), *((midpoint, True) for midpoint in midpoints)]
        return cuts

    def _gradients(self, rows):
        weights, y = self.weights[rows], self.outcome[0, rows]
        if self.split_kind == "log_rank":
            events = self.outcome[1, rows]
            jumps = weights * events / [weights[y >= time].sum() for time in y]
            expected = weights * [jumps[y <= time].sum() for time in y]
            return (weights * events - expected)[:, None], expected
        numerators = weights[:, None] * self._targets(y)
        hessians = weights * self.outcome[1, rows] if self.split_kind == "ratio" else weights
        return numerators - np.outer(hessians, numerators.sum(axis=0) / hessians.sum()), hessians

    def _targets(self, y):
        return y[:, None] == np.arange(self.n_classes) if self.n_classes > 2 else y[:, None]

    def _summary(self, rows):
        weights, y = self.weights[rows], self.outcome[0, rows]
        if self.leaf_kind == "survival":
            events = weights * self.outcome[1, rows]
            factors = {t: 1 - events[y == t].sum() / weights[y >= t].sum() for t in set(y)}
            return [np.prod([f for t, f in factors.items() if t <= until]) for until in self.times]
        if self.leaf_kind == "ratio":
            means = np.average(self.outcome[:, rows], axis=1, weights=weights)
            return [*means, means.sum()]
        return np.average(self._targets(y), axis=0, weights=weights)
