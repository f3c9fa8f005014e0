"""The classes that users' files hold, each known by its bare name and never by its module.

A name and its fields are part of the file format. To change either, raise `VERSION` in
_saving/model_file.py and add a migration there. A new field needs a default, which older pickles
then get from the class. `load` holds each field to its annotation and to _saving/rules.py.
"""

from __future__ import annotations

import copyreg
import dataclasses
import importlib
import threading
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

#: Every class that a pickle may hold.
PICKLED: dict[str, Any] = {}
#: Those that are plain data throughout, and so may be in a file from `save`.
SAVED: dict[str, Any] = {}


def added() -> Any:
    """An optional field that older files lack. While it is None, their checkpoints still match."""
    return dataclasses.field(default=None, metadata={"added": True})


def register_all() -> None:
    """Complete `PICKLED` and `SAVED`, which know only the classes that have been imported."""
    importlib.import_module("gpu_pasr._api")


def blank(name: str) -> Any:
    """An instance for pickle to fill in."""
    register_all()
    return object.__new__(PICKLED[name])


blank.__module__, blank.__name__, blank.__qualname__ = "gpu_pasr", "_blank", "_blank"


def _reduce(value: Any) -> tuple[Any, ...]:
    return blank, (type(value).__name__,), value.__getstate__()


def pickled(kind: _Class) -> _Class:
    """Make pickles of `kind` independent of where it is defined."""
    PICKLED[kind.__name__] = kind
    copyreg.pickle(kind, _reduce)
    return kind


def saved(kind: _Class) -> _Class:
    """As `pickled`, and let `save` write it."""
    SAVED[kind.__name__] = kind
    return pickled(kind)


@pickled
class Cache:
    """Holds what can be rebuilt, and so is left out when a model is pickled or saved."""

    def __init__(self) -> None:
        self.value: Any = None
        self.lock = threading.Lock()

    def __getstate__(self) -> bool:
        return True  # pickle calls __setstate__ only if there is some state

    def __setstate__(self, _: bool) -> None:
        Cache.__init__(self)
