"""The suite must fail a faulty backend. Each of these is the native one with a single fault."""

import dataclasses

import numpy as np
import pytest

from gpu_pasr._core.keys import derive
from gpu_pasr.backends.base import Predictions
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.native.forest import NativeForest
from tests.backends.suite import BackendSuite


@pytest.fixture
def suite():
    suite = BackendSuite()
    suite.name = "native"
    return suite


def distort(monkeypatch, role, change, field="mean"):
    """Pass one field of the deployed or the replicate forests' predictions through `change`."""
    owner, name = (
        (NativeForest, "predict") if role == "deployed" else (NativeBackend, "predict_forests")
    )
    sound = getattr(owner, name)

    def faulty(*arguments):
        found = sound(*arguments)
        return dataclasses.replace(found, **{field: change(getattr(found, field))})

    monkeypatch.setattr(owner, name, faulty)


def shrunken(share):
    return lambda mean: mean - share * (mean - mean.mean(axis=-2, keepdims=True))


def noisy(share):
    generator = np.random.default_rng(0)
    return lambda mean: mean + generator.normal(0, share * mean.std(), mean.shape)


@pytest.mark.parametrize("in_every", [1, 3], ids=["half", "a sixth"])
def test_a_pair_that_shares_trees(suite, paper, continuous, monkeypatch, in_every):
    sound = NativeBackend.predict_forests

    def faulty(backend, outcomes, keys, n_trees, queries, run):
        trees = []
        for tree in range(n_trees):
            own = np.array([[derive(int(key), tree) for key in pair] for pair in keys], keys.dtype)
            if tree == 0:
                own[::in_every, 1] = own[::in_every, 0]
            trees.append(sound(backend, outcomes, own, 1, queries, run).mean)
        return Predictions(np.mean(trees, axis=0))

    monkeypatch.setattr(NativeBackend, "predict_forests", faulty)
    with pytest.raises(AssertionError, match="are correlated"):
        suite.test_the_two_forests_of_a_pair_are_independent(paper, continuous)


def test_a_pair_that_shares_its_rows_but_not_its_splits(suite, paper, continuous, monkeypatch):
    def faulty(backend, outcomes, keys, n_trees, queries, run):
        sides = [backend.open_forests(outcomes, keys[:, :1].copy(), n_trees, s) for s in (0, 1)]
        return Predictions.concatenate([side.predict(queries, run) for side in sides], axis=1)

    monkeypatch.setattr(NativeBackend, "predict_forests", faulty)
    with pytest.raises(AssertionError, match="are correlated"):
        suite.test_the_two_forests_of_a_pair_are_independent(paper, continuous)


def test_a_reduction_of_other_pairs(suite, paper, monkeypatch):
    sound = NativeBackend.reduce_pairs

    def faulty(*arguments):
        return [dataclasses.replace(block, ab=1.01 * block.ab) for block in sound(*arguments)]

    monkeypatch.setattr(NativeBackend, "reduce_pairs", faulty)
    with pytest.raises(AssertionError, match="other pairs"):
        suite.test_replicates_do_not_depend_on_their_grouping(paper, 0)


@pytest.mark.parametrize("role", ["deployed", "replicate"])
@pytest.mark.parametrize(
    ("change", "symptom"),
    [(shrunken(0.06), "slope"), (noisy(0.25), "scatter"), (lambda mean: mean + 0.12, "level")],
    ids=["shrunken", "noisy", "shifted"],
)
def test_distorted_predictions(suite, monkeypatch, role, change, symptom):
    distort(monkeypatch, role, change)
    with pytest.raises(AssertionError, match=f"the {symptom} is"):
        suite.test_forests_are_like_scikit_learns(role, "numbers")


@pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
@pytest.mark.parametrize("change", [shrunken(0.1), noisy(0.25)], ids=["shrunken", "noisy"])
def test_distorted_predictions_end_to_end(suite, monkeypatch, change):
    distort(monkeypatch, "deployed", change)
    with pytest.raises(AssertionError, match="from the reference's"):
        suite.test_regressor_end_to_end("paper")


@pytest.mark.parametrize("role", ["deployed", "replicate"])
@pytest.mark.parametrize("change", [shrunken(0.001), noisy(0.001)], ids=["shrunken", "noisy"])
def test_the_faintest_distortion_of_a_step(suite, monkeypatch, role, change):
    distort(monkeypatch, role, change)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        suite.test_a_step_is_learned_exactly()


def test_a_tree_variance_with_the_wrong_divisor(suite, paper, continuous, monkeypatch):
    distort(monkeypatch, "deployed", lambda variance: variance * 2 / 3, "tree_variance")
    with pytest.raises(AssertionError, match="tree variance is off"):
        suite.test_tree_variance_predicts_the_spread_of_forests(paper, continuous)
