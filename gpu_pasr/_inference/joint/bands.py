"""The pointwise level at which many intervals hold together.

Each cell's centred replicates are a direction in R - 1 dimensions, and the angles between the
directions are the cells' correlations. The angle between a cell and a uniformly random direction
gives a p-value that is exactly uniform, so the smallest p-value over the cells has the law that
the level must allow for. This is a rotation test. Unlike normal draws from a
sample covariance of rank R - 1, it still gives Sidak's level for far more than R independent cells.

The replicate forests are smaller than the deployed one. Their extra tree noise usually makes the
cells look less correlated, which errs toward a wider band.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import betainc

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._inference.fitted import Call
from gpu_pasr._replicates.job import Job
from gpu_pasr.laws.base import normal_draws

_ROTATIONS = 8192
_FEWEST_IN_TAIL = 20
_MOST_REPLICATES = 256
_CELLS_AT_ONCE = 64


def pointwise_levels(call: Call, queries: Floats, levels: list[float]) -> list[float]:
    """For each of `levels`, the pointwise level that covers every row and column together."""
    centres = _replicate_centres(queries, call.quickest_job, call.run)
    return joint_levels(centres, levels, call.fitted.plan.key, call.run)


def _replicate_centres(queries: Floats, job: Job, run: Run) -> Iterator[Floats]:
    for chunk in job.query_chunks(len(queries), run):
        spans = []
        for pairs in job.pairs(queries[chunk], run):
            spans.append(pairs.mean(axis=1))
            if sum(map(len, spans)) >= _MOST_REPLICATES:
                break
        yield np.concatenate(spans)


def joint_levels(parts: Iterable[Floats], levels: list[float], key: int, run: Run) -> list[float]:
    """As `pointwise_levels`, from each replicate's value at the cells, in parts of (R, ...)."""
    closest, n_cells, rotations = np.zeros(_ROTATIONS), 0, None
    for part in parts:
        cells = part[:_MOST_REPLICATES].reshape(-1, part[0].size)
        n_cells += cells.shape[1]
        if rotations is None:
            draws = normal_draws(derive(key, Purpose.JOINT), range(len(cells)), _ROTATIONS, run)
            rotations = _directions(draws).T
        for start in range(0, cells.shape[1], _CELLS_AT_ONCE):
            cosines = rotations @ _directions(cells[:, start : start + _CELLS_AT_ONCE])
            np.maximum(closest, np.abs(cosines, out=cosines).max(axis=1), out=closest)
    assert rotations is not None
    if (n_replicates := rotations.shape[1]) > 2:
        smallest = np.sort(betainc(n_replicates / 2 - 1, 0.5, np.maximum(1 - closest**2, 0)))
    else:
        smallest = np.zeros(_ROTATIONS)

    def pointwise(level: float) -> float:
        bonferroni, in_tail = 1 - (1 - level) / n_cells, int((1 - level) * _ROTATIONS)
        found = 1 - smallest[in_tail - 1] if in_tail >= _FEWEST_IN_TAIL else 1
        return float(max(level, min(found, bonferroni, np.nextafter(1, 0))))

    return [pointwise(level) for level in levels]


def _directions(values: Floats) -> Floats:
    """Columns centred and of length 1; a constant column becomes zero."""
    values = values - values[0]
    values -= values.mean(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, np.inf)
