"""From queries to predictions and intervals, one row at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_flag, check_level, check_levels
from gpu_pasr._core.moments import Floors
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr._inference.columns import Columns
from gpu_pasr._inference.fitted import Call, Fitted
from gpu_pasr._inference.joint.bands import pointwise_levels
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._methods.base import Parts
from gpu_pasr._tables.encoder import row_index

_VARIANCES = ("covariance_floor", "floor_standard_error", "monte_carlo_variance", "noise_variance")


def predict(call: Call, X: Any) -> Floats:
    fitted, queries = call.fitted, call.queries(X)
    chunks = call.job.query_chunks(len(queries), call.run)
    parts = [fitted.point(fitted.deployed.predict(queries[chunk], call.run)) for chunk in chunks]
    return Columns(call.labels).shape(np.concatenate(parts))


def interval(call: Call, X: Any, confidence_level: Any, target: str, simultaneous: Any) -> Floats:
    levels, queries = check_levels(confidence_level), call.queries(X)
    if check_flag("simultaneous", simultaneous):
        levels = pointwise_levels(call, queries, levels)
    arrays, _ = _infer(call, queries, levels, target, whole=False)
    return arrays["bounds"] if np.ndim(confidence_level) else arrays["bounds"][..., 0]


def uncertainty(call: Call, X: Any, confidence_level: Any, target: str) -> Uncertainty:
    level = check_level(confidence_level)
    arrays, n_clipped = _infer(call, call.queries(X), [level], target, whole=True)
    lower, upper = np.moveaxis(arrays.pop("bounds")[..., 0], -1, 0).copy()
    fields: dict[str, Any] = {"noise_variance": None, "bias": None} | arrays
    return Uncertainty(
        **fields,
        lower=lower,
        upper=upper,
        confidence_level=level,
        target=target,
        n_clipped=n_clipped,
        labels=call.labels,
        index=row_index(X),
    )


def _infer(
    call: Call, queries: Floats, levels: list[float], target: str, *, whole: bool
) -> tuple[dict[str, Floats], int]:
    """Return arrays named and shaped as in `Uncertainty`, and how many floors were clipped.

    "bounds" has two last axes, for the ends and the `levels`. Unless `whole`, it comes alone.
    """
    fitted, run = call.fitted, call.run
    passes: Iterator[tuple[slice, Floors | None]]
    if whole or fitted.method.needs_replicates(target):
        passes = call.floors(queries)
    else:
        passes = ((chunk, None) for chunk in call.job.query_chunks(len(queries), run))
    arrays: dict[str, Floats] = {}
    n_clipped = 0
    for chunk, floors in passes:
        found = _infer_chunk(fitted, queries[chunk], floors, np.array(levels), target, run)
        for name in found if whole else ["bounds"]:
            values = found[name][:, 0] if call.labels is None else found[name]
            if name not in arrays:
                arrays[name] = np.empty((len(queries), *values.shape[1:]))
            arrays[name][chunk] = values
        if floors is not None:
            n_clipped += int(np.sum(fitted.both_classes(floors.floor) < 0))
    if n_clipped:
        warn(
            f"{n_clipped:,} of {arrays['bounds'][..., 0, 0].size:,} floor estimates were negative "
            "and were set to zero. More replicates or trees per forest make this rarer."
        )
    return arrays | {"bounds": call.tidy(arrays["bounds"])}, n_clipped


def _infer_chunk(
    fitted: Fitted,
    queries: Floats,
    floors: Floors | None,
    levels: Floats,
    target: str,
    run: Run,
) -> dict[str, Floats]:
    deployed, scale = fitted.deployed.predict(queries, run), fitted.task.scale
    parts, found = Parts(queries, deployed), {}
    if floors is not None:
        floor = np.maximum(floors.floor, 0)
        monte_carlo = fitted.monte_carlo_variance(deployed, floors)
        parts = Parts(queries, deployed, floor + monte_carlo, floors.mean)
        found["covariance_floor"] = floor
        found["floor_standard_error"] = floors.floor_standard_error
        found["monte_carlo_variance"] = monte_carlo
        found["standard_error"] = np.sqrt(floor + monte_carlo)
    margins = fitted.method.margins(parts, levels, target, run)
    if margins.noise_variance is not None:
        found["noise_variance"] = margins.noise_variance
    found = {
        name: fitted.both_classes(values * (scale**2 if name in _VARIANCES else scale))
        for name, values in found.items()
    }
    if margins.bias is not None:
        found["bias"] = scale * fitted.both_classes(margins.bias, -margins.bias)

    point = found["prediction"] = fitted.point(deployed)
    lower = point[..., None] - scale * fitted.both_classes(margins.below, margins.above)
    upper = point[..., None] + scale * fitted.both_classes(margins.above, margins.below)
    bounds = np.stack([lower, upper], axis=2)
    return found | {"bounds": np.clip(bounds, 0, 1) if fitted.task.is_probability else bounds}
