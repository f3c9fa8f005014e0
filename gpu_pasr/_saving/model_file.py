"""Writing and reading a model file. docs/file-format.md describes it."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_pasr._core.archive import DAMAGE, read_archive, write_archive
from gpu_pasr._saving.graph import Writer, read_objects
from gpu_pasr._saving.validation import check_model

KIND = "gpu_pasr model"
VERSION = 2


def _leave_as_it_is(objects: list[Any], arrays: list[Any]) -> None:
    """For a version after which fields were only added, with defaults that mean what it did."""


#: MIGRATIONS[v] rewrites the objects and arrays of version v, in place, as those of version v + 1.
MIGRATIONS: dict[int, Callable[[list[Any], list[Any]], None]] = {1: _leave_as_it_is}
_REMEDY = "Open a complete copy of a file that was written by save()."


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    writer = Writer()
    writer.encode(model)
    write_archive(path, KIND, VERSION, {"objects": writer.objects}, writer.arrays, compress=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that was written by an estimator's `save`. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    estimator
        Fitted, and giving the same answers as the one that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, would not fit in memory, or is from a newer release.
    """
    document, arrays = read_archive(path, KIND, VERSION, _REMEDY)
    try:
        for version in range(document["version"], VERSION):
            MIGRATIONS[version](document["objects"], arrays)
        model = read_objects(document["objects"], arrays)[-1]
        with np.errstate(all="ignore"):
            check_model(model)
    except DAMAGE as error:
        raise ValueError(f"{os.fspath(path)} is damaged ({error!r}). {_REMEDY}") from error
    return model
