"""A zip file of one JSON document and some arrays, which can be read without running any code."""

from __future__ import annotations

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.files import atomic_write
from gpu_pasr._core.free_memory import available_bytes
from gpu_pasr._core.run import describe_bytes

_DOCUMENT = "contents.json"
#: What reading malformed content can raise.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, LookupError, ValueError,
    TypeError, AttributeError, ArithmeticError, EOFError, OSError, RuntimeError,
)  # fmt: skip
_PARSED_BYTES_PER_BYTE = 32
# A long document describes many columns or levels, whose data then make the file long too.
_DOCUMENT_BYTES, _DOCUMENT_BYTES_PER_FILE_BYTE = 2**23, 128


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
                _check_sizes(archive, os.fstat(file.fileno()).st_size)
                document = json.loads(_read_member(archive, _DOCUMENT))
                if document["format"] != kind:
                    raise ValueError(f"it is a {document['format']!s:.80}")
                if not is_integer(document["version"]) or document["version"] < 1:
                    raise ValueError("it has no version")
                if document["version"] <= newest:
                    numbers = range(document["n_arrays"])
                    return document, [_read_array(archive, number) for number in numbers]
        except MemoryError as error:
            raise ValueError(
                f"{name} does not fit in memory ({error}). Free some, unless the file is damaged. "
                f"{remedy}"
            ) from None
        except DAMAGE as error:
            raise ValueError(
                f"{name} is not a {kind}, or is truncated or damaged ({error}). {remedy}"
            ) from None
    raise ValueError(
        f"{name} has format version {document['version']}, but this gpu_pasr reads up to version "
        f"{newest}. Upgrade gpu_pasr."
    )


def _check_sizes(archive: zipfile.ZipFile, file_bytes: int) -> None:
    """Refuse, from the directory alone, what would take too much to unpack."""
    members, document_bytes = archive.infolist(), archive.getinfo(_DOCUMENT).file_size
    # Other methods cannot be stopped at the size that the directory states.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed by another method")
    if document_bytes > _DOCUMENT_BYTES + _DOCUMENT_BYTES_PER_FILE_BYTE * file_bytes:
        raise ValueError(f"its {_DOCUMENT} would be {describe_bytes(document_bytes)} long")
    sizes = [member.file_size for member in members]
    needed = sum(sizes) + max(sizes) + _PARSED_BYTES_PER_BYTE * document_bytes
    if needed > (free := available_bytes()):
        raise MemoryError(f"it needs {describe_bytes(needed)}, and {describe_bytes(free)} is free")


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Without a size, all is unpacked before it is cut. The extra byte reaches the check of the CRC.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    # Reading the member whole checks its CRC before its header is believed.
    content = _read_member(archive, f"arrays/{number}.npy")
    stream, npy = io.BytesIO(content), np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    n_bytes = math.prod(shape) * max(1, dtype.itemsize)
    if not dtype.hasobject and n_bytes != len(content) - stream.tell():
        raise ValueError(f"array {number} is not of the size that it states")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
