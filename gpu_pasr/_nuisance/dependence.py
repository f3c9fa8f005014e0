"""Fitting a law's group effect, by simulation.

Each stream's correlation is set so that the law's own draws have residuals which agree within a
group as closely as the real, held-out ones do. Ties, rare classes and censoring hide much of a
correlation, but hide it from both alike.
"""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import correlation_within, shuffled_places, take_groups, take_turns
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._nuisance.training import Training
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.group_effect import GroupEffect

_Law = TypeVar("_Law", bound=Law)

_MOST_ROWS, _MOST_ROWS_OF_GROUP = 2**13, 32
_DRAWS, _MOST_REPLICATES = 2**16, 128
# Steps shrink by less than half, so that one stream can recover from the others' first guesses.
_STEPS = 0.25 * 0.6 ** np.arange(11)
_ROUNDING = 1e-9
_STAGE = 2**32  # beyond those of the other helper models


def with_group_effect(law: _Law, held_out: _Law, observed: Floats, training: Training) -> _Law:
    """`law`, with the dependence that `observed` shows. Without groups it is unchanged.

    `held_out` is the law that each row gets from models that did not see its group. `observed` is
    like one replicate of its `draw_observed`.
    """
    if (groups := training.groups) is None:
        return law
    key = derive(training.key, Purpose.NUISANCE, _STAGE)
    wanted = correlation_within(held_out.residuals(observed[None])[0].T, groups)
    rows = _sample_of_groups(groups, derive(key, 0))
    part: Any = held_out.take(rows)
    codes = take_groups(groups, rows)
    replicates = range(min(_DRAWS // len(rows), _MOST_REPLICATES))
    of_draws = (codes + (codes.max() + 1) * np.array(replicates)[:, None]).ravel()

    def simulate(correlations: Floats) -> Floats:
        trial = dataclasses.replace(part, group_effect=GroupEffect(codes, correlations))
        residuals = trial.residuals(trial.draw_observed(derive(key, 1), replicates, training.run))
        return correlation_within(np.hstack(residuals).T, of_draws)

    # The search is on the root, since a large group makes a small correlation matter.
    luck, roots = simulate(np.zeros(len(wanted))), np.full(len(wanted), 0.5)
    for step in _STEPS:
        found = simulate(roots**2) - luck * (1 - roots**2)
        roots = np.clip(roots + np.where(found <= wanted + _ROUNDING, step, -step), 0, 1)
    effect = GroupEffect(groups, np.where(wanted > 0, roots**2, 0).round(6))
    return dataclasses.replace(law, group_effect=effect)  # type: ignore[type-var]


def _sample_of_groups(groups: Indices, key: int) -> Indices:
    """Enough rows to simulate on, from groups that have more than one."""
    is_paired = np.bincount(groups)[groups] > 1
    rows = np.flatnonzero(is_paired & (take_turns(key, groups) < _MOST_ROWS_OF_GROUP))
    places = shuffled_places(key, len(groups), groups)[rows]
    return rows[np.argsort(places, kind="stable")[:_MOST_ROWS]]
