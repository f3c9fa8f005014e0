"""Known laws and forests on which the learned floor is measured.

`DEVELOPMENT` guided its design. No choice was made on `UNSEEN`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax
from scipy.stats import zscore

from bench.real_tables import load
from gpu_pasr import ForestDesign
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr.datasets import make_paper_data
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw

Rng = np.random.Generator
N_FRESH = 1000


@dataclass(frozen=True)
class Case:
    """A law at the rows of X and then of `fresh`, and the forest that is grown on X."""

    X: np.ndarray
    fresh: np.ndarray
    whole_law: Law
    truth: np.ndarray
    design: ForestDesign
    task: Task

    @property
    def law(self) -> Law:
        return self.whole_law.take(np.arange(len(self.X)))


def _normal(X: np.ndarray, mean: np.ndarray, deviation, **settings) -> Case:
    law = GaussianLaw(mean, deviation * np.ones(len(X)))
    return Case(X[:-N_FRESH], X[-N_FRESH:], law, mean[:, None], ForestDesign(**settings), Task())


def _labels(X: np.ndarray, shares: np.ndarray, **settings) -> Case:
    shares = shares.reshape(len(X), -1)
    task, design = classes_task(max(2, shares.shape[1])), ForestDesign(**settings)
    return Case(X[:-N_FRESH], X[-N_FRESH:], CategoricalLaw(shares), shares, design, task)


def _friedman(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.random((n + N_FRESH, 10))
    wave = 10 * np.sin(np.pi * X[:, 0] * X[:, 1])
    return X, zscore(wave + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4])


def _real(rng: Rng, name: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of a real table, and their standardised columns."""
    X = load(name)[0]
    X = X[rng.permutation(len(X))[: n + N_FRESH]]
    return X, np.clip(zscore(X), -4, 4)


def uneven_friedman(rng: Rng) -> Case:
    X, mean = _friedman(rng, 3000)
    return _normal(X, mean, 0.2 + 0.6 * X[:, 5], min_samples_leaf=5)


def paper(rng: Rng) -> Case:
    data = make_paper_data(3000 + N_FRESH, 30, n_queries=1, random_state=rng)
    return _normal(data.X, data.mean, np.sqrt(data.variance), max_features=6)


def diamonds(rng: Rng) -> Case:
    X, Z = _real(rng, "diamonds", 3000)
    mean = np.exp(0.6 * Z[:, 0] - 0.1 * Z[:, 2] + 0.1 * Z[:, 3])
    return _normal(X, mean, 0.2 * mean)


def binary_friedman(rng: Rng) -> Case:
    X, mean = _friedman(rng, 3000)
    return _labels(X, expit(1.5 * mean))


def shallow_steps(rng: Rng) -> Case:
    X = rng.normal(size=(3000 + N_FRESH, 10))
    mean = 1.5 * (X[:, 0] > 0) - (X[:, 1] > 0.7) + 0.5 * X[:, 2]
    return _normal(X, mean, 1.0, max_depth=5)


def rare_class(rng: Rng) -> Case:
    X = rng.normal(size=(3000 + N_FRESH, 10))
    return _labels(X, expit(0.8 * X[:, 0] - 0.5 * X[:, 1] + 0.4 * np.abs(X[:, 2]) - 4.2))


def subsampled_interaction(rng: Rng) -> Case:
    X = rng.uniform(-2, 2, (4000 + N_FRESH, 8))
    mean = X[:, 0] * X[:, 1] / 2 + np.abs(X[:, 2])
    deviation = np.exp(X[:, 3] / 4) / 2
    return _normal(X, mean, deviation, bootstrap=False, max_samples=0.4, min_samples_leaf=2)


def categories(rng: Rng) -> Case:
    sizes = (2, 3, 5, 12, 30)
    codes = [rng.choice(k, 3000 + N_FRESH, p=rng.dirichlet(np.full(k, 3))) for k in sizes]
    mean = sum(rng.normal(0, 0.4, k)[code] for k, code in zip(sizes, codes, strict=True))
    X = np.column_stack([*codes, rng.normal(size=len(mean))])
    return _normal(X, mean + 0.5 * X[:, -1], 1.0)


def three_classes(rng: Rng) -> Case:
    X = rng.normal(size=(3000 + N_FRESH, 12))
    logits = [X[:, 0] + 0.5 * X[:, 1], np.sin(2 * X[:, 1]) + 0.5 * X[:, 2] * X[:, 3], -X[:, 4]]
    return _labels(X, softmax(np.column_stack(logits), axis=1), min_samples_leaf=10)


def rare_class_on_real_rows(rng: Rng) -> Case:
    X, Z = _real(rng, "Computers", 3000)
    return _labels(X, expit(0.7 * Z[:, 0] - 0.6 * Z[:, 2] + 0.3 * Z[:, 1] * Z[:, 3] - 3.1))


def uncommon_class_on_real_rows(rng: Rng) -> Case:
    X, Z = _real(rng, "CPS1988", 3000)
    scores = 0.9 * Z[:, 0] - 0.4 * Z[:, 1] ** 2 + 0.5 * Z[:, 2] - 2.4
    return _labels(X, expit(scores), min_samples_leaf=3)


def shallow_smooth(rng: Rng) -> Case:
    X = rng.exponential(size=(6000 + N_FRESH, 6))
    return _normal(X, np.log1p(X[:, 0] * X[:, 1]) + 0.3 * X[:, 2], 0.8, max_depth=3)


def extra_trees(rng: Rng) -> Case:
    X = rng.normal(size=(2500 + N_FRESH, 6)) + rng.normal(size=(2500 + N_FRESH, 1))
    mean = np.tanh(X[:, 0]) + 0.3 * X[:, 1] * X[:, 2]
    return _normal(X, mean, 0.7, splitter="random", bootstrap=False)


def large_sample(rng: Rng) -> Case:
    X = rng.normal(size=(20_000 + N_FRESH, 6))
    mean = np.sin(X[:, 0] + X[:, 1]) + 0.5 * np.maximum(X[:, 2], 0)
    return _normal(X, mean, 0.4 + 0.2 * np.abs(X[:, 3]))


def _by_name(*makers: Callable[[Rng], Case]) -> dict[str, Callable[[Rng], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


DEVELOPMENT = _by_name(
    uneven_friedman,
    paper,
    diamonds,
    binary_friedman,
    shallow_steps,
    shallow_smooth,
    rare_class,
    rare_class_on_real_rows,
)
UNSEEN = _by_name(
    subsampled_interaction, categories, three_classes, uncommon_class_on_real_rows, extra_trees
)
#: Unseen too, and large enough to get the fewest trees.
LARGE = _by_name(large_sample)


def make_case(name: str) -> Case:
    return (DEVELOPMENT | UNSEEN | LARGE)[name](np.random.default_rng(0))


def probe_rows(case: Case) -> dict[str, np.ndarray]:
    """Fresh rows, training rows, and training rows moved by 2% of each column's deviation."""
    noise = np.random.default_rng(1).normal(size=(100, case.X.shape[1]))
    nearby = case.X[100:200] + 0.02 * case.X.std(axis=0) * noise
    return {"fresh": case.fresh[:300], "training": case.X[:100], "nearby": nearby}
