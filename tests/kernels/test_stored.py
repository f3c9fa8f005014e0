"""Stored trees answer as trees grown toward the queries do, and travel as parts."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr import _kernels
from tests.kernels.engine import (
    PATHS,
    RUN,
    awkward_features,
    columns,
    make_engine,
    make_forest,
    predict,
    signal,
)

STORAGES = [*({"vector_path": path} for path in PATHS), {"wide_links": True}]
CLASSES = {"split_kind": "gini", "leaf_kind": "class_shares", "n_classes": 3}
LEAVES = {
    "coded": {},
    "partly coded": {"min_samples_split": 3},
    "plain": {"min_samples_leaf": 5},
    "classes": CLASSES | {"min_samples_split": 4},
    "members": {"leaf_kind": "rows", "min_samples_leaf": 3},
}


def stored(*arguments, **settings):
    forest = make_forest(*arguments, **settings)
    assert forest.store(10**9, RUN)
    return forest


def make_data(settings, n=300):
    rng = np.random.default_rng(0)
    X = awkward_features(rng, n)
    y = signal(rng, X)
    return X, np.digitize(y, [0, 1]) if "n_classes" in settings else y


def answers(forest, settings, X, rows=None):
    ask = forest.weights if settings.get("leaf_kind") == "rows" else forest.tree_moments
    return np.concatenate([array.ravel() for array in ask(columns(X), rows, RUN)[:3]])


@pytest.mark.parametrize("storage", STORAGES, ids=str)
@pytest.mark.parametrize("batch", [7, 1000, 3000], ids=["scalar", "vector", "crown"])
@pytest.mark.parametrize("missing", [False, True])
def test_every_bit_of_a_threshold_counts(storage, batch, missing):
    # Many of these share their top 32 bits, and some thresholds have no other bits.
    small = np.r_[5e-324, 1e-300, 0.1, 0.3, 1 + np.arange(40) * 2.0**-50, 2, 4, 1e308]
    x = np.r_[-small[::-1], small]
    thresholds = x[:-1] / 2 + x[1:] / 2
    near = [np.nextafter(thresholds, to) for to in (-np.inf, np.inf)]
    queries = np.concatenate([x, thresholds, *near, [0.0, -0.0, np.inf, -np.inf]])
    queries = np.resize(queries, max(batch, len(queries)))
    expected = np.searchsorted(thresholds, queries)
    forest = stored(x[:, None], np.arange(len(x)), 20, bootstrap=False, **storage)
    for start in range(0, len(queries), batch):
        some = np.r_[[np.nan] * missing, queries[start : start + batch]]
        found = predict(forest, some[:, None])[int(missing) :, 0]
        assert_array_equal(found, expected[start : start + batch])


@pytest.mark.parametrize("settings", LEAVES.values(), ids=list(LEAVES))
@pytest.mark.parametrize("random_splits", [False, True])
def test_every_walk_finds_the_growers_leaves(settings, random_splits):
    settings = settings | {"max_features": 3, "random_splits": random_splits}
    X, y = make_data(settings)
    queries = awkward_features(np.random.default_rng(1), 250)
    queries[::5, 0] = np.nan
    cases = [(queries,), (np.nan_to_num(queries),), (queries[:1],), (X, np.int32(range(len(X))))]
    grown = make_forest(X, y, 9, **settings)
    expected = [answers(grown, settings, *case) for case in cases]
    for storage in STORAGES:
        forest = stored(X, y, 9, **settings, **storage)
        for case, wanted in zip(cases, expected, strict=True):
            assert_array_equal(answers(forest, settings, *case), wanted, err_msg=str(storage))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("n", [1, 60, 900], ids=["no crown", "all crown", "crown and walk"])
@pytest.mark.parametrize("missing", [False, True])
def test_many_queries_get_the_answers_of_a_few(path, n, missing):
    # More than one block of ranks; a batch of 2,000 is too small to be ranked at all.
    settings = {"max_features": 3, "vector_path": path, "random_splits": n == 900}
    X, y = make_data(settings, n)
    queries = awkward_features(np.random.default_rng(1), 33_000)
    queries[::3, 1] += 0.5  # on a threshold
    queries[:2, 0] = np.inf, -np.inf
    queries[:, 2] = np.where(np.arange(33_000) < 32_256, queries[:, 2], np.nan)
    if not missing:
        queries[np.isnan(queries)] = 1
    forest = make_forest(X, y, 8, **settings)
    expected = np.vstack([predict(forest, some) for some in np.array_split(queries, 17)])
    assert_array_equal(predict(forest, queries), expected)
    assert_array_equal(predict(stored(X, y, 8, **settings), queries, _kernels.Run(2)), expected)


def test_a_crown_stops_in_a_lopsided_tree():
    # Alternating outcomes lose one row at each split.
    x = np.arange(1200.0)[:, None]
    forest = stored(x, x[:, 0] % 2, bootstrap=False)
    assert_array_equal(predict(forest, np.repeat(x, 2, axis=0)), np.repeat(x % 2, 2, axis=0))


@pytest.mark.parametrize("storage", STORAGES, ids=str)
def test_trees_without_a_split(storage):
    X = np.arange(100.0)[:, None]
    assert_array_equal(predict(stored(X, np.full(100, 3.0), 4, **storage), X), 3)


@pytest.mark.parametrize(("whole_numbers", "most"), [(False, 14.5), (True, 10.5)])
def test_bytes_a_leaf(whole_numbers, most):
    # 8 for a split, 4 unless thresholds are short, 2 for a leaf, and a share of the common leaves.
    rng = np.random.default_rng(0)
    X = rng.permutation(2000)[:, None] / (1 if whole_numbers else 7)
    forest = stored(X, rng.normal(size=2000), 60, bootstrap=False)
    assert most - 0.5 < forest.n_bytes / (60 * 2000) < most


@pytest.mark.parametrize("settings", LEAVES.values(), ids=list(LEAVES))
@pytest.mark.parametrize("n_outcomes", [1, 2])
def test_parts_add_up_to_the_stored_forests(settings, n_outcomes):
    X, y = make_data(settings)
    outcomes = np.array([[y], [y[::-1]]], dtype=float)[:n_outcomes]
    keys = np.arange(2, dtype=np.uint64).reshape(n_outcomes, -1)
    whole, sender, receiver = (
        _kernels.Forests(make_engine(X, max_features=3, **settings), outcomes, keys, 5)
        for _ in range(3)
    )
    assert whole.store(10**9, RUN)
    for first, count in [(7, 3), (0, 0), (0, 3), (1, 3)]:
        assert not receiver.take_part(sender.grow_part(first, count, RUN), RUN)
        assert receiver.n_bytes == 0
    assert receiver.take_part(sender.grow_part(4, 3, _kernels.Run(2)), RUN)
    assert (receiver.n_bytes, sender.n_bytes) == (whole.n_bytes, 0)
    for rows in (None, np.int32(range(len(X)))):
        assert_array_equal(answers(receiver, settings, X, rows), answers(whole, settings, X, rows))


def test_parts_of_other_forests_are_refused():
    X, y = make_data({}, n=30)
    forest = make_forest(X, y, 2)
    for other in [(X + 1, y, 2), (X, -y, 2), (X, y, 3)]:
        with pytest.raises(ValueError, match="not of these forests"):
            forest.take_part(make_forest(*other).grow_part(0, 2, RUN), RUN)
    with pytest.raises(ValueError, match="not of these forests"):
        forest.take_part(make_forest(X, y, 2, max_depth=2).grow_part(0, 2, RUN), RUN)
    with pytest.raises(ValueError, match="out of range"):
        forest.grow_part(1, 2, RUN)


def with_checksum(words):
    """The part whose words before the checksum are `words`."""
    total = 0
    for word in words.tolist():
        total = (total ^ word) * 0x9E3779B97F4A7C15 % 2**64
        total = (total << 29 | total >> 35) % 2**64
    return np.append(words, np.uint64(_kernels.derive(total, words.nbytes))).view(np.uint8)


@pytest.mark.parametrize("settings", [*LEAVES.values(), {"wide_links": True}], ids=str)
def test_damaged_parts_are_refused_or_harmless(settings):
    X, y = make_data(settings, n=20)
    X = X[:, :5]
    forest = make_forest(X, y, **settings)
    part = forest.grow_part(0, 1, RUN)
    assert_array_equal(with_checksum(part.view(np.uint64)[:-1]), part)
    n_refused = 0
    for place in range(len(part)):
        with pytest.raises(ValueError, match=r"part|damaged"):
            forest.take_part(part[:place], RUN)
        for bits in (0x02, 0x90):
            changed = part.copy()
            changed[place] ^= bits
            with pytest.raises(ValueError, match=r"part|damaged"):
                forest.take_part(changed, RUN)
            # Past the checksum, only the checks of structure stand between this and a crash.
            other = make_forest(X, y, **settings)
            try:
                other.take_part(with_checksum(changed.view(np.uint64)[:-1]), RUN)
            except ValueError:
                n_refused += 1
            else:
                answers(other, settings, X)
    assert forest.n_bytes == 0
    assert 0 < n_refused < 2 * len(part)
