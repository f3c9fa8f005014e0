"""From queries to predictions and intervals, one row at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.checks import check_flag, check_level, check_levels
from gpu_pasr._core.moments import Floors
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import recorded, warn
from gpu_pasr._inference.columns import Columns
from gpu_pasr._inference.fitted import Call, Fitted
from gpu_pasr._inference.joint.bands import pointwise_levels
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._methods.base import Method, Parts
from gpu_pasr._tables.encoder import row_index

_VARIANCES = ("covariance_floor", "floor_standard_error", "monte_carlo_variance", "noise_variance")
# An unbiased estimate of a small floor is often negative. Only many of them show a poor budget.
_HANDFUL, _TOLERATED_SHARE = 5, 0.1


class Piece(NamedTuple):
    """What is known at some `rows` of a result. `parts` still lacks what the floors give."""

    rows: slice | Indices
    method: Method
    parts: Parts
    floors: Floors | None = None
    monte_carlo_variance: Any = None


class Assembled(NamedTuple):
    """Arrays named and shaped as in `Uncertainty`. "bounds" has last axes for ends and levels."""

    arrays: dict[str, Floats]
    n_clipped: int


def predict(call: Call, X: Any) -> Floats:
    fitted, queries = call.fitted, call.queries(X)
    chunks = call.job.query_chunks(len(queries), call.run)
    parts = [fitted.point(fitted.deployed.predict(queries[chunk], call.run)) for chunk in chunks]
    return Columns(call.labels).shape(fitted.on_scale_of_y(np.concatenate(parts)))


def interval(call: Call, X: Any, confidence_level: Any, target: str, simultaneous: Any) -> Floats:
    levels, (queries, _) = check_levels(confidence_level), call.checked_queries(X, target)
    if check_flag("simultaneous", simultaneous):
        levels = pointwise_levels(call, queries, levels)
    bounds = infer(call, queries, levels, target, whole=False).arrays["bounds"]
    return bounds if np.ndim(confidence_level) else bounds[..., 0]


def uncertainty(call: Call, X: Any, confidence_level: Any, target: str) -> Uncertainty:
    level, (queries, outside) = check_level(confidence_level), call.checked_queries(X, target)
    found = infer(call, queries, [level], target, whole=True)
    return as_uncertainty(call, found, level, target, outside, row_index(X))


def as_uncertainty(
    call: Call, found: Assembled, level: float, target: str, outside: np.ndarray, index: Any
) -> Uncertainty:
    fields: dict[str, Any] = {"noise_variance": None, "bias": None} | found.arrays
    lower, upper = np.moveaxis(fields.pop("bounds")[..., 0], -1, 0).copy()
    return Uncertainty(
        **fields,
        lower=lower,
        upper=upper,
        confidence_level=level,
        target=target,
        n_clipped=found.n_clipped,
        labels=call.labels,
        index=index,
        outside=outside,
    )


def infer(
    call: Call, queries: Floats, levels: list[float], target: str, *, whole: bool
) -> Assembled:
    pieces = _pieces(call, queries, whole or call.fitted.method.needs_replicates(target))
    return assemble(call, pieces, len(queries), levels, target, whole=whole)


def _pieces(call: Call, queries: Floats, with_floors: bool) -> Iterator[Piece]:
    fitted, run = call.fitted, call.run
    passes: Iterator[tuple[slice, Floors | None]]
    if with_floors:
        passes = call.floors(queries)
    else:
        passes = ((chunk, None) for chunk in call.job.query_chunks(len(queries), run))
    for chunk, floors in passes:
        deployed = fitted.deployed.predict(queries[chunk], run)
        monte_carlo = None if floors is None else fitted.monte_carlo_variance(deployed, floors)
        yield Piece(chunk, fitted.method, Parts(queries[chunk], deployed), floors, monte_carlo)


@recorded()  # or each piece would repeat a warning
def assemble(
    call: Call,
    pieces: Iterable[Piece],
    n_rows: int,
    levels: list[float],
    target: str,
    *,
    whole: bool,
    warns: bool = True,
) -> Assembled:
    """Unless `whole`, only the predictions and the bounds are kept."""
    fitted, n_negative = call.fitted, 0
    arrays: dict[str, Floats] = {}
    for piece in pieces:
        found = _infer_piece(fitted, piece, np.array(levels), target, call.run)
        for name in found if whole else ["prediction", "bounds"]:
            values = found[name][:, 0] if call.labels is None else found[name]
            if name not in arrays:
                arrays[name] = np.empty((n_rows, *values.shape[1:]))
            arrays[name][piece.rows] = values
        if piece.floors is not None:
            n_negative += int(np.sum(piece.floors.floor < 0))
    n_clipped = n_negative * (2 if fitted.task.n_classes == 2 else 1)
    if warns and n_negative > max(_HANDFUL, _TOLERATED_SHARE * n_rows) * fitted.task.width:
        warn(
            f"{n_clipped:,} of {arrays['prediction'].size:,} floor estimates were negative "
            "and were set to zero. More replicates or trees per forest make this rarer."
        )
    if fitted.target_scale is not None:
        arrays = fitted.target_scale.results(arrays)
    return Assembled(arrays | {"bounds": call.tidy(arrays["bounds"])}, n_clipped)


def _infer_piece(
    fitted: Fitted, piece: Piece, levels: Floats, target: str, run: Run
) -> dict[str, Floats]:
    parts, floors, scale, found = piece.parts, piece.floors, fitted.task.scale, {}
    if floors is not None:
        floor, monte_carlo = np.maximum(floors.floor, 0), piece.monte_carlo_variance
        parts = dataclasses.replace(parts, variance=floor + monte_carlo, replicate_mean=floors.mean)
        found["covariance_floor"] = floor
        found["floor_standard_error"] = floors.floor_standard_error
        found["monte_carlo_variance"] = monte_carlo
        found["standard_error"] = np.sqrt(floor + monte_carlo)
    margins = piece.method.margins(parts, levels, target, run)
    if margins.noise_variance is not None:
        found["noise_variance"] = margins.noise_variance
    found = {
        name: fitted.both_classes(values * (scale**2 if name in _VARIANCES else scale))
        for name, values in found.items()
    }
    if margins.bias is not None:
        found["bias"] = scale * fitted.both_classes(margins.bias, -margins.bias)

    point = found["prediction"] = fitted.point(parts.deployed)
    lower = point[..., None] - scale * fitted.both_classes(margins.below, margins.above)
    upper = point[..., None] + scale * fitted.both_classes(margins.above, margins.below)
    # A user's forest may itself predict beyond the limits, and its bounds must still contain it.
    lower = np.minimum(fitted.limits.clip(lower), point[..., None])
    upper = np.maximum(fitted.limits.clip(upper), point[..., None])
    return found | {"bounds": np.stack([lower, upper], axis=2)}
