"""The group effect keeps each row's law, and is recovered from data."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from gpu_pasr._core.groups import degrees_of_freedom, design_effect
from gpu_pasr._core.run import Run
from gpu_pasr._methods.conformal import as_if_independent
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.causal import ArmNoise, CausalLaw
from gpu_pasr.laws.gaussian import GaussianLaw
from gpu_pasr.laws.group_effect import GroupEffect
from gpu_pasr.laws.shaped import BIN_EDGES, LatentLaw, ShapedLaw
from gpu_pasr.laws.survival import Hazards, SurvivalLaw
from tests.marks import first_is_quick

RUN, N = Run(), 8000
GROUPS = np.arange(N) // 8
X = np.random.default_rng(0).uniform(0.2, 0.6, N)
NORMAL = ndtri((np.arange(200) + 0.5) / 200)
STEPS = np.arange(1.0, 9)
LATENT = LatentLaw(X, 1 + X, np.tile(np.diff(BIN_EDGES), (N, 1)), NORMAL)
#: Each law, with a correlation for each of its streams.
LAWS = {
    "three classes": (CategoricalLaw(np.column_stack([X, 0.7 - X, 0.3 + 0 * X])), [0.1, 0.7]),
    "normal": (GaussianLaw(X, 1 + X), [0.3]),
    "rare class": (CategoricalLaw(X[:, None] / 4), [0.5]),
    "mostly zero": (ShapedLaw(LATENT, np.array([0.8, 1.5, 2]), np.arange(4.0)), [0.4]),
    "survival": (
        SurvivalLaw(*(Hazards(STEPS, STEPS / 3, STEPS[-1:] / 3, X[:, None] * k) for k in (2, 1))),
        [0.5, 0.2],
    ),
    "treatment": (
        CausalLaw(X, X, ArmNoise(1 + X, NORMAL), ArmNoise(2 - X, NORMAL)),
        [0.2, 0.2, 0.5],
    ),
}


def grouped(name):
    law, correlations = LAWS[name]
    return replace(law, group_effect=GroupEffect(GROUPS, np.array(correlations)))


@pytest.mark.parametrize("name", LAWS)
def test_each_row_keeps_its_law(name):
    rows, replicates = np.array([0, 1, 9]), range(3000)
    plain, shared = (
        law.take(rows).draw(1, replicates, RUN) for law in (LAWS[name][0], grouped(name))
    )
    for power in (1, 2):
        error = np.sqrt(2 * np.var(plain**power, axis=0) / len(replicates))
        assert np.all(np.abs(np.mean(plain**power - shared**power, axis=0)) < 4 * error)
    first = shared.reshape(len(shared), -1, 3)[:, 0].T
    _, same_group, other_group = np.corrcoef(first)[0] * np.sqrt(len(replicates))
    assert abs(other_group) < 4 < same_group
    assert_array_equal(grouped(name).take(rows).draw(1, range(7, 9), RUN), shared[7:9])


@pytest.mark.parametrize("name", first_is_quick(LAWS))
def test_the_correlations_are_recovered(name):
    law, correlations = LAWS[name]
    observed = grouped(name).draw_observed(5, range(1), RUN)[0]
    found = with_group_effect(law, law, observed, SimpleNamespace(groups=GROUPS, key=1, run=RUN))
    # With 1,000 groups, the standard error is at most about 0.03.
    assert_allclose(found.group_effect.correlations, correlations, atol=0.09)


def test_copies_are_drawn_as_copies(sites):
    law = CategoricalLaw(sites.X[:, :1])
    training = SimpleNamespace(groups=sites.groups, key=1, run=RUN)
    found = with_group_effect(law, law, 1.0 * (sites.y > 0), training)
    assert found.group_effect.correlations == 1


def test_the_design_effect_is_kishs():
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(2, N))
    residuals = np.column_stack([own, shared[GROUPS] + own, shared[GROUPS]])
    assert_allclose(design_effect(residuals, GROUPS), [1, 1 + 7 / 2, 8], rtol=0.15)
    assert_allclose(degrees_of_freedom(residuals, GROUPS), 999, rtol=0.25)
    assert np.all(degrees_of_freedom(residuals * (GROUPS < 5)[:, None], GROUPS) < 15)


def test_conformal_scores_count_a_group_of_copies_once():
    scores = np.random.default_rng(0).normal(size=(2, 100))
    groups = np.r_[np.arange(300) % 100, np.zeros(500, int)]
    assert_array_equal(as_if_independent(scores[:, groups], groups), np.sort(scores))
    unrelated = as_if_independent(np.random.default_rng(1).normal(size=(2, N)), GROUPS)
    assert unrelated.shape[1] > 0.9 * N
