"""A forest's variance by source, at each query."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_pasr._inference.diagnostics import sources
from gpu_pasr._inference.diagnostics.results import Diagnostics
from gpu_pasr._inference.diagnostics.weights import effective_neighbors, open_backend
from gpu_pasr._inference.fitted import Call
from gpu_pasr._tables.encoder import row_index


def diagnose(call: Call, X: Any) -> Diagnostics:
    queries, fitted, run = call.queries(X), call.fitted, call.run
    backend = open_backend(call, "diagnose")
    neighbors = effective_neighbors(fitted.deployed, queries, run)
    floor, floor_error, between_trees = np.empty((3, len(queries), fitted.task.width))
    for chunk, floors in call.floors(queries):
        floor[chunk] = np.maximum(floors.floor, 0)
        floor_error[chunk] = floors.floor_standard_error
        between_trees[chunk] = floors.tree_variance
    reuse = sources.reuse(backend, fitted.plan, queries, run)
    # The floor is outcome noise, and so lies wholly within a resample.
    between = np.clip(sources.between_resample(backend, fitted.plan, queries, run), 0, None)
    between = np.minimum(between, between_trees)
    variances = {
        "covariance_floor": floor,
        "floor_standard_error": floor_error,
        "reuse": reuse,
        "alignment": floor - reuse,
        "single_tree_variance": floor + between_trees,
        "within_resample": floor + (between_trees - between),
        "between_resample": between,
    }
    columns, scale = call.columns, fitted.task.scale
    return Diagnostics(
        effective_neighbors=neighbors,
        **{name: columns.shape(values) * scale**2 for name, values in variances.items()},
        labels=columns.labels,
        index=row_index(X),
    )
