"""Compiles kernels with NVRTC, which needs no device, and reads what they take."""

import math
import re

from gpu_pasr._gpu.launch import COMPILER_OPTIONS, kernels
from gpu_pasr.backends.cuda.sizes import BLOCK_SIZE

#: A multiprocessor's threads and kilobytes of shared memory, by architecture.
ARCHITECTURES = {
    75: (1024, 64), 80: (2048, 164), 86: (1536, 100), 89: (1536, 100), 90: (2048, 228),
    100: (2048, 228), 120: (1536, 100),
}  # fmt: skip
# What CuPy adds to the options that it is given.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
GROWER = kernels()["plant_trees"].source


def compile_kernels(source, target, options=COMPILER_OPTIONS):
    """Return NVRTC's log and the PTX, for a target such as "sm_80" or "compute_80"."""
    from cuda.bindings import nvrtc

    options = [*options, *CUPY_OPTIONS, f"-arch={target}", "--ptxas-options=-v"]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert int(status) == 0, log.decode()
    ptx = b" " * nvrtc.nvrtcGetPTXSize(program)[1]
    nvrtc.nvrtcGetPTX(program, ptx)
    nvrtc.nvrtcDestroyProgram(program)
    return log.decode(), ptx.decode()


def local_memory(log, name):
    """Bytes of stack frame, spill stores and spill loads."""
    line = re.search(rf"Function properties for {name}\n(.*)", log)[1]
    return [int(size) for size in re.findall(r"(\d+) bytes", line)]


def occupancy(log, name, architecture, block_size):
    """The share of a multiprocessor's threads that registers and shared memory leave room for."""
    used = re.search(rf"Function properties for {name}\n.*\n(.*)", log)[1]
    registers = 8 * math.ceil(int(re.search(r"(\d+) registers", used)[1]) / 8)
    shared = sum(map(int, re.findall(r"(\d+) bytes smem", used)))
    # From sm_80 the driver takes a kilobyte for each block.
    shared = 256 * math.ceil(shared / 256) + 1024 * (architecture >= 80)
    threads, kilobytes = ARCHITECTURES[architecture]
    n_blocks = min(2**16 // (registers * block_size), 1024 * kilobytes // max(shared, 1))
    return min(1, n_blocks * block_size / threads)


def check_source(source, architecture):
    """Its kernels keep all their state in registers, and the grower's leave half the threads."""
    log, ptx = compile_kernels(source, f"sm_{architecture}")
    # 177 is an unused name, which the shared headers have.
    assert not re.search("warning #(?!177)", log), log
    names = [name for name, kernel in kernels().items() if kernel.source == source]
    assert names
    for name in names:
        frame, *spills = local_memory(log, name)
        assert spills == [0, 0], name
        # cos() reserves 40 bytes for reducing huge angles, which the kernel never passes.
        assert frame <= (40 if name == "draw_gaussian" else 0), name
        if source == GROWER:
            assert occupancy(log, name, architecture, BLOCK_SIZE) >= 0.5, name
    return ptx


def inexact_arithmetic(ptx):
    """Instructions that round otherwise than the CPU, or that the assembler may fuse."""
    fused = r"\b(?:fma|mad)\.\S*f(?:32|64)|\b(?:mul|add|sub)(?:\.ftz)?\.f(?:32|64)"
    return set(re.findall(rf"{fused}|\S+\.(?:approx|full)\S*", ptx))
