"""Every kernel compiles for every architecture, with all of its state in registers."""

import re
import sys

import pytest

from gpu_pasr._gpu.launch import COMPILER_OPTIONS, kernels

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux only")

ARCHITECTURES = [75, 80, 86, 89, 90, 100, 120]
# What CuPy adds to the options that it is given.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


def compile_kernels(source, architecture):
    """Return NVRTC's status and its log."""
    from cuda.bindings import nvrtc

    options = [*COMPILER_OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    return int(status), log.decode()


def local_memory(log, name):
    """Bytes of stack frame, spill stores and spill loads."""
    line = re.search(rf"Function properties for {name}\n(.*)", log)[1]
    return [int(size) for size in re.findall(r"(\d+) bytes", line)]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_kernels_compile_without_spills(architecture):
    sources = {kernel.source for kernel in kernels().values()}
    results = {source: compile_kernels(source, architecture) for source in sources}
    assert len(kernels()) >= 4
    for name, kernel in kernels().items():
        status, log = results[kernel.source]
        assert status == 0, log
        # 177 is an unused name, which the shared headers have.
        assert not re.search("warning #(?!177)", log), log
        frame, *spills = local_memory(log, name)
        assert spills == [0, 0]
        # cos() reserves 40 bytes for reducing huge angles, which the kernel never passes.
        assert frame <= (40 if name == "draw_gaussian" else 0)


def test_an_array_in_local_memory_would_be_noticed():
    source = """extern "C" __global__ void pick(int* io) {
      int table[64];
      for (int i = 0; i < 64; ++i) table[io[i] & 63] = i;
      io[0] = table[io[1] & 63];
    }"""
    assert local_memory(compile_kernels(source, 80)[1], "pick")[0] > 0
