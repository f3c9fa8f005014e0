"""Checks of the GPU path against the host. Each returns what it found, or raises CheckFailed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.moments import PairMoments, pool_trees
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import classes_task
from gpu_pasr._gpu.kernels import DeviceLaw, pair_moments, to_device, tree_moments
from gpu_pasr._replicates.floor import covariance_floor
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuda.placement import race
from gpu_pasr.backends.cuda.proof import TRIALS, require_same_trees
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw

RACE_SHAPE = 20_000, 30
_TOLERANCE = 1e-9
_MOST_STANDARD_ERRORS = 4.0


class CheckFailed(RuntimeError):
    """An answer was wrong."""


def _agreement(*pairs: tuple[Any, Any]) -> str:
    gap = np.max([np.max(np.abs(found - expected)) for found, expected in pairs])
    if not gap <= _TOLERANCE:  # NaN fails too
        raise CheckFailed(f"differs from NumPy by {gap:.1e}")
    return f"within {gap:.1e} of NumPy"


def _check_draws(*laws: Law) -> str:
    arguments = 2**64 - 1, range(5, 24), Run()
    return _agreement(
        *((DeviceLaw(law).draw(*arguments).get(), law.draw(*arguments)) for law in laws)
    )


def check_draw_gaussian() -> str:
    return _check_draws(GaussianLaw(*np.random.default_rng(0).random((2, 301))))


def check_draw_classes() -> str:
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 301)
    return _check_draws(CategoricalLaw(shares), CategoricalLaw(shares[:, :1]))


def check_tree_moments() -> str:
    values = np.random.default_rng(0).normal(size=(37, 3, 101))
    expected = np.stack([values.mean(axis=2), values.var(axis=2, ddof=1)])
    return _agreement((tree_moments(to_device(values)).get(), expected))


def check_pair_moments() -> str:
    generator = np.random.default_rng(0)
    means, variances = generator.random((2, 19, 2, 37, 3))
    signs = np.where(generator.random(19) < 0.5, -1.0, 1.0)
    fields: list[tuple[Any, Any]] = []
    for pooled_trees, pairs in ((0, means), (7, pool_trees(means, variances, 7, signs))):
        found = pair_moments(to_device(means), to_device(variances), signs, pooled_trees)
        expected = PairMoments.from_pairs(pairs, variances)
        fields += zip(dataclasses.astuple(found), dataclasses.astuple(expected), strict=True)
    return _agreement(*fields)


def check_class_columns() -> str:
    """Three classes, of which the outcome lacks one, as a synthetic outcome may."""
    y, task, run = np.repeat([0.0, 2.0], 30), classes_task(3), Run()
    backend = choose_backend(Problem(y[:, None], ForestDesign(), task), "cuml").backend
    found = backend.fit(y, 0, 5, run).predict(y[:, None], run)
    return _agreement((found.mean, task.targets(y)), (found.tree_variance, 0))


def check_floor(backend: str = "cuml", design: ForestDesign | None = None) -> str:
    """Every tree estimates a group's mean, so the floor is the variance of that mean."""
    sizes, n_replicates, n_trees = np.array([20, 40]), 20, 16
    X = np.repeat([[0.0], [1.0]], sizes, axis=0)
    Y = np.random.default_rng(0).normal(5 * X[:, 0], 1, (n_replicates, len(X)))
    found = covariance_floor(
        X, Y, X[[0, -1]], design, trees_per_forest=n_trees, backend=backend, n_jobs=1,
        random_state=0,
    )  # fmt: skip
    expected = np.var(np.add.reduceat(Y, [0, sizes[0]], axis=1) / sizes, axis=0, ddof=1)
    # Given Y, only the trees are random, and each has a variance of at most 1 / size.
    standard_error = np.sqrt(2 * expected / (sizes * n_trees * (n_replicates - 1)))
    gap = np.max(np.abs(found.estimate - expected) / standard_error)
    summary = f"{gap:.1f} standard errors from the closed form"
    if not gap <= _MOST_STANDARD_ERRORS:
        raise CheckFailed(summary)
    return summary


def check_cuda_trees() -> str:
    require_same_trees()
    return f"the CPU's bits for {', '.join(TRIALS)}"


def check_cuda_speed() -> str:
    X, run = np.random.default_rng(0).normal(size=RACE_SHAPE), Run.from_options(-1)
    speeds = race(Problem(X, ForestDesign()), run)
    return f"{speeds} ({run.n_threads} threads), at {X.shape[0]:,} x {X.shape[1]}"


CUDA_CHECKS: dict[str, Callable[[], str]] = {
    "cuda trees": check_cuda_trees,
    "cuda speed": check_cuda_speed,
}
DEVICE_CHECKS: dict[str, Callable[[], str]] = {
    "kernel draw_gaussian": check_draw_gaussian,
    "kernel draw_classes": check_draw_classes,
    "kernel tree_moments": check_tree_moments,
    "kernel pair_moments": check_pair_moments,
    "cuml class probabilities": check_class_columns,
    "cuml floor": check_floor,
}
