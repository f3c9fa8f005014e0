"""The only classes that a model file can hold, each under its bare name.

A class's name and its fields are part of the file format. To change either, raise `VERSION` in
model_file.py and add a migration there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sklearn import ensemble, tree

from gpu_pasr._columns import ColumnCoding
from gpu_pasr._design import ForestDesign
from gpu_pasr._estimators.causal import PASRCausal
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.fitted import Fitted
from gpu_pasr._estimators.quantile import PASRQuantileRegressor
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._estimators.survival import PASRSurvival
from gpu_pasr._intake import Features
from gpu_pasr._methods.bias import SurfaceError
from gpu_pasr._methods.boosting import BoostedTrees
from gpu_pasr._methods.calibrated import CalibratedClassification, CalibratedRegression
from gpu_pasr._methods.causal import CausalMethod
from gpu_pasr._methods.conformal import ScaledResiduals
from gpu_pasr._methods.hazards import HazardModel
from gpu_pasr._methods.levels import LevelEffects
from gpu_pasr._methods.linear import LinearModel
from gpu_pasr._methods.noise import SpreadNoise
from gpu_pasr._methods.paper import PaperClassification, PaperRegression
from gpu_pasr._methods.quantile import QuantileMethod
from gpu_pasr._methods.shape import ShapeModel, Smoother
from gpu_pasr._methods.spread import Spread
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.surface import Surface
from gpu_pasr._methods.survival import SurvivalMethod
from gpu_pasr._tables import TableEncoder
from gpu_pasr._task import Task
from gpu_pasr.backends.base import PairPlan, Problem
from gpu_pasr.backends.cuml import CumlBackend
from gpu_pasr.backends.cuml_forest import CumlForest
from gpu_pasr.backends.native import Cache, NativeBackend, NativeForest
from gpu_pasr.backends.xgboost import XGBoostBackend
from gpu_pasr.backends.xgboost_forest import XGBoostForest
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.causal import ArmNoise, CausalLaw
from gpu_pasr.laws.gaussian import GaussianLaw
from gpu_pasr.laws.shaped import LatentLaw, ShapedLaw
from gpu_pasr.laws.survival import Hazards, SurvivalLaw


@dataclass(frozen=True)
class Entry:
    """How to take an instance of `kind` apart. Unless `build` is given, `kind` rebuilds it."""

    kind: type
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any] | None = None


def _record(kind: Any) -> Entry:
    names = [f.name for f in dataclasses.fields(kind) if f.default_factory is not Cache]
    return Entry(kind, lambda record: {name: getattr(record, name) for name in names})


def _backend(kind: type, *options: str) -> Entry:
    def fields(backend: Any) -> dict[str, Any]:
        return {"problem": backend.on_host} | {name: getattr(backend, name) for name in options}

    return Entry(kind, fields)


def _settings(kind: type) -> Entry:
    """An unfitted scikit-learn estimator. Its defaults are left out, since they come and go."""

    def fields(estimator: Any) -> dict[str, Any]:
        defaults = kind().get_params(deep=False)
        given = estimator.get_params(deep=False)
        return {name: value for name, value in given.items() if repr(value) != repr(defaults[name])}

    return Entry(kind, fields)


def _estimator(kind: type) -> Entry:
    def fields(model: Any) -> dict[str, Any]:
        # A file must not make whoever opens it write to a path or join a cluster.
        parameters = model.get_params(deep=False) | {"checkpoint": None, "client": None}
        learned = {name: value for name, value in vars(model).items() if _is_learned(name)}
        return {"parameters": parameters, "learned": learned, "fitted": model._fitted}

    def build(parameters: dict[str, Any], learned: dict[str, Any], fitted: Fitted) -> Any:
        model = kind(**parameters | {"checkpoint": None, "client": None})
        vars(model).update({name: learned[name] for name in filter(_is_learned, learned)})
        model._fitted = fitted
        return model

    return Entry(kind, fields, build)


def _is_learned(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


_ESTIMATORS = (PASRCausal, PASRClassifier, PASRQuantileRegressor, PASRRegressor, PASRSurvival)
_RECORDS = (
    ArmNoise, BoostedTrees, CalibratedClassification, CalibratedRegression, CategoricalLaw,
    CausalLaw, CausalMethod, ColumnCoding, CumlForest, Features, Fitted, GaussianLaw, HazardModel,
    Hazards, LatentLaw, LevelEffects, LinearModel, NativeForest, PairPlan, PaperClassification,
    PaperRegression, Problem, QuantileMethod, ScaledResiduals, ShapeModel, ShapedLaw, Smoother,
    Spread, SpreadNoise, SumAllowance, Surface, SurfaceError, SurvivalLaw, SurvivalMethod,
    TableEncoder, Task, XGBoostForest,
)  # fmt: skip
_SCIKIT_LEARN = (
    ensemble.BaggingClassifier, ensemble.BaggingRegressor, ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor, ensemble.RandomForestClassifier, ensemble.RandomForestRegressor,
    tree.DecisionTreeClassifier, tree.DecisionTreeRegressor, tree.ExtraTreeClassifier,
    tree.ExtraTreeRegressor,
)  # fmt: skip

ENTRIES = {
    entry.kind.__name__: entry
    for entry in (
        *map(_estimator, _ESTIMATORS),
        *map(_record, _RECORDS),
        *map(_settings, _SCIKIT_LEARN),
        Entry(ForestDesign, ForestDesign.get_params),
        _backend(NativeBackend, "single_precision"),
        _backend(XGBoostBackend, "device"),
        _backend(CumlBackend),
    )
}
