"""Whether sample weights follow the outcome, and what they would be with other outcomes.

If they do, a replicate that left them on their rows would weight its outcomes at random, and its
forest would vary far more, or less, than the real one.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.stats import rankdata
from sklearn.tree import DecisionTreeRegressor

from gpu_pasr._core.arrays import Floats, Indices, as_float32, to_host
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import take_groups
from gpu_pasr._core.keys import Purpose, derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.stack import fit_stack
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Backend, Problem
from gpu_pasr.backends.outcome_weights import OutcomeWeights
from gpu_pasr.backends.weights import balancing_weights
from gpu_pasr.laws.base import uniform_draws

_MOST_ROWS, _TREES, _LEAF = 10_000, 40, 5
_MOST_BINS, _EVEN_BINS, _ROWS_PER_BIN = 16, 8, 100
# Knowing y must explain this much more of the weights' variance, and beyond chance.
_LEAST_SHARE, _STANDARD_ERRORS = 0.05, 3.0
# A bin's cut must explain this share of the weights' variance, and this many rows' noise.
_LEAST_GAIN, _LEAST_ROWS_GAINED = 1e-3, 12


def redraw_weights(backend: Backend, y: Floats, key: int, run: Run) -> Backend:
    """`backend`, or one whose weights are redrawn with the outcomes if they follow `y`, (n,)."""
    problem, key = backend.problem, derive(key, Purpose.WEIGHTS)
    if (weights := problem.sample_weight) is None or np.ptp(weights) == 0 or np.ptp(y) == 0:
        return backend
    # Ranks keep a few huge weights from deciding everything.
    ranks = rankdata(weights)
    ranks = (ranks - ranks.mean()) / ranks.std()
    n_classes = problem.task.n_classes
    cuts: Floats = np.arange(n_classes - 1.0) + 0.5 if n_classes else _find_cuts(y, ranks, weights)
    if not all(np.ptp(weights[rows]) == 0 for rows in _members(cuts, y)):
        if not _outcome_helps(backend, y, ranks, derive(key, 0), run):
            return backend
        if not n_classes:
            # Where the weights change may depend on X, and then does not show along y alone.
            n_even = int(np.clip(len(y) // _ROWS_PER_BIN, 3, _EVEN_BINS))
            evenly = np.quantile(y, np.arange(1, n_even) / n_even, method="lower")
            cuts = _cuts_above(np.r_[evenly, cuts], y)
    members = _members(cuts, y)
    run.reserve(8 * len(y) * len(members), "Redrawing the weights")
    X, table = as_float32(problem.host_X), np.empty((len(y), len(members)))
    for number, rows in enumerate(members):
        table[:, number] = weights[_donors(X, ranks, rows, derive(key, 1, number), run)]
    table[np.arange(len(y)), np.searchsorted(cuts, y)] = weights
    return backend.like(dataclasses.replace(problem, outcome_weights=OutcomeWeights(cuts, table)))


def _members(cuts: Floats, y: Floats) -> list[Indices]:
    bins = np.searchsorted(cuts, y)
    return [np.flatnonzero(bins == number) for number in range(len(cuts) + 1)]


def _find_cuts(y: Floats, ranks: Floats, weights: Floats) -> Floats:
    """Where the weights change along y. Ranks hide the growth of the largest, so logs count too."""
    values, places = np.unique(y, return_inverse=True)
    logs = np.log(np.maximum(weights, weights[weights > 0].min() / 2))
    noise = np.mean(np.diff(ranks[np.argsort(y, kind="stable")]) ** 2) / 2
    tree = DecisionTreeRegressor(
        max_leaf_nodes=_MOST_BINS,
        min_samples_leaf=max(_LEAF, min(len(y) // 50, 20)),
        min_impurity_decrease=max(_LEAST_GAIN, _LEAST_ROWS_GAINED * noise / len(y)),
        random_state=0,
    ).fit(places[:, None], np.column_stack([ranks, logs / logs.std()]))
    return _cuts_above(values[tree.tree_.threshold[tree.tree_.children_left >= 0].astype(int)], y)


def _cuts_above(points: Floats, y: Floats) -> Floats:
    """A cut in each gap between outcomes that one of `points` starts or lies in."""
    values = np.unique(y)
    below = np.unique(np.searchsorted(values, points, "right") - 1)
    below = below[below < len(values) - 1]
    middles = values[below] / 2 + values[below + 1] / 2
    return np.where(middles < values[below + 1], middles, values[below])


def _outcome_helps(backend: Backend, y: Floats, ranks: Floats, key: int, run: Run) -> bool:
    """Whether the weights are predicted better, at held-out rows, from X and y than from X."""
    problem = backend.problem
    rows = np.sort(shuffled(key, len(y))[:_MOST_ROWS])
    X, target, groups = to_host(problem.X[rows]), ranks[rows], take_groups(problem.groups, rows)
    # A rare class's weight matters as much as a common one's.
    counts = balancing_weights(y[rows].astype(np.intp)) if problem.task.n_classes else 1.0

    def predict(*added: Floats) -> Floats:
        design = ForestDesign(_TREES, max_features=0.6, min_samples_leaf=_LEAF)
        helper = backend.helper(Problem(np.column_stack([X, *added]), design, groups=groups))
        return Training.grow(helper, target, derive(key, 0), run).held_out.mean

    def is_better(with_y: Floats, without: Floats) -> bool:
        gains = counts * ((target - without[:, 0]) ** 2 - (target - with_y[:, 0]) ** 2)
        return gains.mean() > max(_LEAST_SHARE, _STANDARD_ERRORS * gains.std() / len(gains) ** 0.5)

    if not is_better(predict(y[rows]), forest := predict()):
        return False
    # y may only stand in for a function of X that trees are slow to learn.
    surface = fit_stack(backend, X, target[:, None], forest, False, derive(key, 1), run, groups)
    return is_better(predict(surface.held_out, y[rows]), surface.held_out)


def _donors(X: np.ndarray, ranks: Floats, members: Indices, key: int, run: Run) -> Indices:
    """For every row, (n,), one of `members` whose features predict the same weight."""
    if np.ptp(ranks[members]) == 0:
        return np.full(len(X), members[0])
    members = members[shuffled(key, len(members))[:_MOST_ROWS]]
    tree = DecisionTreeRegressor(min_samples_leaf=_LEAF, random_state=0)
    leaves = tree.fit(X[members], ranks[members]).apply(X)
    members = members[np.argsort(leaves[members], kind="stable")]
    first, end = (np.searchsorted(leaves[members], leaves, side) for side in ("left", "right"))
    (draws,) = uniform_draws(derive(key, 0), range(1), len(X), run)
    return members[np.minimum(first + (draws * (end - first)).astype(np.intp), len(members) - 1)]
