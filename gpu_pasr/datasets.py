"""The data-generating mechanism of O'Connell's simulation study, with its true values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gpu_pasr._core.arrays import Floats

__all__ = ["PaperData", "make_paper_data"]

_Seed = int | np.random.Generator | None

_PREVALENCE = 0.4
_JITTER = 0.02
_LATENT_SHARE = 0.35
# Predictors are numbered from 1, as in the paper. These are the discrete ones' level probabilities.
_DISCRETE = {
    6: (0.6, 0.4),
    7: (0.5, 0.5),
    8: (0.6, 0.3, 0.1),
    10: (0.5, 0.5),
    19: (0.65, 0.35),
    20: (0.55, 0.45),
    21: (0.75, 0.25),
    22: (0.45, 0.55),
    23: (0.6, 0.4),
    24: (0.5, 0.35, 0.15),
    25: (0.55, 0.25, 0.15, 0.05),
    26: (0.65, 0.25, 0.1),
    27: (0.94, 0.06),
}


@dataclass(frozen=True, eq=False)
class PaperData:
    """Training rows and query rows, with the true law of the outcome at each.

    Attributes
    ----------
    X : ndarray of shape (n_samples, n_features)
    mean, variance : ndarray of shape (n_samples,)
        Of the continuous outcome, which is normal.
    probability : ndarray of shape (n_samples,)
        That the binary outcome is 1. Its average is 0.4.
    X_query : ndarray of shape (n_queries, n_features)
    query_mean, query_variance, query_probability : ndarray of shape (n_queries,)
    """

    X: Floats
    mean: Floats
    variance: Floats
    probability: Floats
    X_query: Floats
    query_mean: Floats
    query_variance: Floats
    query_probability: Floats

    def draw_continuous(self, size: int | None = None, *, random_state: _Seed = None) -> Floats:
        """Draw the continuous outcome at the training rows.

        Parameters
        ----------
        size : int, optional
            The number of independent outcome vectors.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray of shape (n_samples,), or (size, n_samples) if `size` is given
        """
        rng = np.random.default_rng(random_state)
        return rng.normal(self.mean, np.sqrt(self.variance), self._shape(size))

    def draw_binary(self, size: int | None = None, *, random_state: _Seed = None) -> Floats:
        """Draw the 0/1 outcome at the training rows.

        Parameters
        ----------
        size : int, optional
            The number of independent outcome vectors.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray of shape (n_samples,), or (size, n_samples) if `size` is given
        """
        rng = np.random.default_rng(random_state)
        return (rng.random(self._shape(size)) < self.probability).astype(np.float64)

    def _shape(self, size: int | None) -> tuple[int, ...]:
        return (len(self.X),) if size is None else (size, len(self.X))


def make_paper_data(
    n_samples: int = 400,
    n_features: int = 10,
    *,
    n_queries: int = 400,
    queries: str = "fresh",
    random_state: _Seed = None,
) -> PaperData:
    """Draw predictors from the paper's mechanism, and give the true outcome laws at them.

    Parameters
    ----------
    n_samples : int, default=400
    n_features : int, default=10
        Either 10, or 30 and above. Features past the 27th carry no signal. At 10, the paper's
        terms in x11 and x12 are taken at zero.
    n_queries : int, default=400
    queries : {"fresh", "jittered"}, default="fresh"
        New draws, or the paper's test points: training rows whose continuous features are moved by
        normal noise with standard deviation 0.02.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    PaperData
    """
    if n_features != 10 and n_features < 30:
        raise ValueError(f"n_features must be 10, or at least 30; got {n_features}.")
    if n_samples < 2 or n_queries < 0:
        raise ValueError(
            "n_samples must be at least 2 and n_queries at least 0; "
            f"got {n_samples} and {n_queries}."
        )
    if queries not in ("fresh", "jittered"):
        raise ValueError(f"queries must be 'fresh' or 'jittered'; got {queries!r}.")
    rng = np.random.default_rng(random_state)
    continuous = np.array([number not in _DISCRETE for number in range(1, n_features + 1)])
    X = _draw_predictors(rng, n_samples, n_features)
    centre = np.where(continuous, X.mean(axis=0), 0.0)
    scale = np.where(continuous, X.std(axis=0, ddof=1), 1.0)
    X = (X - centre) / scale
    if queries == "fresh":
        X_query = (_draw_predictors(rng, n_queries, n_features) - centre) / scale
    else:
        jitter = rng.normal(0, _JITTER, (n_queries, n_features)) * continuous
        X_query = X[rng.integers(n_samples, size=n_queries)] + jitter

    mean_square = float(np.mean(X[:, 2] ** 2))
    mean, variance, logit = _outcome_laws(X, mean_square)
    query_mean, query_variance, query_logit = _outcome_laws(X_query, mean_square)
    intercept = brentq(lambda shift: expit(shift + logit).mean() - _PREVALENCE, -100, 100)
    return PaperData(
        X=X,
        mean=mean,
        variance=variance,
        probability=expit(intercept + logit),
        X_query=X_query,
        query_mean=query_mean,
        query_variance=query_variance,
        query_probability=expit(intercept + query_logit),
    )


def _draw_predictors(rng: np.random.Generator, n: int, n_features: int) -> Floats:
    """Draw the raw predictors. Scales are left out where standardising would remove them."""
    latent = np.sqrt(_LATENT_SHARE) * rng.normal(size=n)

    def correlated(noise: Floats) -> Floats:
        return latent + np.sqrt(1 - _LATENT_SHARE) * noise

    shaped = {
        2: lambda: rng.standard_t(5, n),
        5: lambda: rng.gamma(2, size=n),
        11: lambda: rng.lognormal(0, 0.6, n),
        12: lambda: rng.beta(2, 5, n),
        13: lambda: correlated(rng.normal(size=n)),
        14: lambda: correlated(rng.standard_t(7, n)),
        15: lambda: np.arcsinh(correlated(rng.normal(size=n))),
        16: lambda: rng.gamma(2.2, size=n),
        17: lambda: rng.lognormal(0, 0.5, n),
        18: lambda: rng.random(n),
    }
    X = np.empty((n, n_features))
    for number, column in enumerate(X.T, start=1):
        if number in _DISCRETE:
            column[:] = rng.choice(len(_DISCRETE[number]), n, p=_DISCRETE[number])
        elif number in shaped:
            column[:] = shaped[number]()
        elif number > 27:
            column[:] = correlated(rng.normal(size=n)) ** (2 if (number - 27) % 4 == 0 else 1)
        else:
            column[:] = rng.normal(size=n)
    return X


def _outcome_laws(X: Floats, mean_square: float) -> tuple[Floats, Floats, Floats]:
    """The continuous outcome's mean and variance, and the binary one's logit less its intercept."""
    # At ten features the later predictors are zero, which removes all of their terms.
    x = {
        number: X[:, number - 1] if number <= X.shape[1] else np.zeros(len(X))
        for number in range(1, 28)
    }
    square = x[3] ** 2 - mean_square
    levels = 0.18 * (x[8] == 1) + 0.28 * (x[8] == 2)
    wave, high, higher = np.sin(x[11]), x[12] > 1.0, x[12] > 1.1
    mean = (
        0.9 * np.sin(1.1 * x[1]) + 0.35 * x[2] + 0.55 * square + 0.18 * x[4]
        + 0.3 * (x[5] > 0.4) + 0.22 * x[6] + levels + 0.45 * wave + 0.25 * high
        + 0.18 * x[1] * x[2] + 0.12 * wave * high
        + 0.18 * x[13] + 0.12 * np.sin(x[15]) + 0.1 * (x[16] > 0) + 0.1 * x[19] + 0.08 * x[20]
        + 0.1 * (x[24] == 2) + 0.1 * (x[25] == 1) + 0.1 * x[13] * x[19] + 0.08 * x[20] * high
    )  # fmt: skip
    deviation = (
        0.65 + 0.25 * np.abs(x[1]) + 0.15 * np.abs(x[2]) + 0.15 * (x[5] > 0.4) + 0.12 * high
        + 0.08 * (x[19] + (x[24] == 2) + x[27])
    )  # fmt: skip
    logit = (
        0.55 * x[1] + 0.35 * x[2] + 0.45 * square + 0.2 * x[4] + 0.35 * x[5] + 0.25 * x[6]
        + 0.15 * x[7] + levels + 0.1 * x[9] + 0.12 * x[10] + 0.35 * wave + 0.22 * higher
        + 0.12 * (x[2] ** 3 - 3 * x[2]) + 0.18 * x[1] * (x[2] + x[6]) + 0.15 * x[3] * (x[8] == 2)
        + 0.12 * wave * higher
        + 0.18 * x[13] + 0.12 * x[14] + 0.1 * np.sin(x[15]) + 0.14 * (x[16] > 0) + 0.1 * x[17]
        + 0.08 * (x[18] > 0.5) + 0.12 * x[19] + 0.1 * x[20] - 0.08 * x[21] + 0.1 * x[22]
        + 0.08 * x[23] + 0.1 * (x[24] == 2) + 0.1 * (x[25] == 3) + 0.08 * (x[26] == 1)
        + 0.1 * x[27] + 0.12 * x[13] * x[19] + 0.1 * x[14] * (x[24] == 1) + 0.1 * x[20] * higher
    )  # fmt: skip
    return mean, deviation**2, logit
