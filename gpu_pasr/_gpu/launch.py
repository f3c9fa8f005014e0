"""The one way a kernel is compiled and launched.

CuPy checks neither the number nor the types of a kernel's arguments, and passes an array as a bare
pointer. So every launch is checked here against the signature in the kernel's source.
"""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from gpu_pasr._gpu.source import Parameter, dtype_of, fields, kernels

WARP_SIZE = 32
THREADS_PER_BLOCK = 128
# A fused multiply-add rounds once where the CPU rounds twice, and so can change a tree.
COMPILER_OPTIONS = ("--std=c++17", "--fmad=false")
# A kernel given to `launch` strides over its work, so this limits only the grid.
MOST_BLOCKS = 2**16


class Struct:
    """A struct to be passed by value. Every field must be given; None is a null pointer."""

    def __init__(self, name: str, **values: Any) -> None:
        if wrong := {field.name for field in fields(name)} ^ values.keys():
            raise TypeError(f"{name}'s fields and the values given differ in {sorted(wrong)}.")
        self.name = name
        # The record holds only addresses, so this keeps the arrays alive.
        self.values = values
        self.record = np.zeros(1, dtype_of(name))
        for field in fields(name):
            if not (field.is_array and values[field.name] is None):
                value = _check(f"{name}'s field", field, values[field.name])
                self.record[field.name] = value.data.ptr if field.is_array else value


def empty(c_type: str, *shape: int) -> Any:
    """An array on the device. CuPy has no arrays of structs, so they get a last axis of bytes."""
    import cupy

    dtype = dtype_of(c_type)
    if dtype.names:
        return cupy.empty((*shape, dtype.itemsize), dtype=np.uint8)
    return cupy.empty(shape, dtype=dtype)


@functools.cache
def _compiled(name: str) -> Any:
    import cupy

    return cupy.RawKernel(kernels()[name].source, name, options=COMPILER_OPTIONS)


def launch(name: str, n_threads: int, *arguments: Any) -> None:
    """Run the kernel on the current stream, with a grid that has room for `n_threads`."""
    n_blocks = min(-(-n_threads // THREADS_PER_BLOCK), MOST_BLOCKS)
    launch_blocks(name, n_blocks, THREADS_PER_BLOCK, *arguments)


def launch_blocks(name: str, n_blocks: int, block_size: int, *arguments: Any) -> None:
    """The same, on exactly this grid."""
    parameters = kernels()[name].parameters
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments; got {len(arguments)}.")
    checked = tuple(map(functools.partial(_check, f"{name}'s argument"), parameters, arguments))
    # CuPy would round an empty grid up to one block.
    if n_blocks > 0:
        _compiled(name)((n_blocks,), (block_size,), checked)


def _check(owner: str, parameter: Parameter, value: Any) -> Any:
    label, dtype = f"{owner} {parameter.name}", dtype_of(parameter.type)
    if parameter.is_array:
        return _check_array(label, dtype, value)
    if parameter.is_struct:
        if not isinstance(value, Struct) or value.name != parameter.type:
            raise TypeError(f"{label} must be a {parameter.type}; got {value!r}.")
        return value.record
    try:
        return dtype.type(value if dtype.kind == "f" else operator.index(value))
    except (TypeError, OverflowError):
        raise TypeError(f"{label} must be a scalar that fits {dtype}; got {value!r}.") from None


def _check_array(label: str, dtype: np.dtype[Any], value: Any) -> Any:
    import cupy

    if not isinstance(value, cupy.ndarray):
        raise TypeError(f"{label} must be a CuPy array; got {type(value).__name__}.")
    if dtype.names:
        if value.dtype != np.uint8 or value.shape[-1] != dtype.itemsize:
            raise TypeError(f"{label} must have {dtype.itemsize} bytes in its last axis.")
    elif value.dtype != dtype:
        raise TypeError(f"{label} must have dtype {dtype}; got {value.dtype}.")
    if not value.flags.c_contiguous:
        raise ValueError(f"{label} must be C-contiguous.")
    return value
