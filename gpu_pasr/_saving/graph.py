"""Between a model's objects and plain data: JSON values, and arrays beside them.

A value is None, a bool, an int, a finite float, a string, or ``{tag: content}``. Objects and arrays
are numbered, so that one which is shared is stored once and stays shared.
"""

from __future__ import annotations

import datetime
import decimal
import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.annotations import conforms
from gpu_pasr._saving.registry import entry_for
from gpu_pasr._saving.sklearn_forest import copy_ensemble
from gpu_pasr.backends.sklearn.members import SklearnForest

# tag: (type, from text). Class labels can be of any of these types.
_TEXTUAL: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "duration": (pd.Timedelta, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
}
# tag: (type, the attributes that its constructor takes)
_COMPOSITE: dict[str, tuple[type, tuple[str, ...]]] = {
    "interval": (pd.Interval, ("left", "right", "closed")),
    "period": (pd.Period, ("start_time", "freqstr")),
    "timedelta": (datetime.timedelta, ("days", "seconds", "microseconds")),
}
_SEQUENCES: dict[str, type] = {"tuple": tuple, "list": list}
_NUMBERED = ("object", "array", "scalar", "bytes")


class Writer:
    """Collects `objects` and `arrays` while values are encoded. An object follows its parts."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        for tag, (textual, _) in _TEXTUAL.items():
            if kind is textual:
                return {tag: str(value)}
        for tag, (composite, names) in _COMPOSITE.items():
            if kind is composite:
                return {tag: [self.encode(getattr(value, name)) for name in names]}
        if kind in _SEQUENCES.values():
            return {kind.__name__: [self.encode(item) for item in value]}
        # Arguments such as `times` and `class_weight` come back as plain lists and dicts.
        if kind is range or (hasattr(value, "to_numpy") and np.ndim(value) == 1):
            return self.encode(list(value))
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, np.random.Generator | np.random.RandomState | os.PathLike):
            return None  # these served the fit, and the fitted model has its own key
        if id(value) not in self._seen:
            # The value is kept, so that no later one can be given its id.
            self._seen[id(value)] = value, self._encode_shared(value)
        return self._seen[id(value)][1]

    def _encode_shared(self, value: Any) -> Any:
        if isinstance(value, bytes):
            return {"bytes": self._add_array(np.frombuffer(value, np.uint8))}
        if isinstance(value, np.generic):
            return {"scalar": self._add_array(np.asarray(value))}
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OT":
                return {"labels": [self.encode(item) for item in value.tolist()]}
            return {"array": self._add_array(value)}
        if isinstance(value, SklearnForest) and (copied := copy_ensemble(value)) is not None:
            return self.encode(copied)
        entry = entry_for(type(value).__name__)
        if entry is None or entry.kind is not type(value):
            raise _refusal(value)
        fields = {name: self.encode(field) for name, field in entry.fields(value).items()}
        self.objects.append({"class": entry.kind.__name__, "fields": fields})
        return {"object": len(self.objects) - 1}

    def _add_array(self, array: np.ndarray) -> int:
        self.arrays.append(array)
        return len(self.arrays) - 1


def _refusal(value: Any) -> TypeError:
    is_ours = type(value).__module__.startswith("gpu_pasr.")
    held = "fitted scikit-learn objects" if is_ours else f"a {type(value).__name__}"
    return TypeError(
        f"This model holds {held}, which cannot be stored in a file that is safe to open. Use "
        "joblib.dump(model, path), and open such files only if you trust them."
    )


def read_objects(objects: list[dict[str, Any]], arrays: list[np.ndarray]) -> list[Any]:
    """Build each object in turn, from registered classes and fields of the right types only."""
    built: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            raise TypeError("a list lacks its tag")
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        expected = str if tag in _TEXTUAL else int if tag in _NUMBERED else list
        if not conforms(content, expected) or (tag in _NUMBERED and content < 0):
            raise TypeError(f"the content of a {tag!r:.40} is malformed")
        if tag in _TEXTUAL:
            return _TEXTUAL[tag][1](content)
        if tag in _COMPOSITE:
            return _COMPOSITE[tag][0](*map(decode, content))
        if tag in _SEQUENCES:
            return _SEQUENCES[tag](map(decode, content))
        return decoders[tag](content)

    decoders: dict[str, Callable[[Any], Any]] = {
        "dict": lambda pairs: {decode(key): decode(item) for key, item in pairs},
        "labels": lambda items: np.fromiter(map(decode, items), dtype=object),
        "bytes": functools.cache(lambda number: arrays[number].tobytes()),
        "scalar": lambda number: arrays[number][()],
        "array": arrays.__getitem__,
        "object": built.__getitem__,
    }
    for description in objects:
        if (entry := entry_for(description["class"])) is None:
            raise TypeError(f"a model holds no {description['class']}")
        fields = {name: decode(field) for name, field in description["fields"].items()}
        built.append(entry.rebuild(fields))
    return built
