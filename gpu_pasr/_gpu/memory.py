"""Fitting work into the device's memory."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import TypeVar

from gpu_pasr._core.run import describe_bytes

_Result = TypeVar("_Result")
_USABLE_SHARE = 0.8
# CuPy and RMM raise MemoryError, as the host does, and a failed CUDA call is a RuntimeError.
_SIGNS_OF_NO_MEMORY = ("out of memory", "out_of_memory", "cudaerrormemoryallocation")


class DeviceMemoryError(MemoryError):
    """The GPU ran out of memory."""


def free_bytes() -> int:
    """Device memory that is free. What a memory pool holds in reserve does not count."""
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[0])


def usable_bytes() -> int:
    """What one call may allocate through CuPy. The rest is for the driver and other programs."""
    import cupy

    return int(_USABLE_SHARE * (free_bytes() + cupy.get_default_memory_pool().free_bytes()))


@contextlib.contextmanager
def explaining_memory(work: str) -> Iterator[None]:
    """Turn the libraries' several out-of-memory errors into one that says what to do."""
    try:
        yield
    except DeviceMemoryError:
        raise
    except (MemoryError, RuntimeError) as error:
        if not any(sign in str(error).lower() for sign in _SIGNS_OF_NO_MEMORY):
            raise
        raise DeviceMemoryError(
            f"The GPU ran out of memory for {work} ({describe_bytes(free_bytes())} free). Close "
            "other work on it, use fewer rows or smaller trees, or use backend='native'."
        ) from error


def in_batches(work: Callable[[range], _Result], items: range, size: int) -> list[_Result]:
    """Call `work` on consecutive parts of `items`, halving their size when memory runs out."""
    import cupy

    results = []
    while items:
        batch = items[:size]
        try:
            with explaining_memory("even one replicate at a time"):
                results.append(work(batch))
        except DeviceMemoryError:
            if len(batch) == 1:
                raise
            size = len(batch) // 2
        else:
            items = items[size:]
            continue
        # Only out here has the exception let go of the failed batch's arrays.
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
    return results
