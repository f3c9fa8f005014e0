"""Builds a kernel's source against emulator.hpp, and launches it on NumPy arrays."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_FOLDER = tempfile.TemporaryDirectory(prefix="emulated-kernels-")
_THREADS = ["-g", "-DEMULATE_WITH_THREADS", "-pthread"]
_SANITIZER_FLAGS = {
    # A fortified longjmp refuses to change stacks.
    None: ["-shared", "-fPIC", "-U_FORTIFY_SOURCE"],
    "address": [*_THREADS, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
    "thread": [*_THREADS, "-fsanitize=thread"],
}
_ENTRY = """
extern "C" void emulate(unsigned n_blocks, unsigned n_threads, bool reverse, void** arguments) {{
  emulator::launch<{name}>(n_blocks, n_threads, reverse, arguments);
}}
int main(int n_words, char** words) {{ return emulator::run_program(emulate, n_words, words); }}
"""


class SanitizerError(AssertionError):
    pass


@functools.cache
def _build(source, name, sanitizer):
    output = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / name
    header = Path(__file__).with_suffix(".hpp")
    command = [os.environ.get("CXX", "c++"), "-std=c++20", "-O1", "-Wall", "-Werror"]
    command += ["-Wno-unused-function", *_SANITIZER_FLAGS[sanitizer], "-include", header]
    command += ["-x", "c++", "-", "-o", output]
    subprocess.run(command, input=source + _ENTRY.format(name=name), text=True, check=True)
    return output if sanitizer else ctypes.CDLL(str(output)).emulate


def launch(source, name, n_blocks, n_threads, arguments, *, reverse=False, sanitizer=None):
    """Arrays are passed as bare pointers, and NumPy scalars as their bytes."""
    built = _build(source, name, sanitizer)
    if sanitizer:
        _run_program([built, str(n_blocks), str(n_threads), str(int(reverse))], arguments)
        return
    values = [np.array(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments]
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    built(n_blocks, n_threads, ctypes.c_bool(reverse), addresses)


def _run_program(command, arguments):
    with tempfile.TemporaryDirectory() as folder:
        arrays = {}
        for index, argument in enumerate(arguments):
            if isinstance(argument, np.ndarray):
                command.append(path := f"{folder}/{index}")
                arrays[path] = argument
                argument.tofile(path)
            else:
                command.append(f"={argument.view(np.uint64)}")
        finished = subprocess.run(command, capture_output=True, text=True)
        if finished.returncode:
            raise SanitizerError(finished.stderr)
        for path, array in arrays.items():
            array[...] = np.fromfile(path, array.dtype).reshape(array.shape)
