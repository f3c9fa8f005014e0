"""Matching the columns that refitted steps give to those that the deployed steps give.

They are matched by their values. Users' own steps often name no columns, and a name such as "pls0"
does not fix a column's sign or meaning.
"""

from __future__ import annotations

import hashlib

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpu_pasr._core.arrays import Floats, Indices

# Two columns are versions of one feature if either explains half of the other.
_LEAST_CORRELATION = 0.5**0.5


def align_columns(
    refitted: Floats, deployed: Floats, kept: Indices, held: Indices
) -> tuple[Floats, int]:
    """The rows `held` of `refitted`, (n, q), in the columns and units of `deployed`, (n, p).

    Columns that differ are compared at the rows `kept`, which both sets of steps were fitted on. A
    column with no match, such as one that the refit did not select, is left at its median. The
    number of such columns is returned too.
    """
    aligned = deployed[held]
    wanted, offered = _fingerprints(deployed), _fingerprints(refitted)
    places, spares = _only_in(wanted, offered), _only_in(offered, wanted)
    for place in places:
        known = deployed[~np.isnan(deployed[:, place]), place]
        aligned[:, place] = np.quantile(known, 0.5, method="lower") if len(known) else np.nan
    target, target_mean, target_deviation = _standardise(deployed[np.ix_(kept, places)])
    source, source_mean, source_deviation = _standardise(refitted[np.ix_(kept, spares)])
    correlation = target.T @ source / len(kept)
    n_unmatched = len(places)
    for row, column in zip(*linear_sum_assignment(-(correlation**2)), strict=True):
        if abs(found := correlation[row, column]) >= _LEAST_CORRELATION:
            n_unmatched -= 1
            centred = refitted[held, spares[column]] - source_mean[column]
            scores = centred / source_deviation[column]
            aligned[:, places[row]] = (
                target_mean[row] + np.sign(found) * target_deviation[row] * scores
            )
    return aligned, n_unmatched


def _fingerprints(matrix: Floats) -> list[bytes]:
    return [hashlib.blake2b(column.tobytes()).digest() for column in matrix.T]


def _only_in(first: list[bytes], second: list[bytes]) -> Indices:
    return np.flatnonzero(~np.isin(first, second))


def _standardise(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """The scores, with zero for a missing cell, and each column's mean and deviation."""
    is_known = ~np.isnan(columns)
    mean = np.sum(columns, axis=0, where=is_known) / np.maximum(is_known.sum(axis=0), 1)
    centred = np.where(is_known, columns - mean, 0)
    deviation = np.sqrt(np.mean(centred**2, axis=0))
    return centred / np.where(deviation > 0, deviation, np.inf), mean, deviation
