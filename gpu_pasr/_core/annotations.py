"""Whether a value that was read from a file is of the type that an annotation states."""

from __future__ import annotations

import functools
import numbers
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_pasr._core.checks import is_integer, is_real


def check_types(owner: str, values: Mapping[str, Any], annotations: Mapping[str, Any]) -> None:
    """Raise TypeError for the first of `values` that its annotation does not allow."""
    for name, value in values.items():
        if not conforms(value, annotations.get(name, Any)):
            found = f"{value.dtype} array" if type(value) is np.ndarray else type(value).__name__
            raise TypeError(f"{owner}.{name} cannot be this {found}")


@functools.cache
def annotations_of(annotated: Any) -> dict[str, Any]:
    return typing.get_type_hints(annotated)


def conforms(value: Any, annotation: Any) -> bool:
    kind, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if hasattr(kind, "__value__"):  # an alias, as NDArray is in recent releases of NumPy
        return conforms(value, kind.__value__[arguments] if arguments else kind.__value__)
    if kind is Any:
        return True
    if kind in (typing.Union, types.UnionType):
        return any(conforms(value, option) for option in arguments)
    if kind is typing.Literal:
        return isinstance(value, str | numbers.Integral | None) and value in arguments
    if kind in (int, float):
        is_number = is_integer(value) if kind is int else is_real(value)
        return is_number and not isinstance(value, np.timedelta64)
    if not isinstance(value, bool | np.bool_ if kind is bool else kind):
        return False
    return not arguments or _holds(value, kind, arguments)


def _holds(value: Any, kind: Any, arguments: tuple[Any, ...]) -> bool:
    if kind is np.ndarray:
        (scalar,) = typing.get_args(arguments[1])
        return scalar is Any or (value.dtype.isnative and np.issubdtype(value.dtype, scalar))
    if kind is tuple and arguments[-1] is not Ellipsis:
        return len(value) == len(arguments) and all(map(conforms, value, arguments))
    if isinstance(value, Mapping):
        return all(all(map(conforms, pair, arguments)) for pair in value.items())
    is_sequence = isinstance(value, Sequence) and not isinstance(value, str)
    return is_sequence and all(conforms(item, arguments[0]) for item in value)
