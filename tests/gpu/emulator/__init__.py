"""Builds a kernel's own source for the CPU, and launches it on NumPy arrays."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

FORWARD, REVERSE = 0, 1
COUNTS = ("warp_steps", "lane_steps", "sectors", "atomics", "atomic_conflicts")
COMPILER = os.environ.get("CXX", "c++")

_HERE = Path(__file__).parent
# Builds are kept by content, since every test process and Dask worker needs them.
_BUILDS = _HERE.parents[2] / "build" / "emulator"
_FLAGS = (
    "-std=c++20", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing", "-fno-exceptions", "-Wall",
    "-Werror", "-Wno-unused-function", "-Wno-unknown-pragmas", "-Wno-maybe-uninitialized",
)  # fmt: skip
_ACCESS_HOOKS = ("-O1", "-fsanitize=thread")
# For each mode: the observer, and how the kernel is compiled. A sanitizer's own library has to be
# loaded before Python is; see check_sanitizers.py.
_MODES = {
    "plain": ("unobserved.cpp", ("-O2",)),
    "portable": ("unobserved.cpp", ("-O2",)),  # as on a processor other than x86-64
    "address": (
        "unobserved.cpp",
        (
            "-O1", "-g1", "-fsanitize=address,undefined,float-cast-overflow",
            "-fno-sanitize-recover=all",
        ),
    ),
    "thread": ("races.cpp", (*_ACCESS_HOOKS, "-g1", "--param=tsan-distinguish-volatile=1")),
    "counts": (
        "counts.cpp",
        (
            *_ACCESS_HOOKS, "--param=tsan-instrument-func-entry-exit=0",
            "-fsanitize-coverage=trace-pc", "-fno-reorder-blocks", "-fno-thread-jumps",
        ),
    ),
}  # fmt: skip
_KERNEL = re.compile(r"(?:__global__|PASR_KERNEL) void (\w+)\(")
_ENTRY = 'extern "C" void enter_{0}(void** arguments) {{ emulator::call({0}, arguments); }}\n'
_ONE_LAUNCH_AT_A_TIME = threading.Lock()


class KernelError(AssertionError):
    """A kernel did something that would hang a device, or whose result is undefined."""


def _compile(options, text=""):
    """The path of what the compiler makes of `options`, with `text` as its standard input."""
    command = [COMPILER, *map(str, options)]
    own_sources = [path.read_text() for path in sorted(_HERE.glob("*.?pp"))]
    version = subprocess.check_output([COMPILER, "--version"], text=True, env=_clean_environment())
    output = (
        _BUILDS / hashlib.sha256(repr((command, text, own_sources, version)).encode()).hexdigest()
    )
    if not output.exists():
        _BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_BUILDS) as folder:
            made = Path(folder) / "output"
            subprocess.run(
                [*command, "-o", made], input=text, text=True, check=True, env=_clean_environment()
            )
            made.replace(output)
    return output


def _clean_environment():
    return {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}


@functools.cache
def _load(source, mode):
    observer, flags = _MODES[mode]
    entries = "".join(map(_ENTRY.format, _KERNEL.findall(source)))
    kernels = _compile(
        [*_FLAGS, *flags, "-include", _HERE / "cuda.hpp", "-c", "-x", "c++", "-"], source + entries
    )
    portably = ["-DEMULATE_PORTABLY"] if mode == "portable" else []
    scheduler = _compile([*_FLAGS, *portably, "-O2", "-c", _HERE / observer])
    undefined = ["-lubsan"] if mode == "address" else []
    library = ctypes.CDLL(str(_compile(["-shared", kernels, scheduler, *undefined])))
    library.emulate.restype = ctypes.c_char_p
    return library


def launch(source, name, n_blocks, n_threads, arguments, *, order=FORWARD, mode="plain"):
    """Run a kernel. `arguments` are NumPy values that hold the bytes of each parameter.

    `order`, of the blocks and of their threads, is FORWARD, REVERSE or a seed for shuffling them.
    In the mode "counts" this returns the launch's COUNTS.
    """
    values = [np.array(argument) for argument in arguments]
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    with _ONE_LAUNCH_AT_A_TIME:
        library = _load(source, mode)
        entry = getattr(library, f"enter_{name}")
        if failure := library.emulate(entry, n_blocks, n_threads, order, addresses):
            raise KernelError(f"{name}: {failure.decode()}")
        if mode != "counts":
            return None
        counts = (ctypes.c_uint64 * len(COUNTS)).in_dll(library, "counts")
        found, counts[:] = dict(zip(COUNTS, counts, strict=True)), [0] * len(COUNTS)
        return found
