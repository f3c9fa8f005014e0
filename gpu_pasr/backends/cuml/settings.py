"""A procedure as arguments for cuML's forests, or the reason that cuML cannot grow it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_pasr._core.checks import check_count, is_real
from gpu_pasr._core.design import ForestDesign, count_design
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.cuml.bins import MOST_BINS
from gpu_pasr.backends.cuml.sizes import host_bytes, most_leaves
from gpu_pasr.backends.library import check_outcome_kind
from gpu_pasr.backends.weights import samples_a_share_of_weight

_DESIGN_STREAMS = 4
# cuML's workspace has a histogram for each node of a step and each class. These are all their bins.
_DESIGN_WORKSPACE_BINS = 2**21
_NOT_PROCEDURE = ("random_state", "oob_score", "output_type", "verbose")
_SQUARED_ERROR = ("mse", "2")


def cuml_settings(problem: Problem, design_bins: int) -> dict[str, Any]:
    """The constructor's arguments, apart from the seed, for outcomes in working units."""
    if problem.task.kind not in ("mean", "classes"):
        raise _refusal(f"a {problem.task.kind} forest")
    if isinstance(problem.class_weight, str) and problem.class_weight != "balanced":
        raise UnsupportedForestError(
            f"cuML has no class_weight={problem.class_weight!r}. Use 'balanced', or a ForestDesign "
            "with backend='sklearn'."
        )
    is_design = isinstance(problem.forest, ForestDesign)
    settings = _from_design(problem, design_bins) if is_design else _from_forest(problem)
    n_rows = len(problem.X)
    # cuML cuts n_bins to n itself, but warns on every fit.
    settings["n_bins"] = min(settings["n_bins"], n_rows)
    # Each tree's workspace grows with this, and no level has more nodes than there are rows.
    settings["max_batch_size"] = min(settings["max_batch_size"], n_rows)
    if (weights := problem.class_weight) is not None:
        settings["class_weight"] = weights if isinstance(weights, str) else dict(enumerate(weights))
    return settings


def peak_host_bytes(settings: dict[str, Any], problem: Problem, n_trees: int) -> int:
    """Roughly the most that fitting a forest takes. Pure nodes make class trees smaller."""
    return host_bytes(n_trees * most_leaves(settings, len(problem.X)), problem.task.n_classes)


def nearest_design(design: ForestDesign, n_rows: int) -> ForestDesign:
    """A design close to `design` that cuML can grow. Only nuisance forests may use it."""
    settings = design.get_params() | {"splitter": "best", "rules": None, "honest": False}
    if design.max_samples is not None:
        settings |= {"bootstrap": True, "max_samples": min(design.max_samples, n_rows)}
    return ForestDesign(**settings)


def _refusal(what: str) -> UnsupportedForestError:
    return UnsupportedForestError(f"cuML cannot grow {what}. Use backend='native'.")


def _from_design(problem: Problem, n_bins: int) -> dict[str, Any]:
    design, (n_rows, n_features) = problem.forest, problem.X.shape
    counts = count_design(design, problem.X.shape, problem.task)
    obstacles = {
        "honest trees": design.honest,
        "trees with random splits": design.splitter == "random",
        f"trees under rules={design.rules!r}, as it bins features": design.rules is not None,
        "trees on subsamples drawn without replacement": (
            not design.bootstrap and counts.n_samples < n_rows
        ),
        "trees on more draws than there are rows": counts.n_samples > n_rows,
        "trees on a fraction of the total weight (max_samples)": samples_a_share_of_weight(problem),
        "bootstrap trees with weights in the criterion, as scikit-learn before 1.9 has them": (
            design.bootstrap and problem.is_weighted and not problem.draws_by_weight
        ),
    }
    for what, applies in obstacles.items():
        if applies:
            raise _refusal(what)
    return {
        "n_estimators": counts.n_estimators,
        "bootstrap": bool(design.bootstrap),
        "max_samples": counts.n_samples / n_rows,
        # cuML truncates a float32 product, which turns k / p into k - 1 for some k and p.
        "max_features": min(1.0, (counts.max_features + 0.5) / n_features),
        "min_samples_split": counts.min_samples_split,
        "min_samples_leaf": counts.min_samples_leaf,
        "max_depth": counts.max_depth and min(counts.max_depth, n_rows),
        "n_bins": n_bins,
        "n_streams": _DESIGN_STREAMS,
        "max_batch_size": max(
            1, _DESIGN_WORKSPACE_BINS // (n_bins * max(2, problem.task.n_classes))
        ),
    }


def _from_forest(problem: Problem) -> dict[str, Any]:
    forest, task = problem.forest, problem.task
    check_outcome_kind(forest, problem)
    # cuML takes a NumPy integer for a fraction of the rows, and then never splits.
    settings = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in forest.get_params().items()
        if name not in _NOT_PROCEDURE
    }
    for name in ("n_estimators", "n_streams", "max_batch_size"):
        check_count(name, settings[name], 1)
    if check_count("n_bins", settings["n_bins"], 1) > MOST_BINS:
        raise ValueError(f"cuML's n_bins must be at most {MOST_BINS}; got {settings['n_bins']}.")
    if not (is_real(leaf := settings["min_samples_leaf"]) and leaf > 0):
        raise ValueError(f"min_samples_leaf must be a positive count or fraction; got {leaf!r}.")
    if not settings["bootstrap"]:
        settings["max_samples"] = 1.0  # cuML ignores it, and logs that on every fit
    if task.kind == "mean":
        if str(settings["split_criterion"]) not in _SQUARED_ERROR:
            raise UnsupportedForestError(
                f"split_criterion={settings['split_criterion']!r} is not supported, because "
                "synthetic outcomes can be negative. Use 'mse'."
            )
        settings["min_impurity_decrease"] /= task.scale**2
    return settings
