"""A zip file of one JSON document and some arrays, which can be read without running any code."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_pasr._core.files import atomic_write

_DOCUMENT = "contents.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    ValueError,
    TypeError,
    EOFError,
    OSError,
    RuntimeError,
)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    document: Any,
    arrays: Sequence[Any],
    *,
    compress: bool,
) -> None:
    """Write atomically. `kind` says what the file is, as in "gpu_pasr model"."""
    header = {"format": kind, "version": version, "n_arrays": len(arrays)}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        text = json.dumps(header | document, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], kind: str, newest: int, remedy: str
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the document and the arrays, or raise ValueError saying why not, then `remedy`."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] != kind:
                    raise ValueError(f"it is a {document['format']}")
                if document["version"] <= newest:
                    numbers = range(document["n_arrays"])
                    return document, [_read_array(archive, number) for number in numbers]
        except _DAMAGE as error:
            raise ValueError(
                f"{name} is not a {kind}, or is truncated or damaged ({error}). {remedy}"
            ) from None
    raise ValueError(
        f"{name} has format version {document['version']}, but this gpu_pasr reads up to version "
        f"{newest}. Upgrade gpu_pasr."
    )


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    # Reading the member whole checks its CRC before its header is believed.
    content = io.BytesIO(archive.read(f"arrays/{number}.npy"))
    return np.lib.format.read_array(content, allow_pickle=False)
