"""Measuring the surface's error where the truth is known.

A surface's optimism can be seen in the real data, and is of the order of its squared error. To find
the factor between them, the surface is fitted once more, to outcomes drawn from the law.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_pasr._core.groups import shuffled_places, take_groups
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._nuisance.stack import fit_stack
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training
from gpu_pasr.laws.base import Law

_MOST_ROWS, _FEWEST_GROUPS = 2500, 12


def rehearse(training: Training, law: Law, error: SurfaceError) -> SurfaceError:
    """`error`, with the share of its optimism that was real error under `law`."""
    task, run, key = training.task, training.run, derive(training.key, Purpose.BOOSTING, 2)
    places = shuffled_places(derive(key, 0), training.n_rows, training.groups)
    last = np.sort(places)[:_MOST_ROWS][-1]
    rows = np.flatnonzero(places <= max(last, _FEWEST_GROUPS))
    law, groups = law.take(rows), take_groups(training.groups, rows)
    targets = task.targets(law.draw(derive(key, 1), range(1), run)[0])
    no_forest = np.tile(targets.mean(axis=0), (len(rows), 1))
    is_probability, X = task.n_classes > 0, training.X[rows]
    found = fit_stack(
        training.backend, X, targets, no_forest, is_probability, derive(key, 2), run, groups
    )
    # Both are at least the error of a plain mean, which steadies the ratio when there is no signal.
    noise = np.maximum(found.error.noise, error.noise / 4)  # a draw can miss a rare class
    least = noise / found.error.n_rows + np.finfo(float).tiny
    squared_error = np.mean((found.held_out - law.expectation) ** 2, axis=0)
    return replace(error, measured_share=(squared_error + least) / (found.error.optimism + least))
