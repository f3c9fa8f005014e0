import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gpu_pasr


@pytest.mark.slow
def test_importing_the_package_imports_no_extra():
    extras = {"cupy", "cuml", "xgboost", "dask", "distributed", "matplotlib", "polars"}
    script = "import sys; from gpu_pasr import *; "
    script += f"sys.exit(sorted({extras} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_version_is_the_projects():
    settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    assert gpu_pasr.__version__ == settings["project"]["version"]


def test_every_public_name_is_documented():
    for name in gpu_pasr.__all__:
        assert "{shared" not in getattr(gpu_pasr, name).__doc__


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "gpu_pasr", "predict", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--query" in done.stdout
    assert "gpu_pasr.cli.arguments" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "scipy", "sklearn", "gpu_pasr._kernels"}


def test_the_public_names_can_be_listed_and_no_other_is_made_up():
    assert {"PASRRegressor", "datasets", "load"} <= set(gpu_pasr.__all__)
    assert {name for name in dir(gpu_pasr) if not name.startswith("_")} - {
        "backends", "cli", "laws", "plot"
    } == set(gpu_pasr.__all__)  # fmt: skip
    assert not hasattr(gpu_pasr, "PASRRegresor")


FIRST_USES = {
    "plot": "import gpu_pasr; gpu_pasr.plot.IntervalDisplay; gpu_pasr.datasets.make_paper_data",
    "new pickle": "import joblib; joblib.load('promises/version_2/causal.joblib').propensity_",
    # As in a worker process, which is sent the function under its own module's name.
    "load": "from gpu_pasr._saving.model_file import load; load('promises/version_1/binary.pasr')",
    "old result": "import pickle; pickle.loads(b'cgpu_pasr._floor\\nFloorEstimate\\n.')",
    "registry": """
import importlib, pkgutil, gpu_pasr
from gpu_pasr._core.stored import PICKLED, register_all
register_all()
known = set(PICKLED)
for module in pkgutil.walk_packages(gpu_pasr.__path__, "gpu_pasr."):
    importlib.import_module(module.name)
assert set(PICKLED) == known, set(PICKLED) - known
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("use", FIRST_USES)
def test_a_fresh_process_can_begin_with(use):
    subprocess.run([sys.executable, "-c", FIRST_USES[use]], cwd=Path(__file__).parent, check=True)
