# ruff: noqa: F811 (imported fixtures)
import subprocess
import sys

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from xgboost import XGBRFRegressor

from gpu_pasr import ForestDesign
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuda.placement import LARGE_JOB_ROWS
from tests.gpu.fixtures import pretend_gpu  # noqa: F401
from tests.gpu.kernel_suite import break_kernel
from tests.gpu.stand_ins import cuml, cupy

pytestmark = pytest.mark.usefixtures("pretend_gpu")
LARGE, SMALL = np.zeros((LARGE_JOB_ROWS, 1)), np.zeros((LARGE_JOB_ROWS - 1, 1))


def choose(X, forest=None, name="auto", **options):
    return choose_backend(Problem(X, forest or ForestDesign(10)), name, **options)[1:]


@pytest.mark.slow
def test_a_name_is_followed_at_any_size():
    assert choose(LARGE, name="native") == ("native", "asked for")
    assert choose(SMALL, name="cuml") == ("cuml", "asked for")


FAULTS = {
    "CuPy cannot be imported.*gpu-pasr.cuda12": lambda m: m.setitem(sys.modules, "cupy", None),
    "No CUDA device.*InsufficientDriver": lambda m: m.setattr(cupy._device, "count", 0),
    "cannot compile and run a kernel": lambda m: m.delattr(cupy, "RawKernel"),
    "came out as": lambda m: break_kernel(m, "tree_moments", "(n_trees - 1)", "n_trees"),
    "cuML cannot be imported": lambda m: m.setitem(sys.modules, "cuml", None),
    "26.06.00 is older than 26.08": lambda m: m.setattr(cuml, "__version__", "26.06.00"),
    "cuML cannot grow a forest": lambda m: m.delattr(cuml.RandomForestRegressor, "fit"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_broken_gpu_is_an_error_for_cuml(monkeypatch, message):
    FAULTS[message](monkeypatch)
    for forest, name in ((None, "cuml"), (cuml.RandomForestRegressor(), "auto")):
        with pytest.raises(RuntimeError, match=message):
            choose(SMALL, forest, name)


def test_only_the_first_visible_device_is_used(pretend_gpu):
    pretend_gpu.current = 1
    with pytest.raises(RuntimeError, match="CUDA_VISIBLE_DEVICES"):
        choose(SMALL, name="cuml")


class Subclassed(XGBRFRegressor):
    pass


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("kind", "allowed"),
    [
        (cuml.RandomForestRegressor, ["cuml"]),
        (Subclassed, ["xgboost"]),
        (RandomForestRegressor, ["native", "cuda", "sklearn"]),
    ],
)
def test_a_forest_stays_with_its_library(kind, allowed):
    def choice(name):
        return choose_backend(Problem(SMALL[:20], kind()), name).name

    assert choice("auto") in allowed
    assert choice(allowed[-1]) == allowed[-1]
    for name in {"native", "cuda", "sklearn", "cuml", "xgboost"} - set(allowed):
        with pytest.raises(UnsupportedForestError, match=f"Use backend='{allowed[-1]}'"):
            choice(name)


def test_other_models_and_names_are_refused():
    with pytest.raises(UnsupportedForestError, match="got Ridge"):
        choose(SMALL, Ridge())
    with pytest.raises(UnsupportedForestError, match="Of cuML's models"):
        choose(SMALL, type("KMeans", (), {"__module__": "cuml.cluster"})())
    with pytest.raises(ValueError, match="backend must be"):
        choose(SMALL, name="gpu")


@pytest.mark.parametrize("forest", [ForestDesign(), RandomForestRegressor()], ids=repr)
@pytest.mark.parametrize("name", ["auto", "sklearn"])
def test_a_cpu_backend_is_given_host_data(forest, name):
    backend, _, _ = choose_backend(Problem(cupy.asarray(SMALL[:20]), forest), name)
    assert isinstance(backend.problem.X, np.ndarray)


@pytest.mark.slow
def test_a_small_job_does_not_even_look_for_the_extras():
    script = """if True:
        import sys

        class Watcher:
            def find_spec(self, name, *_):
                caller = sys._getframe(1)
                while "importlib" in caller.f_code.co_filename:
                    caller = caller.f_back
                if caller.f_globals["__name__"].startswith("gpu_pasr"):
                    print(name)

        sys.meta_path.insert(0, Watcher())
        import gpu_pasr, numpy
        X = numpy.arange(40.0).reshape(20, 2)
        gpu_pasr.PASRRegressor(n_replicates=2, trees_per_forest=2).fit(X, X[:, 0]).predict(X)
    """
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    imported = set(found.stdout.split())
    assert "sklearn" in imported
    assert not imported & {"cupy", "cuml", "cudf", "nvforest", "treelite", "xgboost"}
