import subprocess
import sys
import tomllib
from pathlib import Path

import gpu_pasr


def test_importing_the_package_imports_no_extra():
    extras = {"cupy", "cuml", "xgboost", "dask", "distributed", "matplotlib", "polars"}
    script = f"import sys, gpu_pasr; sys.exit(sorted({extras} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_version_is_the_projects():
    settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    assert gpu_pasr.__version__ == settings["project"]["version"]


def test_every_public_name_is_documented():
    for name in gpu_pasr.__all__:
        assert "{shared" not in getattr(gpu_pasr, name).__doc__
