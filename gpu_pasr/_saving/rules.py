"""What a model's records must satisfy, beyond the types that their annotations give.

A record that is not listed here still has its types checked, and its numbers must be finite.

A rule in `FIELDS` reads ``"sizes: ranges"``. For an array, the sizes are its shape. For a record
or a tuple of records, they are what that record calls n, p and k: its rows, features and columns.
A size is a number, ``_`` for any, or a name with an optional offset. A name stands for one positive
number throughout its record. The ranges are words from `RANGES`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_pasr._core.checks import MAX_COUNT
from gpu_pasr._core.task import classes_task
from gpu_pasr._core.tuned import optimism_share
from gpu_pasr._floor.model import N_FEATURES, N_TERMS
from gpu_pasr._floor.survey import DELEGATES_OF_LARGE_LEAVES, MOST_TREES
from gpu_pasr._saving.sklearn_forest import ENSEMBLES, is_forest_of, is_sound_ensemble
from gpu_pasr._saving.xgboost_model import is_sound_model
from gpu_pasr._tables.columns import BOOLEAN, CATEGORY, DATE, DURATION, NUMBER
from gpu_pasr.backends.weights import BALANCED, BALANCED_SUBSAMPLE

Sizes = dict[str, int]


def _is_sorted(values: np.ndarray) -> bool:
    return np.array_equal(values, np.sort(values), equal_nan=True)


#: A number must also be "moderate", unless its rule has one of `MAGNITUDES`.
RANGES: dict[str, Callable[[Any], Any]] = {
    "moderate": lambda x: np.abs(x) < 1e152,  # its square is finite
    "finite": np.isfinite,
    "gaps": lambda x: ~np.isinf(x),
    "any": lambda x: True,
    "positive": lambda x: x > 0,
    "unsigned": lambda x: x >= 0,
    "share": lambda x: (x >= 0) & (x <= 1),
    "count": lambda x: (x >= 1) & (x <= MAX_COUNT),
    "key": lambda x: (x >= 0) & (x < 2**64),
    "sorted": _is_sorted,
    "whole": lambda x: x.shape[-1] == 1 or np.abs(x.sum(axis=-1) - 1) < 1e-3,
}
MAGNITUDES = {"finite", "gaps", "any", "key"}

_MOST_FOLDS = 64
_BACKEND = {"problem": "n p k"}
_SURFACE = {
    "surface": "_ p k",
    "surface_error": "_ _ k",
    "sum_allowance": "_ p k",
    "held_out": "n k",
    "targets": "n k",
}

FIELDS: dict[str, dict[str, str | Callable[[Any], str]]] = {
    "Fitted": {
        "backend": "n p k", "features": "_ p _", "deployed": "n p k", "method": "n p k",
        "plan": "n _ _", "learned_floor": "n p k", "rtol_of_sums": ": positive share",
        "training": "n p k",
    },
    "TrainingRecord": {"held_out": "n k", "held_out_variance": "n k", "held_out_X": "n p: gaps"},
    "Limits": {"lowest": ": any", "highest": ": any"},
    "Features": {"encoder": "_ p _"},
    "Task": {"centre": ": finite", "scale": ": positive", "points": "_: sorted"},
    "Problem": {
        "X": "n p: gaps", "task": "_ _ k", "sample_weight": "n: finite unsigned",
        "class_weight": "_: finite unsigned", "groups": "n: unsigned", "outcome_weights": "n _ _",
    },
    "OutcomeWeights": {"table": "n bins: finite unsigned", "cuts": "bins-1: sorted"},
    "PairPlan": {"law": "n _ _", "n_replicates": ": count", "n_trees": ": count", "key": ": key"},
    # Backends and their forests
    "NativeBackend": {**_BACKEND},
    "CudaBackend": {**_BACKEND},
    "SklearnBackend": {**_BACKEND},
    "XGBoostBackend": {**_BACKEND},
    "CumlBackend": {**_BACKEND, "design_bins": ": count"},
    "NativeForest": {"backend": "n p k", "key": ": key", "n_trees": ": count"},
    "StoredTrees": {
        "roots": "trees", "children": "_ 2", "thresholds": "_: any", "first_leaves": "trees+1",
    },
    "StoredEnsemble": {
        "problem": "n p k", "trees": "_ p _", "leaf_weights": "leaves: finite unsigned",
        "values": lambda forest: (
            "leaves _: " + ("share whole" if forest.problem.task.n_classes else "finite")
        ),
        "draws": "_ n",
    },
    "XGBoostForest": {"units": "_ _ k", "missing": ": any"},
    "CumlForest": {"task": "_ _ k", "codes": "_: unsigned sorted"},
    "BoostedTrees": {
        "start": "k", "values": "k _ leaves", "codes": "k _ leaves-1",
        "thresholds": "k _ leaves-1: any", "n_folds": ": count",
    },
    # Laws
    "GroupEffect": {"groups": "n: unsigned", "correlations": "k: share"},
    "GaussianLaw": {"mean": "n", "deviation": "n: unsigned", "group_effect": "n _ 1"},
    "CategoricalLaw": {
        "probabilities": "n k: share whole",
        "group_effect": lambda law: f"n _ {max(1, law.probabilities.shape[-1] - 1)}",
    },
    "ArmNoise": {"scale": "n: unsigned", "residuals": "draws"},
    "CausalLaw": {
        "propensity": "n: share", "effect": "n", "control": "n _ _", "treated": "n _ _",
        "group_effect": "n _ 3",
    },
    "LatentLaw": {
        "location": "n", "scale": "n: unsigned", "chances": "n 8: positive whole",
        "residuals": "draws: finite sorted",
    },
    "ShapedLaw": {
        "latent": "n _ _", "values": "k: sorted", "cuts": "k-1: sorted", "group_effect": "n _ 1",
    },
    "Hazards": {
        "times": "jumps: sorted", "baseline": "jumps: unsigned sorted",
        "ends": "k: unsigned sorted", "risks": "n k: unsigned",
    },
    "SurvivalLaw": {"event": "n _ k", "censoring": "n _ _", "group_effect": "n _ 2"},
    # Helper models
    "LevelEffects": {
        "column": ": unsigned", "levels": "levels: gaps sorted", "effects": "levels k",
        "error": "k: unsigned",
    },
    "Terms": {
        "columns": "_: unsigned", "knots": "_ _: finite", "curves": "_ _",
        "factors": "_ 3: unsigned", "coefficients": "_ folds k",
    },
    "BoostedTerms": {"terms": "_ p k", "trees": "_ p k"},
    "LinearModel": {
        "limits": "3 p: finite", "slopes": "p", "intercept": "", "level_effects": "_ p 1",
    },
    "Surface": {
        "average": lambda surface: "k: share whole" if surface.is_probability else "k",
        "weights": lambda surface: f"{len(surface.models) + 1}: unsigned",
        "models": "_ p k", "level_effects": "_ p k",
    },
    "SurfaceError": {
        "n_rows": ": count", "noise": "k: unsigned", "optimism": "k: unsigned",
        "forest_share": ": share", "measured_share": "k: unsigned", "of_steps": "k: unsigned",
        "inherited": lambda error: "k" if optimism_share(error.n_rows) > 1 else "k: unsigned",
    },
    "Spread": {
        "forest": lambda spread: f"_ p+{1 + spread.uses_tree_variance} 1", "power": ": unsigned",
    },
    "BinForest": {"values": "n: sorted", "edges": "k+1: unsigned sorted", "forest": "n p k"},
    "SpreadNoise": {"spread": "_ p _", "factor": ": unsigned"},
    "Smoother": {"forest": "_ p 1", "surface": "_ p 1", "error": "_ _ 1"},
    "ShapeModel": {
        "location": "_ p _", "root": "_ p+1 _", "bins": "_ p+1 8", "trust": ": share",
        "residuals": "draws: finite sorted", "mean_square_scale": ": positive",
    },
    "HazardModel": {"forest": "_ p k", "surface": "_ p+1 1", "error": "_ _ 1"},
    # The learned floor
    "Survey": {"backend": "n p k", "plan": "n _ _", "n_delegates": ": count"},
    "Surveyor": {
        "survey": "n p k", "neighbours": "n p 1", "laws": "n k 2", "units": "k: unsigned",
    },
    "Basis": {"lowest": "f k 1", "highest": "f k 1", "centre": "f k 1", "scale": "f k 1: positive"},
    "LearnedFloor": {
        "surveyor": "n p k", "basis": "_ _ k", "coefficients": "terms k",
        "error_coefficients": "f+1 k", "misfit": "k 1: positive", "fit_error": "k 1: unsigned",
    },
    # Methods
    "SumAllowance": {
        "cuts": "p 9: finite sorted", "shares": "p 11: positive share",
        "mean_variance": "k: unsigned", "common": ": unsigned", "by_feature": "p: positive",
        "degrees": "k: positive",
    },
    "ScaledResiduals": {"spread": "_ p _", "scores": "spare+3: sorted"},
    "TailModels": {
        "scaled": "2 k",
        **dict.fromkeys(
            ("of_residuals", "of_outcomes"), lambda models: f"n p+{2 + models.uses_tree_variance} _"
        ),
    },
    "BlendedTails": {
        "rows": "used: unsigned sorted", "models": "used p rungs", "weights": "3 2: share",
        "held_out": "used 2 rungs", "scores": "2 spare+3: unsigned",
    },
    "PaperRegression": {
        "law": "n _ _", "variance_forest": "_ p 1", "smallest_variance": ": unsigned",
    },
    "PaperClassification": {"law": "n _ k"},
    "CalibratedRegression": {"law": "n _ _", **_SURFACE, "noise": "_ p _", "residuals": "_ p _"},
    "CalibratedClassification": {"law": "n _ k", **_SURFACE},
    "WeightedResiduals": {
        "surface": "_ p 1", "noise": "_ p _", "held_out": "2 n", "scores": "n",
        "weights": "n: share",
    },
    "PopulationRegression": {"law": "n _ _", "means": "n p k", "outcomes": "n p _"},
    "MeanWeight": {
        "level": ": unsigned", "least": ": unsigned", "error": ": unsigned", "smoother": "_ p _",
    },
    "PopulationClassification": {
        "sample": "n p k", "mean_weights": "_ p _", "sum_allowance": "_ p k",
        "probabilities": "n k: share", "gain": "k: positive", "weights": "n: share",
    },
    "CausalMethod": {"law": "n _ _", "observed": "2 n", **_SURFACE},
    "QuantileMethod": {
        "law": "n _ values", "model": "_ p _", "sum_allowance": "_ p k", "quantiles": "k",
        "counts": "values: count", "inherited": "k: unsigned", "n_trees_needed": ": count",
    },
    "SurvivalMethod": {
        "law": "n _ periods", "model": "_ p periods", "times": "k",
        "curve_error": "_ _ k", "sum_allowance": "_ p k",
    },
}  # fmt: skip
FIELDS["ResampledLaw"] = FIELDS["GaussianLaw"] | {"strata": "n: unsigned", "shapes": "strata size"}

#: The kind of task that an estimator or a method is for.
KINDS = {
    name: kind
    for kind, names in {
        "mean": "PASRRegressor PaperRegression CalibratedRegression PopulationRegression",
        "classes": (
            "PASRClassifier PaperClassification CalibratedClassification PopulationClassification"
        ),
        "quantiles": "PASRQuantileRegressor QuantileMethod",
        "survival": "PASRSurvival SurvivalMethod",
        "effect": "PASRCausal CausalMethod",
    }.items()
    for name in names.split()
}


def is_for(holder: Any, task: Any) -> bool:
    return KINDS.get(type(holder).__name__, task.kind) == task.kind


def _has_size(sizes: Sizes, name: str, found: int) -> bool:
    return found > 0 and sizes.setdefault(name, found) == found


def _fitted(fitted: Any, sizes: Sizes) -> bool:
    backend, method, points = fitted.backend, fitted.method, fitted.task.points
    learned = fitted.learned_floor
    own_points = (getattr(method, name, points) for name in ("quantiles", "times"))
    return (
        getattr(fitted.deployed, "backend", backend) is backend
        and is_forest_of(fitted.deployed, backend)
        and fitted.plan.law is method.law
        and fitted.plan.n_replicates >= 2
        and (learned is None or learned.surveyor.survey.backend is backend)
        and (learned is None or learned.surveyor.survey.plan.law is method.law)
        and is_for(method, fitted.task)
        and (fitted.training is None or _is_outcome(fitted.training.y, fitted.task, sizes))
        and all(np.array_equal(own, points) for own in own_points)
    )


def _task(task: Any, sizes: Sizes) -> bool:
    if task.kind == "classes":
        is_sound = task == classes_task(task.n_classes)
    elif task.kind == "quantiles":
        is_sound = not task.n_classes and 0 < task.points[0] <= task.points[-1] < 1
    elif task.kind == "survival":
        is_sound = bool(task.points) and task == type(task)(task.kind, points=task.points)
    else:
        is_sound = task.kind not in KINDS.values() or not (task.n_classes or task.points)
    return is_sound and _has_size(sizes, "k", task.width)


def _are_codes(groups: np.ndarray) -> bool:
    return np.array_equal(codes := np.unique(groups), np.arange(len(codes)))


def _problem(problem: Any, sizes: Sizes) -> bool:
    by_row, by_class = problem.sample_weight, problem.class_weight
    n_classes = problem.task.n_classes
    if isinstance(by_class, tuple):
        suits_classes = len(by_class) == n_classes and any(by_class)
    else:
        suits_classes = by_class in ((None, BALANCED, BALANCED_SUBSAMPLE) if n_classes else (None,))
    is_matrix = isinstance(problem.X, np.ndarray) and problem.X.dtype == np.float64
    if problem.groups is not None and not _are_codes(problem.groups):
        return False
    return is_matrix and suits_classes and (by_row is None or 0 < by_row.sum() < math.inf)


def _native_forest(forest: Any, sizes: Sizes) -> bool:
    traits = forest.backend.traits
    is_whole = traits.is_open and forest.n_trees == traits.n_estimators
    return is_whole and _is_outcome(forest.y, forest.backend.problem.task, sizes)


def _is_outcome(y: Any, task: Any, sizes: Sizes) -> bool:
    if y.shape[-1:] != (sizes["n"],):
        return False
    if task.kind == "survival":
        is_sound = y.shape[:-1] == (2,) and np.isin(y[1], (0, 1)).all()
    elif task.kind == "classes":
        is_sound = y.ndim == 1 and np.isin(y, range(task.n_classes)).all()
    elif task.kind == "effect":
        is_sound = y.shape[:-1] == (2,) and RANGES["share"](y[1]).all()
    else:
        is_sound = y.ndim == 1 or task.kind not in KINDS.values()
    return bool(is_sound and RANGES["moderate"](y).all())


def _encoder(encoder: Any, sizes: Sizes) -> bool:
    names, n_features = encoder.feature_names, encoder.n_features
    is_named = names is None or len(names) == len(set(names)) == n_features
    return is_named and _has_size(sizes, "p", n_features)


def _coding(coding: Any, sizes: Sizes) -> bool:
    return (
        coding.kind in (NUMBER, BOOLEAN, CATEGORY, DATE, DURATION)
        and len(set(coding.levels)) == len(coding.levels) * (coding.kind == CATEGORY)
        and abs(coding.origin) < (2**63 if coding.kind == DATE else 1)
    )


def _boosted_trees(trees: Any, sizes: Sizes) -> bool:
    return (
        trees.codes.shape[1] == trees.thresholds.shape[1] == trees.values.shape[1]
        and sizes["leaves"].bit_count() == 1
        and trees.codes.shape[1] % trees.n_folds == 0
        and trees.n_folds <= _MOST_FOLDS
        and trees.codes.max(initial=0) // 2 < sizes.get("p", math.inf)
        and not np.isnan(trees.thresholds).any()
    )


def _terms(terms: Any, sizes: Sizes) -> bool:
    return (
        terms.knots.shape == terms.curves.shape
        and terms.knots.shape[1] > 0
        and len(terms.knots) == len(terms.columns) >= terms.factors.max(initial=0)
        and len(terms.factors) == len(terms.coefficients)
        and terms.columns.max(initial=0) < sizes.get("p", math.inf)
    )


def _surface(surface: Any, sizes: Sizes) -> bool:
    def is_member(model: Any) -> bool:
        name = type(model).__name__
        is_model = name in ("BoostedTrees", "BoostedTerms", "LinearModel") or name not in FIELDS
        is_logistic = getattr(model, "logistic", surface.is_probability)
        return is_model and hasattr(model, "predict") and is_logistic == surface.is_probability

    folds = {getattr(model, "n_folds", 1) for model in surface.models}
    return all(map(is_member, surface.models)) and len(folds - {1}) <= 1


#: What ties a record's fields together. Each is asked once the rules above are met.
RELATIONS: dict[str, Callable[[Any, Sizes], Any]] = {
    "Fitted": _fitted,
    "TrainingRecord": lambda record, sizes: (
        record.row_labels is None or record.row_labels.shape == (sizes["n"],)
    ),
    "Limits": lambda limits, _: limits.highest - limits.lowest >= 0,
    "ResampledLaw": lambda law, sizes: law.strata.max() < sizes["strata"],
    "WeightedResiduals": lambda residuals, _: (
        (residuals.held_out[1] >= 0).all() and np.count_nonzero(residuals.weights) > 3
    ),
    "PopulationClassification": lambda method, sizes: (
        len(method.mean_weights) == max(2, sizes["k"])
        and any(weight.level for weight in method.mean_weights)
    ),
    "Task": _task,
    "Problem": _problem,
    "OutcomeWeights": lambda weights, _: weights.table.any(),
    "GroupEffect": lambda effect, _: _are_codes(effect.groups),
    "NativeForest": _native_forest,
    "TableEncoder": _encoder,
    "ColumnCoding": _coding,
    "BoostedTrees": _boosted_trees,
    "Terms": _terms,
    "BoostedTerms": lambda model, _: model.terms.coefficients.shape[1] == model.n_folds,
    "Surface": _surface,
    "CausalMethod": lambda method, _: (
        method.observed is None or np.isin(method.observed[1], (0, 1)).all()
    ),
    "SklearnBackend": lambda backend, _: type(backend.template) in ENSEMBLES,
    "StoredTrees": lambda trees, sizes: trees.is_sound(sizes["p"]),
    "StoredEnsemble": lambda forest, _: is_sound_ensemble(forest),
    "XGBoostBackend": lambda backend, _: re.fullmatch(r"cpu|(cuda|gpu)(:\d+)?", backend.device),
    "XGBoostForest": lambda forest, sizes: is_sound_model(forest.model, sizes.get("p")),
    "CumlForest": lambda forest, _: max(forest.codes, default=0) < max(1, forest.task.n_classes),
    "LevelEffects": lambda effects, sizes: effects.column < sizes.get("p", math.inf),
    "LinearModel": lambda model, sizes: _has_size(sizes, "k", 1) and _is_sorted(model.limits.T),
    "Survey": lambda survey, _: (
        survey.backend.traits.is_open
        and survey.plan.n_replicates >= 2
        and survey.n_delegates <= DELEGATES_OF_LARGE_LEAVES
        and survey.n_trees <= MOST_TREES
    ),
    "Surveyor": lambda surveyor, _: (surveyor.laws[..., 1] >= 0).all(),
    "Basis": lambda basis, sizes: (
        sizes["f"] == N_FEATURES and (basis.lowest <= basis.highest).all()
    ),
    "LearnedFloor": lambda _, sizes: (sizes["f"], sizes["terms"]) == (N_FEATURES, N_TERMS),
    "Spread": lambda spread, _: spread.power <= 2,
    "BinForest": lambda bins, sizes: (bins.edges[0], bins.edges[-1]) == (0, sizes["n"]),
    "BlendedTails": lambda tails, sizes: (
        3 < tails.scores.shape[1] <= sizes["used"] and np.allclose(tails.weights.sum(axis=0), 1)
    ),
    "ShapeModel": lambda model, _: model.trust < 1,
    "QuantileMethod": lambda method, sizes: method.counts.sum() == sizes["n"],
}
