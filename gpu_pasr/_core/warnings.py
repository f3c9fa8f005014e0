"""The package's warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class PASRWarning(UserWarning):
    """A result was returned, but something about it deserves the user's attention."""

    __module__ = "gpu_pasr"  # the name that pickles and messages use


def warn(message: str) -> None:
    """Warn, pointing at the line of the user's code that called the package."""
    lacking = [record for record in _RECORDS.get() if message not in record]
    for record in lacking:
        record.append(message)
    if len(lacking) < len(_RECORDS.get()):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpu_pasr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PASRWarning, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Yield a list that gains this thread's warnings. Each is raised as usual, but only once."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)
