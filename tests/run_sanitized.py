"""Run the engine's tests on the copy of the package that `make sanitize` has built."""

import os
import subprocess
import sys
import sysconfig


def runtime(library):
    compiler = os.environ.get("CXX", "c++")
    return subprocess.check_output([compiler, f"-print-file-name={library}"], text=True).strip()


CHECKED_RUN = """
import sys, pytest
from gpu_pasr import _kernels
assert _kernels.__file__.startswith(sys.argv[1]), _kernels.__file__
assert b"__asan_init" in open(_kernels.__file__, "rb").read()
sys.exit(pytest.main(["-q", "--capture=sys", "tests/kernels"]))
"""

if __name__ == "__main__":
    folder = os.path.abspath(sys.argv[1])
    environment = os.environ | {
        # Python is not built with ASan, so its runtime and the C++ one have to be loaded first.
        "LD_PRELOAD": f"{runtime('libasan.so')} {runtime('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": os.pathsep.join([folder, sysconfig.get_path("purelib")]),
    }
    # -S keeps the editable install's import hook from supplying the ordinary build.
    command = [sys.executable, "-S", "-P", "-c", CHECKED_RUN, folder]
    sys.exit(subprocess.run(command, env=environment, check=False).returncode)
