"""A small fitted model of each kind, on data whose truth is known."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri

import gpu_pasr
from gpu_pasr import ForestDesign

SMALL = {"n_replicates": 16, "trees_per_forest": 4, "n_jobs": 1, "random_state": 0}
KINDS = ("outcome", "probability", "quantile", "survival", "effect")
#: For tests out of bag, which are slow for the last three kinds.
SOME_SLOW = [pytest.param(kind, marks=[pytest.mark.slow] * (kind in KINDS[2:])) for kind in KINDS]
QUANTILES, TIMES = (0.25, 0.75), (0.5, 1.0)


def truth(kind, X):
    """Shape (m, k). For outcomes it is their mean."""
    signal = 3 * X[["a"]].to_numpy() - 1.5
    if kind == "probability":
        return expit(signal * [-1, 1])
    if kind == "survival":
        return np.exp(-np.exp(signal) * TIMES)
    return signal + ndtri(QUANTILES) if kind == "quantile" else signal


def draw(kind, n, seed):
    """The arguments of `fit`."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 3)), columns=list("abc"), index=rng.permutation(n) + 1000)
    signal, noise = truth("outcome", X)[:, 0], rng.normal(size=n)
    if kind == "probability":
        return X, np.where(rng.random(n) < expit(signal), "yes", "no")
    if kind == "survival":
        time, censoring = rng.exponential(np.exp(-signal)), rng.exponential(2, n)
        return X, np.minimum(time, censoring), time <= censoring
    if kind == "effect":
        treated = rng.random(n) < 0.5
        return X, signal * treated + X["b"].to_numpy() + noise, treated
    return X, signal + noise


def unfitted(kind, **options):
    design, options = ForestDesign(60, min_samples_leaf=5), SMALL | options
    if kind == "quantile":
        options["trees_per_forest"] = 16
        return gpu_pasr.PASRQuantileRegressor(design, quantiles=QUANTILES, **options)
    if kind == "survival":
        return gpu_pasr.PASRSurvival(design, times=TIMES, **options)
    if kind == "effect":
        design.set_params(honest=True, bootstrap=False, max_samples=0.5)
        return gpu_pasr.PASRCausal(design, **options)
    make = gpu_pasr.PASRRegressor if kind == "outcome" else gpu_pasr.PASRClassifier
    return make(design, **options)


@functools.cache
def fitted(kind):
    """The model, its training data, and fresh data. Tests must not change them."""
    training = draw(kind, 200, 0)
    return unfitted(kind).fit(*training), training, draw(kind, 600, 1)
