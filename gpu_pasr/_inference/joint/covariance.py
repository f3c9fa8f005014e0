"""The covariance matrix of the deployed forest's predictions.

With S and D half the sum and half the difference of a replicate's two forests, the floor is
cov(S) - E[D D'], and the Monte Carlo term is a multiple of E[D D']. The floor's estimate has about
R negative eigenvalues. Setting those to zero would put back most of the tree noise that was just
subtracted, so the positive ones are also lowered, all by one amount, until the trace is as before.
That is the nearest positive semi-definite matrix with this trace. Each term is then scaled to the
diagonal that `predict_uncertainty` reports.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._inference.fitted import Call

_NEGLIGIBLE = 1e-12


def covariance(call: Call, X: Any) -> Floats:
    fitted, job, run, queries = call.fitted, call.job, call.run, call.queries(X)
    m, width, n_replicates = len(queries), fitted.task.width, fitted.plan.n_replicates
    run = run.reserve(
        8 * m * (m * (width + 2) + n_replicates * (2 * width + 12)),
        f"The covariance of {m:,} rows (contrast needs no such matrix)",
    )
    pairs = np.empty((n_replicates, 2, m, width))
    floor, monte_carlo = np.empty((2, m, width))
    for chunk, floors in dataclasses.replace(call, run=run).floors(queries):
        floor[chunk] = np.maximum(floors.floor, 0)
        deployed = fitted.deployed.predict(queries[chunk], run)
        monte_carlo[chunk] = fitted.monte_carlo_variance(deployed, floors)
    for chunk in job.query_chunks(m, run):
        pairs[:, :, chunk] = np.concatenate(list(job.pairs(queries[chunk], run)))

    matrices = np.empty((width, m, m))
    for column, matrix in enumerate(matrices):
        variances = floor[:, column], monte_carlo[:, column]
        factor = covariance_factor(pairs[..., column], *variances) * fitted.task.scale
        product = factor.T @ factor
        np.add(product, product.T, out=matrix)
        matrix /= 2
        # This only adds variance, at rows where the replicates show no direction for it.
        np.fill_diagonal(matrix, np.add(*variances) * fitted.task.scale**2)
    return call.columns.shape(np.moveaxis(matrices, 0, -1))


def covariance_factor(pairs: Floats, floor: Floats, monte_carlo: Floats) -> Floats:
    """F such that F'F is the covariance, from pairs of shape (R, 2, m) and its two diagonals."""
    n_replicates = len(pairs)
    centres = (pairs - pairs[0, 0]).mean(axis=1)
    centres = (centres - centres.mean(axis=0)) / np.sqrt(n_replicates - 1)
    gaps = (pairs[:, 0] - pairs[:, 1]) / (2 * np.sqrt(n_replicates))
    # On the scale of correlations, so that rows of small variance are not repaired away.
    both = _with_diagonal(np.concatenate([centres, gaps]), np.ones(len(floor)))
    repaired = _positive_part(both[:n_replicates], both[n_replicates:])
    if (lost := np.sum(repaired**2, axis=0) < _NEGLIGIBLE).any():
        repaired[:, lost] = 0
        repaired = np.concatenate([repaired, centres * lost])
    return np.concatenate([_with_diagonal(repaired, floor), _with_diagonal(gaps, monte_carlo)])


def _positive_part(plus: Floats, minus: Floats) -> Floats:
    """A factor of the nearest semi-definite matrix to plus'plus - minus'minus with its trace."""
    basis, coordinates = np.linalg.qr(np.concatenate([plus, minus]).T)
    signs = np.repeat([1.0, -1.0], [len(plus), len(minus)])
    values, vectors = np.linalg.eigh((coordinates * signs) @ coordinates.T)
    # The shift is found as for a projection on the simplex.
    shift = np.max((np.cumsum(values[::-1]) - values.sum()) / np.arange(1, len(values) + 1))
    kept = values > shift
    return (basis @ (vectors[:, kept] * np.sqrt(values[kept] - shift))).T


def _with_diagonal(factor: Floats, diagonal: Floats) -> Floats:
    lengths = np.linalg.norm(factor, axis=0)
    return factor * (np.sqrt(diagonal) / np.where(lengths > 0, lengths, np.inf))
