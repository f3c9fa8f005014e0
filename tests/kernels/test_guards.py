"""The engine refuses what would crash it, and its threads change nothing."""

import os
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gpu_pasr import _kernels
from tests.kernels.engine import RUN, columns, make_engine, make_forest, predict
from tests.kernels.twin import derive, unit

X = np.random.default_rng(0).normal(size=(50, 3))
Y = X[:, 0].copy()


@pytest.mark.parametrize(
    "settings",
    [
        {"max_features": 0},
        {"max_features": 4},
        {"n_samples": 0},
        {"n_samples": 51, "bootstrap": False},
        {"min_samples_leaf": 0},
        {"honesty_fraction": 1.0},
        {"split_kind": "gini"},
        {"split_kind": "gini", "n_classes": 257},
        {"leaf_kind": "survival"},
        {"pool": np.array([3, 50], np.uint32)},
        {"pool": np.array([3, 3], np.uint32)},
        {"draw_weights": np.ones(49)},
        {"row_weights": np.zeros(50)},
    ],
    ids=lambda settings: " ".join(settings),
)
def test_impossible_procedures_are_refused(settings):
    with pytest.raises(ValueError, match=r"must|need|out of range"):
        make_engine(X, **settings)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e31])
def test_bad_outcomes_are_refused(bad):
    with pytest.raises(ValueError, match="finite"):
        predict(make_forest(X, np.r_[bad, Y[1:]]), X)


@pytest.mark.parametrize("bad", [-1, 0.5, 3])
def test_bad_class_codes_are_refused(bad):
    forest = make_forest(X, np.r_[bad, np.zeros(49)], split_kind="gini", n_classes=3)
    with pytest.raises(ValueError, match="class codes"):
        predict(forest, X)


def test_mismatched_arrays_are_refused():
    forest = make_forest(X, Y)
    with pytest.raises(ValueError, match="every feature"):
        predict(forest, X[:, :2])
    with pytest.raises(ValueError, match="not a row"):
        forest.tree_moments(columns(X), np.full(50, 50, np.int32), RUN)
    with pytest.raises(ValueError, match="columns"):
        predict(make_forest(X, Y, split_kind="ratio"), X)
    with pytest.raises(ValueError, match="infinite"):
        _kernels.RankedMatrix(np.full((2, 2), np.inf), RUN)
    with pytest.raises(ValueError, match="feature"):
        _kernels.sum_trees(np.uint32([[6]]), np.zeros((1, 1)), np.zeros((1, 2)), columns(X), RUN)


def test_extreme_values_still_split():
    x = np.array([-1.7e308, -1e308, 1.0, np.nextafter(1, 2), 1e308, 1.7e308])[:, None]
    y = np.array([-1e30, 1e-15, 2e-15, 3, 1e9, 1e30])
    for random_splits in (False, True):
        forest = make_forest(x, y, bootstrap=False, random_splits=random_splits)
        assert_array_equal(predict(forest, x)[:, 0], y)


def test_threads_change_nothing():
    queries = np.random.default_rng(1).normal(size=(1500, 3))
    forest = make_forest(X, Y, 700, max_features=1)
    expected = predict(forest, queries)
    for n_threads in (2, 5):
        assert_array_equal(predict(forest, queries, _kernels.Run(n_threads)), expected)


def test_storing_stops_at_the_limit():
    forest = make_forest(X, Y, 100)
    assert forest.store(10**9, RUN)
    size = forest.n_bytes
    assert not forest.store(size // 2, RUN)
    assert forest.n_bytes == 0
    assert forest.store(2 * size, RUN)


@pytest.fixture
def interruptible():
    """A shell starts background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("n_threads", [1, 3])
def test_ctrl_c_stops_the_work(interruptible, n_threads):
    # The timer's thread can only run, and so send the signal, if the GIL has been released.
    endless = make_forest(X, Y, 2**25)
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    progress = [0]
    with pytest.raises(KeyboardInterrupt):
        predict(endless, X, _kernels.Run(n_threads, progress.append))
    assert progress[-1] < 2**22  # it stopped early, and not on returning to Python


def test_draws_are_keyed_by_row_and_have_the_right_law():
    keys = np.array([derive(1, replicate) for replicate in range(40)], dtype=np.uint64)
    uniform, normal = _kernels.draw_uniform(keys, 2500, RUN), _kernels.draw_normal(keys, 2500, RUN)
    assert_allclose(uniform[3, 17], unit(derive(int(keys[3]), 17)), rtol=0)
    assert_array_equal(_kernels.draw_normal(keys[5:6], 9, _kernels.Run(2)), normal[5:6, :9])
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    for first, second in ((normal[1:], normal[:-1]), (normal[:, 1:], normal[:, :-1])):
        assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)


def test_the_generator_is_splitmix64():
    # The first outputs of the reference generator from state 0.
    assert [_kernels.derive(0, i) for i in range(2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.parametrize("logistic", [False, True])
def test_boosted_trees_reproduce_their_training_scores(logistic):
    holed = np.where(np.random.default_rng(2).random(X.shape) < 0.1, np.nan, X)
    target = (Y > 0) * 1.0 if logistic else Y
    pool = np.arange(40, dtype=np.uint32)
    engine = make_engine(
        holed, pool=pool, n_samples=20, bootstrap=False, max_depth=3, min_samples_leaf=3,
        split_kind="ratio" if logistic else "mean",
    )  # fmt: skip

    def boost(n_rounds):
        start, keys = np.zeros((1, 1, 50)), np.zeros((1, 1), np.uint64)
        found = _kernels.boost(
            [engine],
            columns(holed),
            target[None],
            start,
            keys,
            logistic,
            0.5,
            1.0,
            0,
            n_rounds,
            RUN,
        )
        return [array[0, 0] for array in found]

    scores, *trees = boost(20)
    assert_allclose(_kernels.sum_trees(*trees, columns(holed), RUN), scores, atol=1e-12)

    # After one round, each leaf holds a damped Newton step from a score of zero.
    first = boost(1)[0][:40]
    slope, curvature = (target[:40] - 0.5, 0.25) if logistic else (target[:40], 1.0)
    for value in np.unique(first):
        leaf = first == value
        assert_allclose(value, 0.5 * slope[leaf].sum() / (curvature * leaf.sum() + 1))
