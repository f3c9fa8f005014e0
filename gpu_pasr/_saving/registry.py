"""How each class that a model file may hold is taken apart and built again."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sklearn import tree
from sklearn.frozen import FrozenEstimator

from gpu_pasr._core.annotations import annotations_of, check_types
from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.stored import SAVED, Cache, register_all
from gpu_pasr._inference.fitted import Fitted
from gpu_pasr._saving.sklearn_forest import ENSEMBLES
from gpu_pasr.backends.base import Backend


@dataclass(frozen=True)
class Entry:
    """How to take an instance of `kind` apart. Unless `build` is given, `kind` rebuilds it."""

    kind: type
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any] | None = None
    #: The class or function whose annotations give the fields' types. Settings have none.
    annotated: Any = None

    def rebuild(self, fields: dict[str, Any]) -> Any:
        annotations = annotations_of(self.annotated) if self.annotated else {}
        check_types(self.kind.__name__, fields, annotations)
        for name, value in fields.items():
            if annotations.get(name) is float and is_integer(value):
                fields[name] = float(value)
        return (self.build or self.kind)(**fields)


def _record(kind: Any) -> Entry:
    names = [f.name for f in dataclasses.fields(kind) if f.default_factory is not Cache]
    return Entry(kind, lambda record: {name: getattr(record, name) for name in names}, None, kind)


def _settings(kind: type) -> Entry:
    """A scikit-learn estimator without its fit. Defaults are left out, since they come and go."""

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

    return Entry(kind, fields, build, build)


def _is_learned(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


_SCIKIT_LEARN: tuple[Any, ...] = (
    *ENSEMBLES, tree.DecisionTreeClassifier, tree.DecisionTreeRegressor, tree.ExtraTreeClassifier,
    tree.ExtraTreeRegressor,
)  # fmt: skip


@functools.lru_cache
def entry_for(name: str) -> Entry | None:
    """None if a file may not hold a class of that name."""
    for kind in _SCIKIT_LEARN:
        if kind.__name__ == name:
            return _settings(kind)
    register_all()
    if name == FrozenEstimator.__name__:
        return Entry(FrozenEstimator, lambda frozen: {"estimator": frozen.estimator})
    if (kind := SAVED.get(name)) is None:
        return None
    if dataclasses.is_dataclass(kind):
        return _record(kind)
    if issubclass(kind, Backend):
        return Entry(kind, kind.__getstate__, None, kind.__init__)
    return _estimator(kind) if hasattr(kind, "fit") else Entry(kind, kind.get_params)
