"""Holds a model that was read from a file to the rules in rules.py, before anything uses it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from gpu_pasr._core.annotations import check_types
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import is_real
from gpu_pasr._saving.registry import entry_for
from gpu_pasr._saving.rules import FIELDS, MAGNITUDES, RANGES, RELATIONS, Sizes, is_for
from gpu_pasr.backends.base import Backend

_SHARED_SIZES = ("n", "p", "k")
_ATTRIBUTES = {
    "backend_": str, "backend_reason_": str, "n_replicates_": int, "trees_per_forest_": int,
    "n_features_in_": int, "feature_names_in_": np.ndarray, "classes_": np.ndarray,
    "quantiles_": Floats, "times_": Floats, "propensity_": Floats, "file_dialect_": dict,
    "keep_forests": bool | int | None, "fit_warnings_": tuple[str, ...],
}  # fmt: skip
_DIALECT = {
    "delimiter": str | None,
    "decimal": Literal["point", "comma", None],
    "date_order": Literal["dmy", "mdy", None],
    "dotted_order": Literal["dmy", "mdy"],
    "missing": Sequence[str],
    "has_percent_signs": Mapping[str, bool],
    "units": Mapping[str, str],
    "roles": Mapping[str, str],
}


def check_model(model: Any) -> None:
    """Raise unless `model` is an estimator whose parts fit together."""
    if not hasattr(model, "_fitted"):
        raise TypeError("it holds no estimator")
    _Walk().record(model._fitted, {})
    _check_estimator(model)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check_estimator(model: Any) -> None:
    """Arguments that only `fit` reads are left to it, as they are after `set_params`."""
    owner, fitted, attributes = type(model).__name__, model._fitted, vars(model)
    task, dialect = fitted.task, attributes.get("file_dialect_", {})
    check_types(owner, attributes, _ATTRIBUTES)
    check_types("file_dialect_", dialect, _DIALECT)
    _require(dialect.keys() <= _DIALECT.keys(), "file_dialect_ has an unknown field")
    _require(is_for(model, task), f"{owner} holds another kind of forest")
    model._resources()

    expected = {
        "n_replicates_": fitted.plan.n_replicates,
        "trees_per_forest_": fitted.plan.n_trees,
        "n_features_in_": fitted.features.n_features,
        "feature_names_in_": fitted.features.names,
    }
    if task.kind == "effect":
        expected["propensity_"] = fitted.method.law.propensity
    for name, value in expected.items():
        _require(np.array_equal(attributes.get(name), value), f"{name} disagrees with the model")
    labels = model._labels
    if task.n_classes:
        is_same = labels.shape == (len(set(labels.tolist())),) == (task.n_classes,)
        are_labels = labels.dtype.kind != "c" and not pd.isna(labels).any()
        _require(is_same and are_labels, "classes_ disagrees with the model")
    elif task.points:
        points = attributes["times_" if task.kind == "survival" else "quantiles_"]
        is_same = np.array_equal(np.atleast_1d(points), task.points)
        _require(is_same, "the times or quantiles disagree with the model")


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) or isinstance(value, Backend)


def _split(size: str) -> tuple[str, int]:
    """The name and the offset of a size such as "p+1". A plain number has no name."""
    name, offset = re.findall(r"^([a-z_]*)(.*)$", size)[0]
    return name, int(offset or 0)


def _match(size: str, found: int, sizes: Sizes) -> bool:
    name, offset = _split(size)
    if not name:
        return found == offset
    return name == "_" or 0 < found - offset == sizes.setdefault(name, found - offset)


class _Walk:
    """Visits each record once for each set of sizes that is asked of it."""

    def __init__(self) -> None:
        self._seen: dict[Any, Sizes] = {}

    def record(self, record: Any, sizes: Sizes) -> Sizes:
        """Check `record` against the `sizes` that are known, and return them with its own."""
        visit, owner = (id(record), *sizes.items()), type(record).__name__
        if visit not in self._seen:
            entry, rules = entry_for(owner), FIELDS.get(owner, {})
            assert entry is not None
            fields = entry.fields(record)
            for name in rules | fields:
                rule = rules.get(name)
                rule = rule(record) if callable(rule) else rule
                self._value(f"{owner}.{name}", fields[name], rule, sizes)
            is_sound = owner not in RELATIONS or RELATIONS[owner](record, sizes)
            _require(is_sound, f"the fields of a {owner} do not agree")
            self._seen[visit] = sizes
        return self._seen[visit]

    def _value(self, name: str, value: Any, rule: str | None, sizes: Sizes) -> None:
        shape, _, ranges = (rule or "").partition(":")
        if isinstance(value, dict):
            value = list(value.values())
        if _is_record(value):
            self._part(name, value, shape.split(), sizes)
        elif isinstance(value, list | tuple) and not (value and all(map(is_real, value))):
            for item in value:
                self._value(name, item, rule, sizes)
        elif is_real(value) or isinstance(value, list | tuple | np.ndarray):
            found, axes = np.shape(value), shape.split()
            fits = len(found) == len(axes) and all(map(_match, axes, found, [sizes] * len(axes)))
            _require(fits or rule is None, f"{name} cannot have shape {found}")
            _check_ranges(name, value, ["finite"] if rule is None else ranges.split())

    def _part(self, name: str, part: Any, wanted: list[str], sizes: Sizes) -> None:
        known, asked = sizes | {"": 0}, dict(zip(_SHARED_SIZES, wanted, strict=False))
        terms = {own: _split(size) for own, size in asked.items()}
        given = {own: known[at] + offset for own, (at, offset) in terms.items() if at in known}
        found = self.record(part, given)
        fits = all(_match(size, found[own], sizes) for own, size in asked.items() if own in found)
        _require(fits, f"{name} is of another size than the rest")


def _check_ranges(name: str, value: Any, words: list[str]) -> None:
    if isinstance(value, np.ndarray) and value.dtype.kind not in "iuf":
        _require(words == ["finite"], f"{name} must hold numbers")
        return
    # A key has more digits than a float.
    numbers = value if "key" in words else np.asarray(value, np.float64)
    for word in words if MAGNITUDES.intersection(words) else ["moderate", *words]:
        _require(np.all(RANGES[word](numbers)), f"{name} is out of range")
