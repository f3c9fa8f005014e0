"""Contrasts and partial dependence, which are both weighted sums of predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.checks import check_level
from gpu_pasr._inference.fitted import Call
from gpu_pasr._inference.joint.bands import joint_levels
from gpu_pasr._inference.joint.grid import lay_grid
from gpu_pasr._inference.joint.results import Contrast, PartialDependence
from gpu_pasr._inference.joint.sums import weighted_sums


def contrast(call: Call, X: Any, weights: Any, confidence_level: Any) -> Contrast:
    level = check_level(confidence_level)
    queries, _ = call.checked_queries(X)
    if hasattr(weights, "__cuda_array_interface__"):
        weights = from_any_library(weights)
    matrix = _read_weights(weights, len(queries))
    sums = weighted_sums(call, queries, matrix)

    def shaped(values: Floats) -> Any:
        values = call.columns.shape(values)
        return values if np.ndim(weights) == 2 else values[0]

    lower, upper = sums.bounds(level)
    return Contrast(
        estimate=shaped(sums.estimate),
        corrected=shaped(sums.corrected),
        standard_error=shaped(sums.standard_error),
        lower=shaped(lower),
        upper=shaped(upper),
        p_value=shaped(sums.p_value()),
        degrees_of_freedom=shaped(sums.degrees),
        bias=None if sums.bias is None else shaped(sums.bias),
        confidence_level=level,
        labels=call.columns.labels,
    )


def partial_dependence(
    call: Call, X: Any, feature: Any, confidence_level: Any, grid: Any
) -> PartialDependence:
    level = check_level(confidence_level)
    rows, run = call.queries(X), call.run
    fitted, shape = call.fitted, call.columns.shape
    laid = lay_grid(X, feature, grid, fitted, call.owner, run)
    queries, _ = call.checked_queries(laid.table)
    means = sparse.kron(sparse.identity(len(laid.values)), np.full(len(rows), 1 / len(rows)))
    sums = weighted_sums(call, queries, means)
    lower, upper = sums.bounds(level)
    lowest, highest = sums.bounds(*joint_levels([sums.replicates], [level], fitted.plan.key, run))
    return PartialDependence(
        feature=laid.feature,
        grid=laid.values,
        is_categorical=laid.is_categorical,
        estimate=shape(sums.estimate),
        corrected=shape(sums.corrected),
        standard_error=shape(sums.standard_error),
        lower=shape(lower),
        upper=shape(upper),
        simultaneous_lower=shape(lowest),
        simultaneous_upper=shape(highest),
        bias=None if sums.bias is None else shape(sums.bias),
        confidence_level=level,
        labels=call.columns.labels,
    )


def _read_weights(weights: Any, n_rows: int) -> sparse.csc_array:
    """Return shape (k, n_rows)."""
    try:
        if np.iscomplexobj(weights) or np.ma.is_masked(weights):
            raise TypeError("they are complex or masked")
        values = weights if sparse.issparse(weights) else np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be an array of real numbers ({error}).") from None
    if values.ndim not in (1, 2) or values.shape[-1] != n_rows or 0 in values.shape:
        raise ValueError(
            f"weights must have shape ({n_rows},) or (k, {n_rows}), one for each row of X; got "
            f"shape {values.shape}."
        )
    matrix = sparse.csc_array(values.reshape(-1, n_rows), dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise ValueError("weights contains NaN or infinity. Give a row weight 0 to leave it out.")
    return matrix
