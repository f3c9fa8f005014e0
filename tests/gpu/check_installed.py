"""The stand-ins' claims against an installed cuda12 or cuda13 extra. No GPU is needed.

Run it by name: ``pytest tests/gpu/check_installed.py``.
"""

import inspect
import sys
import warnings
from types import SimpleNamespace

import cudf
import cupy
import numpy as np
import nvforest
import pytest
import treelite
from cuml import ensemble
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr._gpu import detect
from gpu_pasr._tables.device import _is_cudf_frame
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuda.placement import LARGE_JOB_ROWS
from gpu_pasr.backends.cuml.backend import CumlBackend
from gpu_pasr.backends.cuml.forest import CumlForest
from tests.backends.suite import RUN
from tests.gpu.stand_ins import cudf as pretend_cudf
from tests.gpu.stand_ins import cupy as pretend_cupy

without_a_gpu = pytest.mark.skipif(cupy.cuda.is_available(), reason="this machine has a GPU")
X = np.random.default_rng(0).random((40, 3))


def public(namespace):
    return {name: value for name, value in vars(namespace).items() if not name.startswith("_")}


def test_every_cupy_and_cudf_name_exists():
    helpers = {
        "weakref",
        "dataclass",
        "field",
        "SimpleNamespace",
        "np",
        "emulator",
        "PretendDevice",
        "nullcontext",
    }
    for pretend, real in (
        (pretend_cupy, cupy),
        (pretend_cupy.ndarray, cupy.ndarray),
        (pretend_cupy.cuda, cupy.cuda),
        (pretend_cupy.cuda.Stream, cupy.cuda.Stream),
        (pretend_cupy.cuda.runtime, cupy.cuda.runtime),
        (pretend_cupy.get_default_memory_pool(), cupy.get_default_memory_pool()),
        (pretend_cupy.cuda.get_current_stream(), cupy.cuda.Stream),
        (pretend_cudf.DataFrame, cudf.DataFrame),
    ):
        for name in public(pretend).keys() - helpers:
            ours, theirs = getattr(pretend, name), getattr(real, name)
            if inspect.isfunction(ours) and inspect.isfunction(theirs):
                assert inspect.signature(ours).parameters.keys() <= (
                    inspect.signature(theirs).parameters.keys()
                )
    assert cupy.RawKernel("", "name", options=("--std=c++17",)).options == ("--std=c++17",)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert _is_cudf_frame(object.__new__(cudf.DataFrame))


@pytest.mark.parametrize("n_classes", [0, 3])
def test_real_forests_take_our_settings_and_are_recognised(n_classes):
    task = classes_task(n_classes) if n_classes else Task()
    kind = ensemble.RandomForestClassifier if n_classes else ensemble.RandomForestRegressor
    for forest in (ForestDesign(), kind(min_samples_leaf=np.int64(5))):
        settings = CumlBackend(Problem(X, forest, task)).settings
        assert settings.items() <= kind(**settings).get_params().items()
    assert type(settings["min_samples_leaf"]) is int


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_real_treelite_and_nvforest_give_what_is_expected(
    pretend_gpu, monkeypatch, n_classes, is_wide
):
    """The package's own path from stored bytes to moments, with nvForest moved to the CPU."""

    def on_cpu(method):
        return lambda rows: pretend_cupy.ndarray(method(rows.get()))

    def load(trees, device):
        real = nvforest.load_from_treelite_model(trees, device="cpu")
        if device == "cpu":
            return real
        names = [name for name in dir(real) if name.startswith("predict")]
        methods = {name: on_cpu(getattr(real, name)) for name in names}
        return SimpleNamespace(num_trees=real.num_trees, **methods)

    detect.require_gpu()
    if is_wide:
        monkeypatch.setattr("gpu_pasr.backends.cuml.forest._MOST_OUTPUTS_ON_GPU", 4)
    monkeypatch.setitem(sys.modules, "treelite", treelite)
    monkeypatch.setitem(sys.modules, "nvforest", SimpleNamespace(load_from_treelite_model=load))
    task = classes_task(n_classes) if n_classes else Task()
    kind = RandomForestClassifier if n_classes else RandomForestRegressor
    grown = kind(5, random_state=0).fit(X, np.arange(40) % (n_classes or 7))
    name = "predict_proba" if n_classes else "predict"
    trees = np.array([getattr(t, name)(X).reshape(40, -1) for t in grown.estimators_])
    model = treelite.sklearn.import_model(grown)
    n_nodes = model.get_tree_accessor(0).get_field("num_nodes")[0]
    assert n_nodes == grown.estimators_[0].tree_.node_count
    stored = model.serialize_bytes()
    with warnings.catch_warnings(action="error"):
        found = CumlForest(stored, tuple(range(n_classes or 1)), task, True).predict(X, RUN)
    assert_allclose(found.own, trees.mean(axis=0))
    assert_allclose(found.mean, trees.mean(axis=0)[:, -task.width :], atol=1e-12)
    assert_allclose(found.tree_variance, trees.var(axis=0, ddof=1)[:, -task.width :], atol=1e-12)


@without_a_gpu
@pytest.mark.parametrize(
    "model",
    [
        PASRRegressor(backend="cuml"),
        PASRRegressor(ensemble.RandomForestRegressor()),
        PASRClassifier(ensemble.RandomForestClassifier(class_weight={0: 1, 1: 2})),
    ],
)
def test_asking_for_the_gpu_is_an_error(model):
    with pytest.raises(RuntimeError, match="No CUDA device was found"):
        model.fit(X, np.arange(40) % 2)


@without_a_gpu
def test_auto_falls_back_and_says_why():
    backend, _, reason = choose_backend(
        Problem(np.zeros((LARGE_JOB_ROWS, 1)), ForestDesign(9)), "auto"
    )
    assert backend.traits.family == "native"
    assert "No CUDA device was found" in reason
