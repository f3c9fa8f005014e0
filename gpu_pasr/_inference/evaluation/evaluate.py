"""From a model and some rows to an `Evaluation`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.checks import check_levels, check_sample_weight
from gpu_pasr._core.groups import read_groups
from gpu_pasr._core.warnings import recorded, warn
from gpu_pasr._inference import out_of_bag, pointwise
from gpu_pasr._inference.evaluation import evidence, slices
from gpu_pasr._inference.evaluation.evidence import Estimates, Evidence
from gpu_pasr._inference.evaluation.result import Evaluation
from gpu_pasr._inference.evaluation.slices import Column, Slice
from gpu_pasr._inference.evaluation.table import tabulate
from gpu_pasr._inference.fitted import Call
from gpu_pasr._inference.footprint.outside import mark_outside
from gpu_pasr._inference.footprint.seen import count_training_rows
from gpu_pasr._inference.footprint.view import Cells, View
from gpu_pasr._tables.columns import ColumnCoding

LEVELS = (0.5, 0.8, 0.9, 0.95)
#: From the queries and their groups to the outcomes, in the form of `JudgedRows.y`.
ReadOutcome = Callable[[Floats, Indices | None], Floats]


class JudgedRows(NamedTuple):
    """The rows to check, with the model's answers.

    `y` is as a forest is grown on it, but in the user's units. `arrays` is as `Assembled` has it.
    """

    y: Floats
    arrays: dict[str, Floats]
    columns: list[Column]
    groups: Indices | None
    weights: Floats | None
    outside: np.ndarray
    n_seen: int = 0


def evaluate(
    call: Call,
    X: Any,
    read_outcome: ReadOutcome,
    confidence_level: Any,
    target: str,
    groups: Any,
    sample_weight: Any,
    fit_warnings: Sequence[str],
) -> Evaluation:
    """Out of bag if `X` is None."""
    with recorded() as said:
        levels = sorted(set(check_levels(confidence_level)))
        levels = levels if target == "outcome" else levels[-1:]
        if X is None:
            rows = _training_rows(call, levels, target)
        else:
            rows = _new_rows(call, X, read_outcome, groups, sample_weight, levels, target)
    found = _gather(call, rows, levels, target)
    return Evaluation(
        target=target,
        estimator=call.owner,
        n_rows=len(rows.outside),
        n_groups=None if rows.groups is None else int(rows.groups.max()) + 1,
        n_outside=int(rows.outside.sum()),
        n_training_rows=rows.n_seen,
        is_out_of_bag=X is None,
        warnings=tuple(dict.fromkeys([*fit_warnings, *said])),
        _table=tabulate(found, _slices(found, rows, target), rows.groups),
    )


def _training_rows(call: Call, levels: list[float], target: str) -> JudgedRows:
    fitted, problem, task = call.fitted, call.fitted.backend.problem, call.fitted.task
    record = fitted.require_training("Evaluating out of bag")
    y = record.y * [[task.scale], [1]] if target == "effect" else task.to_original_units(record.y)
    arrays = out_of_bag.bounds(call, record, levels, target)
    footprint = fitted.pipeline_footprint
    columns = _columns(call, footprint.cells if footprint else None, record.queries(problem))
    weights, outside = fitted.method.population_weights, np.zeros(len(problem.X), bool)
    return JudgedRows(fitted.on_scale_of_y(y), arrays, columns, problem.groups, weights, outside)


def _new_rows(
    call: Call,
    X: Any,
    read_outcome: ReadOutcome,
    groups: Any,
    sample_weight: Any,
    levels: list[float],
    target: str,
) -> JudgedRows:
    fitted, queries, footprint = call.fitted, call.queries(X), call.fitted.footprint
    codes = read_groups(groups)
    if codes is not None and len(codes) != len(queries):
        raise ValueError(f"X has {len(queries):,} rows, but groups has {len(codes):,} labels.")
    weights = check_sample_weight(sample_weight, len(queries))
    y = read_outcome(queries, codes)
    if codes is None and fitted.backend.problem.groups is not None:
        warn(
            "The model was fitted with groups, but evaluate was given none, so it takes these rows "
            "as independent and its ranges of chance may be too narrow. Pass groups."
        )
    values = footprint.read(fitted.features, X, queries)
    if n_seen := count_training_rows(footprint, values):
        warn(
            f"{n_seen:,} of {len(queries):,} rows are training rows, which flatter the model. Pass "
            "rows that it has not seen, or call evaluate() with none to judge it out of bag."
        )
    outside = mark_outside(footprint, values)
    arrays = pointwise.infer(call, queries, levels, target, whole=False).arrays
    cells = footprint.view.spell_out(fitted.features, X) if footprint.is_before_pipeline else None
    return JudgedRows(y, arrays, _columns(call, cells, queries), codes, weights, outside, n_seen)


def _columns(call: Call, before_pipeline: Cells | None, matrix: Floats) -> list[Column]:
    """The user's own columns if they are known, or else those that the forest sees."""
    view = View.of_matrix(call.fitted.features)
    cells = before_pipeline or zip(view.labels, view.codings, matrix.T, strict=True)
    return list(itertools.starmap(Column, cells))


def _gather(call: Call, rows: JudgedRows, levels: list[float], target: str) -> Evidence:
    y, prediction, bounds = rows.y, rows.arrays["prediction"], rows.arrays["bounds"]
    n_rows, task = len(prediction), call.fitted.task
    weights = np.ones(n_rows) if rows.weights is None else rows.weights
    if target == "outcome":
        return evidence.of_outcomes(y, prediction, bounds, levels, weights)
    # The first of two classes would only repeat the second.
    kept = slice(-task.width, None)
    lower, upper = np.moveaxis(bounds.reshape(n_rows, -1, 2)[:, kept], -1, 0)
    labels = list(task.points or [None]) if call.labels is None else call.labels[kept].tolist()
    found = Estimates(prediction.reshape(n_rows, -1)[:, kept], lower, upper, labels, levels[0])
    if target == "probability":
        happened = 1.0 * (y[:, None] == np.arange(task.n_classes)[kept])
        return evidence.of_classes(happened, found, weights)
    if target == "effect":
        return evidence.of_effects(y[0], y[1], found)
    return (evidence.of_quantiles if target == "quantile" else evidence.of_survival)(
        y, found, weights
    )


def _slices(found: Evidence, rows: JudgedRows, target: str) -> Iterator[Slice]:
    own = list(slices.by_predictions(found.predictions))
    if target == "outcome":
        own += slices.cut(Column("interval width", ColumnCoding(), found.averaged["width"][:, -1]))
    if rows.outside.any() and not rows.outside.all():
        own.append(Slice("outside", "rows beyond the training data", rows.outside))
    middle = found.predictions[:, len(found.labels) // 2]
    return itertools.chain(own, slices.by_features(rows.columns, middle))
