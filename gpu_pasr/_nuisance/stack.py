"""Fitting a surface: its members, and the blend of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.boosting import fit_boosted_trees
from gpu_pasr._nuisance.levels import fit_level_effects
from gpu_pasr._nuisance.linear import fit_linear
from gpu_pasr._nuisance.steps_error import with_steps_error
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import FittedSurface
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.user_models import CrossFitted
from gpu_pasr.backends.base import Backend

_ROUNDING = 1e-9
_FEWEST_ROWS = 10


def fit_surface(training: Training, user_model: Any = None) -> FittedSurface:
    """The surface of a regression or probability forest's own outcome."""
    task, X, run = training.task, training.X, training.run
    key, forest = derive(training.key, Purpose.BOOSTING), training.held_out.mean
    targets, is_probability = task.targets(training.y), task.n_classes > 0
    if user_model is None:
        found = fit_stack(
            training.backend, X, targets, forest, is_probability, key, run, training.groups
        )
        return with_steps_error(found, training)
    model, held_out = CrossFitted.fit(
        "mean_model", user_model, X, training.y, task, key, training.groups
    )
    surface = Surface((model,), np.array([1.0, 0.0]), targets.mean(axis=0), is_probability)
    found = FittedSurface.measure(surface, held_out, X, targets, forest, run, training.groups)
    return with_steps_error(found, training)


def fit_stack(
    backend: Backend,
    X: Floats,
    targets: Floats,
    forest: Floats,
    is_probability: bool,
    key: int,
    run: Run,
    groups: Indices | None = None,
) -> FittedSurface:
    """The surface of `targets`, given a forest's held-out predictions. Both are (n, width)."""
    fitted: list[tuple[Any, Floats]] = []
    if len(X) >= _FEWEST_ROWS:
        fitted += fit_boosted_trees(
            backend, X, targets, is_probability, derive(key, 0), run, groups
        )
        if targets.shape[1] == 1:
            fitted.append(fit_linear(X, targets[:, 0], is_probability, derive(key, 1), groups))
    surface, held_out = blend_models(X, fitted, forest, targets, is_probability, groups)
    return FittedSurface.measure(surface, held_out, X, targets, forest, run, groups)


def blend_models(
    X: Floats,
    fitted: Sequence[tuple[Any, Floats]],
    forest: Floats,
    targets: Floats,
    is_probability: bool,
    groups: Indices | None = None,
) -> tuple[Surface, Floats]:
    """Blend (model, held-out predictions) pairs with a forest's predictions. All are (n, width)."""
    average = targets.mean(axis=0)
    candidates = [held_out for _, held_out in fitted] + [forest]
    weights = blend_weights(candidates, targets, average, tuned.LARGEST_BLEND_WEIGHT)
    surface = Surface(tuple(model for model, _ in fitted), weights, average, is_probability)
    effects, held_out = fit_level_effects(
        X, targets, surface.blend(candidates), is_probability, groups
    )
    return replace(surface, level_effects=effects), held_out


def blend_weights(
    candidates: list[Floats], targets: Floats, average: Floats, most: float
) -> Floats:
    """Each candidate's weight about the `average`. They are unsigned, and total at `most`."""
    design = np.column_stack([(values - average).ravel() for values in candidates])
    # A model that learned nothing leaves only rounding errors, which would get a huge weight.
    design[:, np.abs(design).max(axis=0) <= _ROUNDING * np.abs(targets).max()] = 0
    # Rounded, so that the last digits of a linear-algebra library cannot change the replicates.
    weights = nnls(design, (targets - average).ravel())[0].round(4)
    return weights / max(1, weights.sum() / most)
