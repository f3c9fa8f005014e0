"""The held-out loss that a feature saves, given the others.

Without the feature, the best that the outcome's model can do is to average over values drawn for it
given the other features, so no refit is needed. Let f be what the real value adds to that average,
and r what the outcome adds to it. The best multiple of f saves E[f r]^2 / E[f^2] of squared error.

Inference is on the root of that, which is about normal even at zero, where the loss itself is not.
An idle feature has E[f r] = 0 if either the draws or the outcome's model are right.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_level
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._inference.effects.averages import Average, has_enough, require_enough, t_tests
from gpu_pasr._inference.effects.feature_model import (
    draw_donors,
    fit_category_model,
    fit_number_model,
)
from gpu_pasr._inference.effects.results import Importance
from gpu_pasr._inference.effects.study import Study

_DRAWS = 16
_FOLDS = 3  # of a feature's model, since every feature needs one
_MOST_LEVELS = 12
_ROUNDING = 1e-9
# Each fold's outcomes shape the other folds' f, which can double an idle feature's variance. With
# this factor, a p-value of 0.05 is then still right, since only one tail is used.
_ERROR_FACTOR = 1.2


def importance(study: Study, features: Any, level: float, run: Run) -> Importance:
    level, sets = check_level(level), _read_sets(study, features)
    require_enough(study.rows, "Importance")
    losses = np.sum((study.targets - study.outcome_model(run).held_out) ** 2, axis=1)
    roots = (_root_of_loss_saved(study, columns, losses, run) for columns in sets.values())
    root, error, margin, p_value = np.concatenate([t_tests([own], level) for own in roots], axis=1)
    root, error, margin = (study.unit * own for own in (np.maximum(root, 0), error, margin))
    return Importance(
        features=np.fromiter(sets, object),
        estimate=root**2,
        standard_error=error * np.hypot(2 * root, np.sqrt(2) * error),
        lower=np.maximum(root - margin, 0) ** 2,
        upper=(root + margin) ** 2,
        p_value=np.where(root > 0, p_value, 1.0),
        confidence_level=level,
        loss=float(study.rows.mean(losses)) * study.unit**2,
    )


def _read_sets(study: Study, features: Any) -> dict[Any, list[int]]:
    """Each entry's name, and its columns."""
    if features is None:
        return {each.name: list(each.columns) for each in study.features if each.columns}
    is_named = isinstance(features, Mapping)
    sets = {}
    for name, entry in features.items() if is_named else enumerate(_as_list(features)):
        members = [study.find(member, "Each of features") for member in _as_list(entry)]
        if not members:
            raise ValueError("A group of features is empty. List its columns, or remove it.")
        if not is_named:
            names = [member.name for member in members]
            name = names[0] if len(names) == 1 else ", ".join(map(str, names))
        sets[name] = sorted({column for member in members for column in member.columns})
    if not sets:
        raise ValueError("features is empty. Pass None for every feature.")
    return sets


def _as_list(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | bytes) or not np.iterable(items) else list(items)


def _root_of_loss_saved(study: Study, columns: list[int], losses: Floats, run: Run) -> Average:
    model = study.outcome_model(run)
    draws = np.array([_draws(study, column, columns, run) for column in columns])
    means = model.with_values(columns, draws, run)
    without = means.mean(axis=0)
    # A finite number of draws adds this much to each product.
    excess = means.var(axis=0, ddof=1) / _DRAWS
    added = model.held_out - without
    product, square = (
        Average.of(study.rows, np.sum(added * other - excess, axis=1, keepdims=True))
        for other in (study.targets - without, added)
    )
    if square.value[0] <= _ROUNDING**2:
        # The model makes no use of these columns, and a saving this small would have escaped it.
        nothing = Average.of(study.rows, losses[:, None])
        spread = np.sqrt(nothing.load * nothing.value)[:, None]
        return Average(np.zeros(1), _ERROR_FACTOR * spread, nothing.load)
    size = np.sqrt(square.value)
    root = product.value / size
    influence = (product.influence - np.maximum(root, 0) * square.influence / (2 * size)) / size
    return Average(root, _ERROR_FACTOR * influence, product.load)


def _draws(study: Study, column: int, columns: list[int], run: Run) -> Floats:
    """Values for `column`, (draws, n), given the columns that are not among `columns`."""
    values, rows, key = study.X[:, column], study.rows, derive(study.key, 4, *columns)
    is_known = ~np.isnan(values)

    def donors(mean: Floats, among: Any = True, stream: int = 0) -> Any:
        # The columns of a set must share their donors, so no one column's mean may choose them.
        near = mean if len(columns) == 1 else np.zeros(len(mean))
        return draw_donors(rows.where(among), near, _DRAWS, derive(key, stream), run)

    n_values = len(np.unique(values[rows.weights > 0]))
    is_category = study.n_levels[column] > 0
    if n_values <= (_MOST_LEVELS if is_category else 2):
        levels = fit_category_model(study, values, columns, run, n_folds=_FOLDS)
        return levels.draw(donors(levels.mean))
    if is_category:
        # So many levels are modelled by their rank in the outcome, and as a number.
        levels_in_order, ranks = _ranked_levels(study, values, run)
        numbers = fit_number_model(study, ranks, columns, run, n_folds=_FOLDS)
        return levels_in_order[numbers.draw(donors(numbers.mean)).astype(np.intp)]
    if has_enough(rows.where(is_known)):
        numbers = fit_number_model(study, values, columns, run, n_folds=_FOLDS)
        drawn = numbers.draw(donors(numbers.mean, is_known))
    else:
        drawn = values[donors(np.zeros(len(values)), is_known)]
    if is_known.all():
        return drawn
    presence = fit_category_model(study, 1.0 * is_known, columns, run, n_folds=_FOLDS)
    return np.where(presence.draw(donors(presence.mean, stream=1)) == 1, drawn, np.nan)


def _ranked_levels(study: Study, values: Floats, run: Run) -> tuple[Floats, Floats]:
    """The levels in the order of their rows' mean prediction, and each row's place in it."""
    levels, codes = np.unique(values, return_inverse=True)
    predictions = study.outcome_model(run).held_out[:, 0]
    order = np.argsort(np.bincount(codes, predictions) / np.bincount(codes), kind="stable")
    return levels[order], np.argsort(order)[codes].astype(np.float64)
