"""Forests to grow on both processors, and the comparison of the two."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from numpy.testing import assert_array_equal

from gpu_pasr import _kernels
from gpu_pasr.backends.cuda.forests import DeviceForests
from gpu_pasr.backends.cuda.matrix import DeviceMatrix
from gpu_pasr.backends.cuda.sizes import Tuning
from tests.kernels.engine import RUN, awkward_features, columns, make_procedure, signal

#: Each forces some paths on a few hundred rows.
TUNINGS = {
    "one block a tree": Tuning(),
    "moments apart, forests over batches": Tuning(most_fused_cells=0, most_trees=2),
    "large root, then subtrees": Tuning(small_tree_rows=0, subtree_rows=512),
    "large nodes, then subtrees": Tuning(small_tree_rows=0, subtree_rows=40, most_trees=3),
    "few buckets, few blocks": Tuning(
        small_tree_rows=0, subtree_rows=24, bucket_bits=4, most_searchers=2, blocks_per_processor=1
    ),
    "large nodes only": Tuning(small_tree_rows=0, subtree_rows=1, depths_per_wait=1),
}


@dataclass
class Case:
    X: np.ndarray
    outcomes: np.ndarray  # (k, n)
    queries: np.ndarray
    settings: dict = field(default_factory=dict)
    n_trees: int = 2
    forests_per_outcome: int = 1

    def forests(self, tuning):
        """The host's and the device's."""
        procedure = make_procedure(self.X, **self.settings)
        matrix = _kernels.RankedMatrix(self.X, RUN)
        shape = len(self.outcomes), self.forests_per_outcome
        keys = np.random.default_rng(0).integers(2**64, size=shape, dtype=np.uint64)
        arguments = np.ascontiguousarray(self.outcomes[:, None], float), keys, self.n_trees
        return (
            _kernels.Forests(_kernels.Engine(matrix, procedure), *arguments),
            DeviceForests(DeviceMatrix(matrix, self.X.shape), procedure, *arguments, tuning),
        )

    def varied(self, **settings):
        return dataclasses.replace(self, settings=self.settings | settings)


def assert_same_bits(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        assert_array_equal(one, other)
        assert one.tobytes() == other.tobytes()


def compare(case, tuning, products=("queries", "out of bag", "whole")):
    host, device = case.forests(tuning)
    n_trees = len(case.outcomes) * case.forests_per_outcome * case.n_trees
    rows = np.arange(len(case.X), dtype=np.int32)[::-1].copy()

    def toward_queries(forests):
        shape = n_trees, len(case.queries), case.settings.get("n_delegates", 0)
        delegates = [np.zeros(shape, np.uint32)] if shape[2] else []
        return [*forests.tree_moments(columns(case.queries), None, RUN, *delegates)[:3], *delegates]

    ask = {
        "queries": toward_queries,
        "out of bag": lambda forests: forests.tree_moments(columns(case.X[rows]), rows, RUN)[:3],
        # A part is every byte of the stored trees.
        "whole": lambda forests: [forests.grow_part(0, n_trees, RUN)],
    }
    for product in products:
        assert_same_bits(ask[product](device), ask[product](host))


def plain_case(n_rows, seed=0, n_classes=0, **settings):
    rng = np.random.default_rng(seed)
    X = awkward_features(rng, n_rows)
    y = signal(rng, X)
    if n_classes:
        y = np.searchsorted(np.quantile(y, np.arange(1, n_classes) / n_classes), y)
        leaf = "class_shares" if n_classes > 2 else "mean"
        settings = {"n_classes": n_classes, "split_kind": "gini", "leaf_kind": leaf} | settings
    return Case(X, y[None], awkward_features(rng, 30), {"max_features": 3} | settings)


def _random_column(rng, n):
    normal, kind = rng.normal(size=n), rng.integers(9)
    column = [
        normal,
        normal,
        np.round(normal * rng.choice([0.5, 2, 20])),
        normal > rng.normal(),
        np.full(n, 7.0),
        np.where(rng.random(n) < 0.8, 0, normal),
        1 + np.finfo(float).eps * rng.integers(5, size=n),  # no double lies between these
        normal * rng.choice([1e-310, 1e300]),
        np.arange(n) // rng.integers(1, 4),
    ][kind].astype(float)
    column[rng.random(n) < rng.choice([0, 0, 0, 0.05, 0.6, 1])] = np.nan
    return column


def _random_outcome(rng, X, n_classes):
    n = len(X)
    y = rng.normal(size=n) + rng.choice([0, 1, 30]) * (np.argsort(np.argsort(X[:, 0])) / n)
    if n_classes:
        shares = np.cumsum(rng.dirichlet(np.full(n_classes, 0.7)))[:-1]
        return np.searchsorted(np.quantile(y, np.minimum(shares, 1)), y)
    return [
        y,
        y,
        np.round(y),
        np.arange(n) % 2,  # every other cut ties
        np.where(rng.random(n) < 0.02, 1e6, y),
        1e9 + y,  # float32 cannot tell these apart
        y * rng.choice([1e-40, 1e-20, 1e27]),
        np.where(rng.random(n) < 0.9, -0.0, y),
    ][rng.integers(8)]


def random_case(seed, most_rows):
    """A design and data drawn from all that the device grows."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([rng.integers(1, 8), *rng.integers(8, most_rows + 1, size=5)]))
    p = int(rng.choice([1, 3, 6, 12, 70], p=[0.1, 0.3, 0.3, 0.25, 0.05]))
    m = int(rng.choice([1, 7, 300]))
    both = np.column_stack([_random_column(rng, n + m) for _ in range(p)])
    X, queries = both[:n], np.where(rng.random((m, p)) < 0.05, np.nan, both[n:])
    if rng.random() < 0.15:
        X = X[rng.integers(1 + n // 8, size=n)]  # rows that no split can part
    n_classes, bootstrap = int(rng.choice([0, 0, 0, 2, 2, 3, 11])), bool(rng.random() < 0.6)
    pool = np.flatnonzero((rng.random(n) < rng.choice([0.6, 1, 1])) | (np.arange(n) == 0))
    share = rng.choice([1, 1, 0.5, 30] if bootstrap else [1, 0.9, 0.5])
    settings = {
        "n_classes": n_classes,
        "split_kind": "gini" if n_classes else "mean",
        "leaf_kind": "class_shares" if n_classes > 2 else "mean",
        "bootstrap": bootstrap,
        "n_samples": max(1, int(share * len(pool))),
        "max_features": int(rng.choice([1, p, rng.integers(1, p + 1)])),
        "min_samples_leaf": int(rng.choice([1, 1, 2, 5])),
        "min_samples_split": int(rng.choice([2, 2, 11])),
        "max_depth": int(rng.choice([2**32 - 1, 2**32 - 1, 2**32 - 1, 1, 5])),
        "honesty_fraction": float(rng.choice([0, 0, 0.5, rng.uniform(0.05, 0.95)])),
        "random_splits": bool(rng.random() < 0.25),
        "ranger_rules": bool(rng.random() < 0.25),
        "split_stream": int(rng.integers(3)),
    }
    if len(pool) < n:
        settings["pool"] = pool.astype(np.uint32)
    if bootstrap and rng.random() < 0.25:
        settings["draw_weights"] = np.cumsum(rng.exponential(size=len(pool)) ** 3)
    outcomes = np.array([_random_outcome(rng, X, n_classes) for _ in range(rng.integers(1, 3))])
    n_trees, n_forests = [(1, 1), (1, 2), (3, 1)][rng.integers(3)]
    settings["n_delegates"] = int(rng.choice([0, 1, 4]))
    return Case(X, outcomes, queries, settings, n_trees, n_forests)
