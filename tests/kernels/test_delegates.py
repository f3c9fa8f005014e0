import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr import ForestDesign, _kernels
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.delegates import Delegates

RUN = Run(n_threads=2)


def forests(n_outcomes, n_delegates, weights=None, **settings):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3))
    problem = Problem(X, ForestDesign(**settings), sample_weight=weights)
    outcomes = X[:, 0] + rng.normal(size=(n_outcomes, 80))
    keys = np.arange(2 * n_outcomes, dtype=np.uint64).reshape(-1, 2)
    backend = choose_backend(problem, "native").backend
    return backend.open_forests(outcomes, keys, 1, n_delegates=n_delegates), rng.normal(
        size=(19, 3)
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"min_samples_leaf": 6},
        {"honest": True, "min_samples_leaf": 3},
        {"max_depth": 2, "bootstrap": False, "weights": 1.0 + np.arange(80) % 5},
    ],
    ids=["bootstrap", "honest", "weighted"],
)
def test_rows_are_delegates_as_often_as_their_weights_say(settings):
    batch, queries = forests(200, 3, **settings)
    weights = batch.weights(queries, RUN).toarray().reshape(400, len(queries), 80)
    predictions, delegates = batch.survey(queries, RUN)
    shares = (delegates.rows[..., None] == np.arange(80)).mean(axis=2)
    assert not shares[weights == 0].any()
    # Against a fixed function of the rows, and against the weights themselves.
    for values in (np.arange(80) / 80, weights):
        gaps = np.sum((shares - weights) * values, axis=2).mean(axis=1)
        assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))
    assert_array_equal(predictions.mean, batch.predict(queries, RUN).mean)
    assert batch.store(2**30, RUN)
    assert_array_equal(batch.survey(queries, Run())[1].words, delegates.words)


def test_neighbourhoods_match_sums_over_every_pair():
    batch, queries = forests(4, 2, min_samples_leaf=2)
    delegates = batch.survey(queries, RUN)[1]
    sizes = np.diff(batch.weights(queries, RUN).indptr).reshape(8, -1)
    assert sizes.max() <= 16  # small sizes are coded exactly
    laws = np.random.default_rng(1).random((80, 2, 2), np.float32)
    signal, noise = laws.astype(float).T
    shares = (delegates.rows[..., None] == np.arange(80)).mean(axis=2)
    pairs = [(a, b) for a, b in itertools.combinations(range(8), 2) if a // 2 != b // 2]
    products = np.array([shares[a] * shares[b] for a, b in pairs])
    both_sizes = np.array([sizes[a] * sizes[b] for a, b in pairs])
    weights = shares.mean(axis=0).T
    expected = {
        "overlap": products.sum(axis=2).mean(axis=0),
        "shared_rows": np.mean(products.sum(axis=2) * both_sizes, axis=0),
        "inverse_size": np.mean(1 / sizes, axis=0),
        "reuse": noise @ products.mean(axis=0).T,
        "noise": noise @ weights,
        "tree_spread": np.var(shares @ signal.T, axis=0).T,
        "signal_spread": signal**2 @ weights - (signal @ weights) ** 2,
    }
    found = delegates.describe(laws, RUN)
    for name, values in expected.items():
        assert_allclose(getattr(found, name), values, atol=1e-6, err_msg=name)
    assert_allclose(found.log_size, np.log2(sizes).mean(axis=0), atol=0.09)
    others = Delegates(np.delete(delegates.words, [2, 3], axis=0), 2)
    for one, two in zip(
        delegates.describe(laws, RUN, slice(1, 2)), others.describe(laws, RUN), strict=True
    ):
        assert_array_equal(one, two)


def test_bad_delegates_are_refused():
    words, laws = np.full((4, 3, 1), 7, np.uint32), np.ones((7, 1, 2), np.float32)
    for delegates, table in [
        (Delegates(words, 2), laws),
        (Delegates(0 * words, 4), laws),
        (Delegates(0 * words, 3), laws),
        (Delegates(0 * words, 0), laws),
        (Delegates(0 * words, 2), laws[..., :1].copy()),
    ]:
        with pytest.raises(ValueError, match=r"delegate|law"):
            delegates.describe(table, RUN)
    batch, queries = forests(2, 2)
    ((engine_forests, _),) = batch._groups(RUN)
    with pytest.raises(ValueError, match="room"):
        engine_forests.tree_moments(queries.T.copy(), None, _kernels.Run(1), words)
