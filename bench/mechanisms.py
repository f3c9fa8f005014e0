"""Known laws of Y given X, against which coverage is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, softmax

from gpu_pasr.datasets import make_paper_data

Rng = np.random.Generator


@dataclass(frozen=True)
class Sample:
    """Training data, and fresh rows with their outcomes and true means or probabilities."""

    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    y_new: np.ndarray
    truth: np.ndarray


def split(X: np.ndarray, y: np.ndarray, truth: np.ndarray, n: int) -> Sample:
    return Sample(X[:n], y[:n], X[n:], y[n:], truth[n:])


def draw_labels(rng: Rng, X: np.ndarray, shares: np.ndarray, n: int) -> Sample:
    if shares.ndim == 1:
        shares = np.column_stack([1 - shares, shares])
    y = (rng.random((len(X), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return split(X, y, shares, n)


def _paper(rng: Rng, n: int, m: int, p: int = 10) -> tuple[np.ndarray, ...]:
    data = make_paper_data(n, p, n_queries=m, random_state=rng)
    return (
        np.vstack([data.X, data.X_query]),
        np.r_[data.mean, data.query_mean],
        np.sqrt(np.r_[data.variance, data.query_variance]),
        np.r_[data.probability, data.query_probability],
    )


def _friedman(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.random((rows, 10))
    wave = 10 * np.sin(np.pi * X[:, 0] * X[:, 1])
    return X, wave + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def _steps(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(rows, 10))
    return X, 1.5 * (X[:, 0] > 0) - (X[:, 1] > 0.7) + (X[:, 0] > 0) * (X[:, 2] < -0.3) - 0.7


def _paper_with_noise(noise: Callable[[Rng, int], np.ndarray]) -> Callable[..., Sample]:
    def draw(rng: Rng, n: int, m: int) -> Sample:
        X, mean, deviation, _ = _paper(rng, n, m)
        return split(X, mean + deviation * noise(rng, n + m), mean, n)

    return draw


def _normal(surface: Callable[..., tuple], deviation: float) -> Callable[..., Sample]:
    def draw(rng: Rng, n: int, m: int) -> Sample:
        X, mean = surface(rng, n + m)
        return split(X, rng.normal(mean, deviation), mean, n)

    return draw


def _logistic(surface: Callable[..., tuple], centre: float, scale: float) -> Callable[..., Sample]:
    def draw(rng: Rng, n: int, m: int) -> Sample:
        X, mean = surface(rng, n + m)
        return draw_labels(rng, X, expit((mean - centre) / scale), n)

    return draw


def _flat(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(size=(rows, 10)), np.zeros(rows)


def _paper_binary(rng: Rng, n: int, m: int) -> Sample:
    X, _, _, probability = _paper(rng, n, m)
    return draw_labels(rng, X, probability, n)


def _rare(rng: Rng, n: int, m: int) -> Sample:
    X = rng.normal(size=(n + m, 10))
    logit = 0.8 * X[:, 0] - 0.5 * X[:, 1] + 0.4 * np.abs(X[:, 2])
    intercept = brentq(lambda shift: expit(shift + logit).mean() - 0.03, -20, 0)
    sample = draw_labels(rng, X, expit(intercept + logit), n)
    return sample if sample.y.any() else _rare(rng, n, m)


def _three_classes(rng: Rng, n: int, m: int) -> Sample:
    X = rng.normal(size=(n + m, 10))
    logits = [X[:, 0] + 0.5 * X[:, 1], np.sin(2 * X[:, 1]) + 0.5 * X[:, 2] * X[:, 3], 0.3 - X[:, 4]]
    return draw_labels(rng, X, softmax(np.column_stack(logits), axis=1), n)


REGRESSION = {
    "paper": _paper_with_noise(lambda rng, size: rng.normal(size=size)),
    "friedman": _normal(_friedman, 2.0),
    "no signal": _normal(_flat, 1.0),
    "steps": _normal(_steps, 1.0),
    "skewed": _paper_with_noise(lambda rng, size: rng.exponential(size=size) - 1),
    "t3": _paper_with_noise(lambda rng, size: rng.standard_t(3, size) / np.sqrt(3)),
}
CLASSIFICATION = {
    "paper, binary": _paper_binary,
    "friedman, binary": _logistic(_friedman, 14.4, 3.5),
    "no signal, binary": _logistic(_flat, 0.4, 1.0),
    "steps, binary": _logistic(_steps, 0.0, 1.0),
    "3% prevalence": _rare,
    "three classes": _three_classes,
}
