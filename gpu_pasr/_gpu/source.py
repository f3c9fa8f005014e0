"""The sources in kernels/cuda: each kernel's text and parameters, and the layout of its structs."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_SCALARS = {
    "u8": np.uint8, "u16": np.uint16, "i32": np.int32, "u32": np.uint32, "i64": np.int64,
    "u64": np.uint64, "float": np.float32, "double": np.float64,
}  # fmt: skip
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r'(?:extern "C" __global__|PASR_KERNEL) void (\w+)\(([^)]*)\)')
_DECLARATION = re.compile(r"(?:const )?(?:__grid_constant__ )?(\w+)(\*?) (\w+)")


@dataclass(frozen=True)
class Parameter:
    """A kernel's parameter or a struct's field. An array's `type` is that of its elements."""

    name: str
    type: str
    is_array: bool

    @property
    def is_struct(self) -> bool:
        return self.type not in _SCALARS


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
            found[name] = Kernel(name, source, _declared(signature.split(",")))
    return found


@functools.cache
def fields(struct: str) -> tuple[Parameter, ...]:
    """The fields of a struct that has nothing else in it."""
    for kernel in kernels().values():
        if match := re.search(
            rf"^struct (?:\S+ )?{struct} {{(.*?)^}};", kernel.source, re.M | re.S
        ):
            return _declared(re.sub("//.*", "", match[1]).split(";")[:-1])
    raise KeyError(f"No kernel has a struct {struct}.")


@functools.cache
def dtype_of(c_type: str) -> np.dtype[Any]:
    """A scalar's dtype, or a struct's with its padding. Pointers are 64-bit numbers."""
    if c_type in _SCALARS:
        return np.dtype(_SCALARS[c_type])
    members = [(f.name, dtype_of("u64" if f.is_array else f.type)) for f in fields(c_type)]
    return np.dtype(members, align=True)


def _declared(declarations: list[str]) -> tuple[Parameter, ...]:
    found = []
    for text in declarations:
        if (match := _DECLARATION.fullmatch(" ".join(text.split()))) is None:
            raise ValueError(f"Cannot read the declaration {text!r} in the CUDA sources.")
        found.append(Parameter(match[3], match[1], bool(match[2])))
    return tuple(found)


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
