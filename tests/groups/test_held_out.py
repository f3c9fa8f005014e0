"""Trees draw whole groups, and nothing that is held out has seen its group."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor

from gpu_pasr import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.term_search import fit_terms
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuda.forests import why_not_on_device
from tests.kernels.engine import make_engine

RUN = Run()


def backend_of(sites, forest, name="auto", **options):
    return choose_backend(Problem(sites.X, forest, groups=sites.groups, **options), name).backend


def root_weights(sites, n_trees, weights=None, **settings):
    """Each tree's weight on each row, from trees that cannot split."""
    design = ForestDesign(min_samples_split=10**6, **settings)
    backend = backend_of(sites, design, sample_weight=weights)
    keys = np.arange(n_trees, dtype=np.uint64)[None]
    return backend.open_forests(sites.y[None], keys, 1).weights(sites.new[:1], RUN).toarray()


@pytest.mark.parametrize(
    ("settings", "n_groups"),
    [
        ({}, 60 * (1 - (59 / 60) ** 60)),
        ({"bootstrap": False, "max_samples": 0.5}, 30),
        ({"bootstrap": False, "max_samples": 36}, 12),
        ({"bootstrap": False, "max_samples": 0.5, "honest": True, "honesty_fraction": 0.7}, 9),
        ({"max_samples": 1, "honest": True}, 1),
    ],
)
def test_a_tree_has_all_of_a_group_or_none(sites, settings, n_groups):
    weights = root_weights(sites, 100, **settings)
    by_group = weights[:, np.unique(sites.groups, return_index=True)[1]]
    assert_array_equal(weights, by_group[:, sites.groups])
    counts = np.count_nonzero(by_group, axis=1)
    assert abs(counts.mean() - n_groups) <= 4 * counts.std() / 10


@pytest.mark.parametrize("bootstrap", [True, False])
def test_rows_count_by_their_weights(sites, bootstrap):
    given = np.random.default_rng(0).integers(4, size=len(sites.y)) * (1.0 + sites.groups % 2)
    found = root_weights(sites, 2000, given, bootstrap=bootstrap, max_samples=150)
    # Dividing by each tree's total leaves a bias of the order of one over the number of groups.
    allowed = 4 * found.std(axis=0) / np.sqrt(2000) + 3 / 60 * found.mean(axis=0)
    assert np.all(np.abs(found.mean(axis=0) - given / given.sum()) <= allowed)


@pytest.mark.parametrize(
    "settings", [{}, {"honest": True}, {"bootstrap": False, "max_samples": 30}]
)
def test_groups_of_one_row_grow_the_plain_trees(sites, settings):
    X, y, design = sites.X[:60], sites.y[:60], ForestDesign(5, **settings)
    plain, grouped = (
        choose_backend(Problem(X, design, groups=groups), "native").backend.fit(y, 1, 5, RUN)
        for groups in (None, np.arange(60))
    )
    assert_array_equal(plain.predict(sites.new, RUN).mean, grouped.predict(sites.new, RUN).mean)


@pytest.mark.parametrize(
    ("forest", "name", "draws_groups"),
    [
        (ForestDesign(30), "native", True),
        (ForestDesign(30, honest=True), "native", True),
        (ForestDesign(3, bootstrap=False), "native", True),
        (ForestDesign(4), "sklearn", False),
        (RandomForestRegressor(30), "auto", False),
    ],
)
def test_a_groups_outcomes_do_not_move_its_held_out_predictions(sites, forest, name, draws_groups):
    backend, inside = backend_of(sites, forest, name), sites.groups == 4
    assert backend.traits.draws_groups == draws_groups
    for grower in (backend, helper_backend(backend, sites.X)):
        before, after = (
            Training.grow(grower, y, 1, RUN).held_out.mean for y in (sites.y, sites.y + 9 * inside)
        )
        assert_allclose(before[inside], after[inside], atol=1e-12)
        assert np.abs(before - after).max() > 0.1


def test_a_users_forest_keeps_its_procedure(sites):
    forest = RandomForestRegressor(5)
    plain = choose_backend(Problem(sites.X, forest), "auto").backend
    first, second = (
        backend.fit(sites.y, 1, 5, RUN).predict(sites.new, RUN).mean
        for backend in (plain, backend_of(sites, forest))
    )
    assert_array_equal(first, second)


def test_the_device_leaves_groups_to_the_cpu(sites):
    procedure = backend_of(sites, ForestDesign()).grower.procedure(sites.y)
    assert why_not_on_device(procedure) == "groups drawn whole"


@pytest.mark.parametrize(
    "settings",
    [
        {"groups": np.zeros(9, np.uint32)},
        {"groups": np.full(10, 2**32 - 1, np.uint32)},
        {"groups": np.full(10, 1, np.uint32)},
        {"n_group_draws": 0},
        {"n_group_draws": 6, "bootstrap": False},
        {"pool": np.array([5], np.uint32)},
        {"row_weights": np.r_[0, 0, np.ones(8)]},
    ],
)
def test_the_engine_refuses_unsafe_groups(sites, settings):
    sound = {"groups": np.arange(10, dtype=np.uint32) // 2, "n_group_draws": 5}
    make_engine(sites.X[:10], **sound)
    with pytest.raises(ValueError, match=r"groups|range|positive"):
        make_engine(sites.X[:10], **sound | settings)


def test_copies_are_no_evidence_for_a_term():
    rng, groups = np.random.default_rng(0), np.arange(600) % 100
    X = rng.random((100, 4))
    y = 3 * X[:, :1] + rng.normal(size=(100, 1))
    terms = fit_terms(X[groups], y[groups], groups % 4, False, groups)
    # A line's squared error is about 2 / 75. Taking the copies for evidence gives over 0.3.
    assert np.mean((terms.scores(X) - 3 * X[:, :1]) ** 2) < 0.1
