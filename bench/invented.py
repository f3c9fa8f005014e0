"""Mechanisms drawn at random, on which the constants in bench/allowance.py are fitted.

Each has its own features, its own sum of random parts, and its own strength of signal.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, ndtr, softmax

from bench.mechanisms import Rng, Sample, draw_labels, split

# Each takes four standardised features and a number in (-1, 1).
PARTS = (
    lambda x, t: x[0],
    lambda x, t: x[0] + t * x[1] + 0.5 * x[2],
    lambda x, t: np.sin((2 + t) * x[0] + 3 * t),
    lambda x, t: np.abs(x[0] - t),
    lambda x, t: (x[0] - t) ** 2,
    lambda x, t: np.exp(0.6 * x[0]),
    lambda x, t: 1.0 * (x[0] > t),
    lambda x, t: 1.0 * (x[0] > t) * (x[1] < 0.5),
    lambda x, t: (x[0] + t) * x[1],
    lambda x, t: x[0] * (x[1] > t),
    lambda x, t: np.maximum(x[0], x[1] + t),
    lambda x, t: np.tanh(x[0] + x[1] - x[2] + t),
    lambda x, t: np.sin(x[0] + (1 + t) * x[1]),
    lambda x, t: np.exp(-((x[0] - t) ** 2 + x[1] ** 2) / 2),
    lambda x, t: np.hypot(x[0], x[1] + t * x[2]),
    lambda x, t: x[0] * np.tanh(x[1]) * (x[2] + t + (x[3] > 0)),
)


def _features(rng: Rng, rows: int) -> np.ndarray:
    n_features, correlation = rng.choice([4, 6, 10, 10, 15, 25]), rng.choice([0, 0, 0.3, 0.6])
    Z = rng.normal(size=(rows, n_features))
    for column in range(1, n_features):
        Z[:, column] = correlation * Z[:, column - 1] + np.sqrt(1 - correlation**2) * Z[:, column]
    margins = (lambda z: z, ndtr, lambda z: np.exp(z / 2), lambda z: np.floor(4 * ndtr(z)), np.sign)
    chances = np.eye(5)[rng.integers(2)] if rng.random() < 0.6 else [0.3, 0.2, 0.2, 0.15, 0.15]
    return np.column_stack([margins[rng.choice(5, p=chances)](z) for z in Z.T])


def _signal(rng: Rng, X: np.ndarray) -> np.ndarray:
    """With mean 0 and variance 1."""
    Z, total = ((X - X.mean(axis=0)) / X.std(axis=0)).T, np.zeros(len(X))
    for _ in range(rng.integers(1, 7)):
        part = PARTS[rng.integers(len(PARTS))](Z[rng.permutation(len(Z))[:4]], rng.uniform(-1, 1))
        total += rng.normal() * part / (part.std() or 1)
    if rng.random() < 0.3:
        total += rng.normal(size=len(Z)) @ Z / np.sqrt(len(Z))
    return (total - total.mean()) / (total.std() or 1)


def invent(rng: Rng, n: int, m: int, n_classes: int) -> Sample:
    """A new mechanism and a sample of it. A regression has 0 classes."""
    X = _features(rng, n + m)
    strength = 0 if rng.random() < 0.04 else np.exp(rng.normal(0, 0.7))
    if n_classes > 2:
        logits = np.column_stack([_signal(rng, X) for _ in range(n_classes)])
        return draw_labels(rng, X, softmax(0.7 * strength * logits, axis=1), n)
    mean = strength * _signal(rng, X)
    if n_classes:
        return draw_labels(rng, X, expit(mean + rng.choice([0, 0, -1, -2, -3])), n)
    deviation = np.exp(rng.choice([0, 0, 0.35]) * np.tanh(_signal(rng, X)))
    noises = rng.normal(size=n + m), rng.exponential(size=n + m) - 1, rng.standard_t(4, n + m) / 1.4
    return split(X, mean + deviation * noises[rng.choice(3, p=[0.6, 0.2, 0.2])], mean, n)
