"""Made-up rows at which the floor is measured, since a user has no fresh ones to spare."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._floor.survey import Survey
from gpu_pasr.laws.base import uniform_draws

# The rest are training rows, and rows on the way from a training row to a fresh one.
_FRESH_SHARE, _TRAINING_SHARE = 0.8, 0.07
_SHORTEST_WAY = 0.02
_MOST_NEIGHBOURS = 64


def make_rows(neighbours: Survey, n_rows: int, key: int, run: Run) -> tuple[Floats, int]:
    """Return rows of shape (n_rows, p), and how many of the first ones stand for fresh rows.

    Each cell of a fresh row comes from another neighbour of one training row. So the row lies among
    the data, but is no closer to any training row than a new one would be. The rows of
    that row's own group do not count as neighbours.
    """
    X, groups = neighbours.backend.problem.X, neighbours.backend.problem.groups
    n_fresh, n_features = int(_FRESH_SHARE * n_rows), X.shape[1]
    for_seeds, for_way = uniform_draws(derive(key, 0), range(2), n_rows, run)
    seeds = (for_seeds * len(X)).astype(np.intp)
    chunks = neighbours.chunks(n_rows, run)
    named = (neighbours.look(X[seeds[chunk]], run)[1].rows for chunk in chunks)
    found = np.hstack([rows[:_MOST_NEIGHBOURS, :, 0] for rows in named]).T
    is_seed = found == seeds[:, None] if groups is None else groups[found] == groups[seeds, None]
    others_first = np.take_along_axis(found, np.argsort(is_seed, axis=1, kind="stable"), axis=1)
    n_others = np.maximum(np.sum(~is_seed, axis=1), 1)

    rows = np.empty((n_rows, n_features))
    way = _SHORTEST_WAY ** for_way[n_fresh:]
    way[: int(_TRAINING_SHARE * n_rows)] = 0
    for feature, column in enumerate(X.T):
        (draws,) = uniform_draws(derive(key, 1), range(feature, feature + 1), n_rows, run)
        cells = column[others_first[np.arange(n_rows), (draws * n_others).astype(np.intp)]]
        own = column[seeds[n_fresh:]]
        between = (1 - way) * own + way * cells[n_fresh:]
        cells[n_fresh:] = np.where(np.isfinite(between), between, own)
        rows[:, feature] = cells
    return rows, n_fresh
