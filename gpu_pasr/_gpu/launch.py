"""The one way a kernel is compiled and launched.

CuPy checks neither the number nor the types of a kernel's arguments, and passes an array as a bare
pointer. So every launch is checked here against the signature in the kernel's source.
"""

from __future__ import annotations

import functools
import operator
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

WARP_SIZE = 32
THREADS_PER_BLOCK = 128
COMPILER_OPTIONS = ("--std=c++17",)
# Kernels stride over their work, so this limits only the launch.
MOST_BLOCKS = 2**16

_TYPES = {"double": np.float64, "i64": np.int64, "u64": np.uint64}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r'extern "C" __global__ void (\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"(?:const )?(\w+)(\*?) (\w+)")


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: Any
    is_array: bool


@dataclass(frozen=True)
class Kernel:
    name: str
    source: str
    parameters: tuple[Parameter, ...]


@functools.cache
def kernels() -> dict[str, Kernel]:
    """Every kernel in kernels/cuda, by name."""
    found = {}
    for path in sorted(_source_folder().glob("*.cu")):
        source = _with_headers(path, set())
        for name, signature in _KERNEL.findall(source):
            parameters = (
                Parameter(parameter, _TYPES[c_type], bool(star))
                for c_type, star, parameter in _PARAMETER.findall(signature)
            )
            found[name] = Kernel(name, source, tuple(parameters))
    return found


def _source_folder() -> Path:
    package = Path(__file__).parents[1]
    # A checkout keeps the sources beside the package, and a wheel inside it.
    for folder in (package / "kernels" / "cuda", package.parent / "kernels" / "cuda"):
        if (folder / "grid.cuh").exists():
            return folder
    raise FileNotFoundError(f"The CUDA sources are missing from {package}. Reinstall gpu-pasr.")


def _with_headers(path: Path, seen: set[Path]) -> str:
    """The file with its includes pasted in, since CuPy's cache would miss a changed header."""
    if (path := path.resolve()) in seen:
        return ""
    seen.add(path)
    text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
    return _INCLUDE.sub(lambda match: _with_headers(path.parent / match[1], seen), text)


@functools.cache
def _compiled(name: str) -> Any:
    import cupy

    return cupy.RawKernel(kernels()[name].source, name, options=COMPILER_OPTIONS)


def launch(name: str, n_threads: int, *arguments: Any) -> None:
    """Run the kernel on the current stream, with a grid that has room for `n_threads`."""
    parameters = kernels()[name].parameters
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments; got {len(arguments)}.")
    checked = tuple(map(functools.partial(_check, name), parameters, arguments))
    # CuPy would round an empty grid up to one block.
    if n_threads > 0:
        n_blocks = min(-(-n_threads // THREADS_PER_BLOCK), MOST_BLOCKS)
        _compiled(name)((n_blocks,), (THREADS_PER_BLOCK,), checked)


def _check(kernel: str, parameter: Parameter, value: Any) -> Any:
    import cupy

    label, dtype = f"{kernel}'s argument {parameter.name}", np.dtype(parameter.dtype)
    if not parameter.is_array:
        try:
            return dtype.type(value if dtype.kind == "f" else operator.index(value))
        except (TypeError, OverflowError):
            raise TypeError(f"{label} must be a scalar that fits {dtype}; got {value!r}.") from None
    if not isinstance(value, cupy.ndarray):
        raise TypeError(f"{label} must be a CuPy array; got {type(value).__name__}.")
    if value.dtype != dtype:
        raise TypeError(f"{label} must have dtype {dtype}; got {value.dtype}.")
    if not value.flags.c_contiguous:
        raise ValueError(f"{label} must be C-contiguous.")
    return value
