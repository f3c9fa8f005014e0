"""Noticing rows that belong together, when the user has given no groups.

Agreeing residuals alone prove nothing, since a model's error is alike at neighbouring rows. Repeats
alone prove nothing either. So a warning takes three findings, at a few rows called probes:

1. Many probes have a *clump*: some rows that are far closer to the probe than all the others are.
2. Those rows are closer than the features' own ties would bring rows by chance.
3. A clump's residuals agree, under a forest that saw none of its rows.

The distance between two rows is the log of the share of rows that would lie as close in every
feature, were the features independent. Matching in some features thus counts, whatever the rest do.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import correlation_within, sum_by_group, take_groups
from gpu_pasr._core.keys import derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._core.warnings import warn
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Backend, Problem
from gpu_pasr.laws.base import uniform_draws

_FEWEST_CLUMPS = 10
_FEWEST_PROBES, _MOST_PROBES, _PAIRS = 48, 200, 2**20
_MOST_FEATURES, _ROWS_TO_CHOOSE_FEATURES = 24, 1000
_FEATURES_PER_LOG = 4  # their product stays within float32
_CHANCE = 0.05
_STANDARD_ERRORS = 3.0
_MOST_OTHER_ROWS, _MOST_ROWS_OF_CLUMP = 8000, 50
_DESIGN = ForestDesign(60, max_features=0.6, min_samples_leaf=5)


def warn_of_repeats(backend: Backend, y: Floats, key: int, run: Run) -> None:
    """`y` is (n,), or (columns, n) with the outcome first."""
    X, outcome = backend.problem.host_X, np.atleast_2d(y)[0]
    if len(X) < 2 * _FEWEST_CLUMPS:
        return
    clumps = _find_clumps(_Ranks.of(X, outcome), derive(key, 0), run)
    if len(clumps) < _FEWEST_CLUMPS:
        return
    correlation = _agreement(backend, X, outcome, clumps, derive(key, 1), run)
    if correlation >= tuned.AGREEMENT_OF_REPEATS:
        first, second = sorted(min(clumps, key=min))[:2]
        warn(
            f"Many rows repeat or nearly repeat, such as rows {first} and {second}, and their "
            f"residuals agree (correlation {correlation:.2f}). Intervals take rows as independent, "
            "and will be too narrow for a new subject or site. Pass groups= to fit, with a label "
            "for each row's subject or site, or drop accidental copies. If the rows really are "
            "independent, groups=range(len(X)) says so."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Ranks:
    """Of shape (features, n): mid-ranks from 0 to 2, and the distance between two equal values.

    If `has_outcome`, the last feature is the outcome, in which only equality counts.
    """

    places: NDArray[np.float32]
    ties: NDArray[np.float32]
    has_outcome: bool

    @classmethod
    def of(cls, X: Floats, outcome: Floats) -> _Ranks:
        some = slice(None, None, 1 + len(X) // _ROWS_TO_CHOOSE_FEATURES)
        n_values = np.array([len(np.unique(column[some])) for column in X.T])
        columns = [X[:, j] for j in np.argsort(-n_values, kind="stable")[:_MOST_FEATURES]]
        # Where the features take few values, only the outcome shows a copy.
        has_outcome = 10 * len(np.unique(outcome[some])) > len(outcome[some])
        columns += [outcome] * has_outcome
        places, ties = np.empty((2, len(columns), len(X)), np.float32)
        for number, column in enumerate(columns):
            _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
            places[number] = ((2 * np.cumsum(counts) - counts) / len(X))[codes]
            ties[number] = (tuned.DISTANCE_OF_TIE * counts / len(X))[codes]
        return cls(places, ties, has_outcome)

    def distances(self, rows: Indices) -> NDArray[np.float32]:
        """To every row, (n,), from a row that takes each feature from one of `rows`."""
        total, product, term = np.zeros((3, self.places.shape[1]), np.float32)
        n_features = len(self.places) - self.has_outcome
        for start in range(0, n_features, _FEATURES_PER_LOG):
            product[:] = 1
            for feature in range(start, min(start + _FEATURES_PER_LOG, n_features)):
                places, row = self.places[feature], rows[feature]
                np.abs(np.subtract(places, places[row], out=term), out=term)
                term += self.ties[feature, row]
                product *= term
            total += np.log(product, out=product)
        # A value that many rows have, such as a limit, is no sign of a copy.
        if self.has_outcome and (tie := self.ties[-1, rows[-1]]) < tuned.DISTANCE_OF_TIE / 20:
            total[self.places[-1] == self.places[-1, rows[-1]]] += np.log(tie)
        return total


def _find_clumps(ranks: _Ranks, key: int, run: Run) -> list[Indices]:
    """The rows of the probes' clumps, or nothing if they are no more than chance would give."""
    n_features, n_rows = ranks.places.shape
    n_probes = min(n_rows, max(_FEWEST_PROBES, min(_PAIRS // n_rows, _MOST_PROBES)))
    probes = shuffled(derive(key, 0), n_rows)[:n_probes]
    found = [_nearest_clump(ranks.distances(np.full(n_features, row)), row) for row in probes]
    gaps, reaches = np.array([clump[:2] for clump in found]).T

    def stand_out(gaps: Floats) -> Indices:
        # Among scattered rows, a gap is about exponential.
        for least in tuned.GAPS_OF_CLUMPS:
            if np.mean(gaps > least) > 0.04 + 3 * math.exp(-least):
                return np.flatnonzero(gaps > least)
        return np.empty(0, np.intp)

    if len(stand_out(gaps)) < _FEWEST_CLUMPS:
        return []
    mixed = (uniform_draws(derive(key, 1), range(n_probes), n_features, run) * n_rows).astype(int)
    by_chance = np.quantile([ranks.distances(rows).min() for rows in mixed], _CHANCE)
    return [found[number][2] for number in stand_out(np.where(reaches < by_chance, gaps, 0))]


def _nearest_clump(distances: NDArray[np.float32], probe: int) -> tuple[float, float, Indices]:
    """The widest gap among the probe's neighbours, the least distance, and the rows before the gap.

    The gap is in units of the growth in distance that multiplies the neighbours by e.
    """
    distances[probe] = np.inf
    count = min(len(distances) // 2, max(256, len(distances) // 64))
    nearest = np.argpartition(distances, count)[:count]
    nearest = nearest[np.argsort(distances[nearest], kind="stable")]
    ordered, inner = distances[nearest], count // 4
    unit = max(1, (ordered[-1] - ordered[inner]) / math.log(count / (inner + 1)))
    steps = np.diff(ordered[: inner + 1])
    size = int(np.argmax(steps)) + 1
    return steps[size - 1] / unit, ordered[0], np.r_[probe, nearest[:size]]


def _agreement(
    backend: Backend, X: Floats, outcome: Floats, clumps: list[Indices], key: int, run: Run
) -> float:
    """The correlation of residuals within clumps, or 0 if it could be chance."""
    n_rows, task = len(X), backend.problem.task
    probes = np.concatenate([np.full(len(rows), rows[0]) for rows in clumps])
    links = np.ones(len(probes)), (probes, np.concatenate(clumps))
    _, groups = connected_components(sparse.coo_array(links, shape=(n_rows, n_rows)), False)
    is_used = shuffled(derive(key, 0), n_rows) < _MOST_OTHER_ROWS
    is_used[np.concatenate([rows[:_MOST_ROWS_OF_CLUMP] for rows in clumps])] = True
    rows = np.flatnonzero(is_used)
    groups, y = take_groups(groups, rows), outcome[rows]
    if np.sum(np.bincount(groups) > 1) < _FEWEST_CLUMPS:
        return 0.0
    if not task.n_classes:  # ranks, so that no few outcomes decide
        task, y = Task(), np.searchsorted(np.sort(y), y) / len(y)
    helper = backend.helper(Problem(X[rows], _DESIGN, task, groups=groups))
    held_out = Training.grow(helper, y, derive(key, 1), run).held_out.mean
    residuals = task.targets(y) - held_out

    sums, squares = (sum_by_group(terms, groups) for terms in (residuals, residuals**2))
    sizes = np.bincount(groups)
    products = (np.sum(sums**2 - squares, axis=1) / sizes)[sizes > 1]
    if products.sum() <= _STANDARD_ERRORS * np.linalg.norm(products - products.mean()):
        return 0.0
    weights = squares.sum(axis=0)
    return float(correlation_within(residuals, groups) @ weights / weights.sum())
