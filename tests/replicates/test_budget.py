import dataclasses
import functools

import numpy as np
import pytest

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._inference import fitting
from gpu_pasr._replicates.budget import typical_rho
from gpu_pasr._replicates.job import Job
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr.backends.base import Traits


def budget(model):
    return model.n_replicates_, model.trees_per_forest_


@pytest.mark.parametrize("estimator", [PASRRegressor, PASRClassifier])
@pytest.mark.slow
def test_repeated_floors_vary_by_about_rtol(paper, continuous, binary, estimator):
    y = continuous if estimator is PASRRegressor else binary
    fitted = estimator(rtol=0.3, random_state=0).fit(paper.X, y)._fitted
    jobs = [Job(fitted.backend, dataclasses.replace(fitted.plan, key=key)) for key in range(30)]
    floors = np.array([next(job.moments(paper.X_query, Run()))[1].floor for job in jobs])
    typical = np.median(floors.std(axis=0, ddof=1) / floors.mean(axis=0))
    # The pilot's own error is about 6%, and that of this median about 4%.
    assert abs(typical / 0.3 - 1) < 4 * np.hypot(0.06, 0.04)


def test_halving_rtol_takes_four_times_the_replicates(paper, continuous):
    coarse, fine = (
        PASRRegressor(rtol=r, random_state=0).fit(paper.X, continuous) for r in (0.2, 0.1)
    )
    assert fine.trees_per_forest_ == coarse.trees_per_forest_
    assert fine.n_replicates_ == pytest.approx(4 * coarse.n_replicates_, abs=8)


@pytest.mark.slow
def test_a_stated_half_of_the_budget_is_kept_and_the_other_makes_up(paper, continuous):
    def fit(**options):
        return budget(PASRRegressor(random_state=0, **options).fit(paper.X, continuous))

    replicates, trees = fit()
    assert fit(trees_per_forest=1)[1] == 1
    assert fit(trees_per_forest=1)[0] > replicates > fit(trees_per_forest=100)[0]
    assert fit(n_replicates=300)[0] == 300
    assert fit(n_replicates=300)[1] > trees > fit(n_replicates=5000)[1]


def test_a_high_cost_for_each_fit_means_fewer_larger_forests(paper, continuous, monkeypatch):
    replicates, trees = budget(PASRRegressor(random_state=0).fit(paper.X, continuous))
    costly_traits = functools.partial(Traits, fit_overhead=100.0)
    monkeypatch.setattr("gpu_pasr.backends.native.backend.Traits", costly_traits)
    costly = PASRRegressor(random_state=0).fit(paper.X, continuous)
    assert costly.n_replicates_ < replicates
    assert costly.trees_per_forest_ > 2 * trees


def test_a_rare_class_gets_more_replicates():
    rng = np.random.default_rng(0)
    X, draws = rng.normal(size=(400, 5)), rng.random(400)
    rare, even = (
        PASRClassifier(ForestDesign(50), random_state=0).fit(X, draws < share)
        for share in (0.02, 0.5)
    )
    assert rare.n_replicates_ > 1.5 * even.n_replicates_


def test_a_very_long_job_is_announced_with_its_time(paper, continuous, monkeypatch):
    monkeypatch.setattr(fitting, "_LONG_JOB_SECONDS", 0)
    with pytest.warns(PASRWarning, match=r"grow [\d,]+ trees, .* about \d+:\d\d:\d\d"):
        PASRRegressor(floor="replicates", random_state=0).fit(paper.X, continuous)


@pytest.mark.parametrize(
    ("rho", "n_rows", "expected"), [(20, 500, 20), (200, 5000, 200), (1e9, 10, 100)]
)
def test_a_large_rho_is_believed_only_if_the_pilot_resolves_it(rho, n_rows, expected):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(16, 1, n_rows, 1))
    pairs = shared + np.sqrt(rho / 16) * rng.normal(size=(16, 2, n_rows, 1))
    pilot = Pilot(PairMoments.from_pairs(pairs), 16, False, 0.0)
    # A row's estimate of 1 / rho has an error of about 1 / 50.
    assert typical_rho(pilot) == pytest.approx(expected, rel=0.25)
