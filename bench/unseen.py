"""Known laws of Y given X on which no constant was fitted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit, softmax

from bench.mechanisms import Rng, Sample, draw_labels, split


def _correlated(rng: Rng, rows: int, n_features: int) -> np.ndarray:
    return (rng.normal(size=(rows, n_features)) + rng.normal(size=(rows, 1))) / np.sqrt(2)


def _interaction(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(rows, 10))
    return X, X[:, 0] * X[:, 1]


def _ishigami(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.uniform(-np.pi, np.pi, (rows, 6))
    return X, (np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2 - 3.5) / 3


def _phase(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Friedman's third function."""
    X = rng.uniform([0, 40 * np.pi, 0, 1, 0, 0], [100, 560 * np.pi, 1, 11, 1, 1], (rows, 6))
    return X, 5 * (np.arctan2(X[:, 1] * X[:, 2] - 1 / (X[:, 1] * X[:, 3]), X[:, 0]) - 1.3)


def _dense(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = _correlated(rng, rows, 20)
    return X, X @ (np.cos(np.arange(20)) / np.sqrt(1 + np.arange(20)))


def _rules(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = np.column_stack([rng.random((rows, 5)), rng.integers(0, 6, (rows, 3))])
    left = np.where(X[:, 1] < 0.3, -1.5, 0.5 * (X[:, 5] % 2))
    return X, np.where(X[:, 0] < 0.6, left, np.where(X[:, 6] > 3, 2, X[:, 2] - 0.5))


def _saturating(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = np.exp(0.8 * _correlated(rng, rows, 8))
    return X, 4 * X[:, 0] / (1 + X[:, 0] + X[:, 1]) + np.log(X[:, 2]) - np.minimum(X[:, 3], 1) - 0.5


def _counts(rng: Rng, n: int, m: int) -> Sample:
    X = rng.uniform(-1, 1, (n + m, 8))
    mean = np.exp(0.5 + X[:, 0] - X[:, 1] ** 2 + 0.7 * X[:, 2] * (X[:, 3] > 0))
    return split(X, 1.0 * rng.poisson(mean), mean, n)


def _four_classes(rng: Rng, n: int, m: int) -> Sample:
    X = rng.normal(size=(n + m, 6))
    centres = np.array([[1, 0, 0], [-0.5, 1, 0], [-0.5, -1, 0.5], [0, 0, -0.5]])
    logits = -np.sum((X[:, None, :3] - centres) ** 2, axis=2) * [0.5, 0.5, 0.3, 0.8]
    return draw_labels(rng, X, softmax(logits, axis=1), n)


def _normal(surface: Callable[..., tuple]) -> Callable[..., Sample]:
    def draw(rng: Rng, n: int, m: int) -> Sample:
        X, mean = surface(rng, n + m)
        return split(X, rng.normal(mean), mean, n)

    return draw


def _binary(surface: Callable[..., tuple], shift: float = 0) -> Callable[..., Sample]:
    def draw(rng: Rng, n: int, m: int) -> Sample:
        X, mean = surface(rng, n + m)
        return draw_labels(rng, X, expit(mean + shift), n)

    return draw


REGRESSION = {
    "pure interaction": _normal(_interaction),
    "Ishigami": _normal(_ishigami),
    "phase angle": _normal(_phase),
    "dense linear": _normal(_dense),
    "nested rules": _normal(_rules),
    "counts": _counts,
}
CLASSIFICATION = {
    "pure interaction, binary": _binary(_interaction),
    "Ishigami, binary": _binary(_ishigami),
    "nested rules, binary": _binary(_rules),
    "saturating, 8% prevalence": _binary(_saturating, -2.9),
    "four classes": _four_classes,
}
