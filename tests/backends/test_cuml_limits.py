# ruff: noqa: F811 (imported fixtures)
"""The cuML backend where its libraries run out of room, or would go wrong without a word."""

import dataclasses
import json
import pickle
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr import ForestDesign, PASRRegressor, PASRWarning, load
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr._gpu import detect
from gpu_pasr._gpu.kernels import to_device
from gpu_pasr._gpu.memory import DeviceMemoryError, explaining_memory
from gpu_pasr._replicates.budget import Budget
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuml.backend import CumlBackend
from gpu_pasr.backends.cuml.bins import chances_of_no_split
from gpu_pasr.backends.cuml.settings import peak_host_bytes
from tests.backends.suite import RUN, SMALL_BUDGET
from tests.backends.test_cuml import call, classifier, plan, reduce, regressor  # noqa: F401
from tests.gpu.fixtures import any_gpu, pretend_gpu, real_gpu  # noqa: F401
from tests.gpu.stand_ins import cuml as stand_in
from tests.gpu.stand_ins import cupy, treelite

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*floor estimates were negative"),
]
on_any_gpu = pytest.mark.usefixtures("any_gpu")
on_pretend_gpu = pytest.mark.usefixtures("pretend_gpu")


def chosen(X, forest):
    return choose_backend(Problem(X, forest), "cuml").backend


@on_any_gpu
@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize("n_trees", [256, 257])
def test_forests_too_wide_for_shared_memory_are_right(n_trees):
    n_classes = 32
    # No tree can split, so each gives the classes' equal shares.
    X, y = np.zeros((n_classes, 1)), np.arange(float(n_classes))
    forest = classifier(n_estimators=n_trees, bootstrap=False, n_bins=4)
    backend = CumlBackend(problem := Problem(X, forest, classes_task(n_classes)))
    deployed = backend.fit(y, 0, n_trees, RUN)
    assert deployed.inference.is_on_gpu == (n_trees == 256)
    adopted = CumlBackend.adopt(call(forest.fit, X, y), problem).predict(X[:1], RUN)
    assert_allclose(adopted.own, 1 / n_classes)
    for found in (
        deployed.predict(X[:1], RUN),
        pickle.loads(pickle.dumps(deployed)).predict(X[:1], RUN),
        backend.predict_forests(y[None], np.array([[1]]), n_trees, X[:1], RUN),
        adopted,
    ):
        assert_allclose(found.mean, 1 / n_classes)
        assert_allclose(found.tree_variance, 0, atol=1e-20)


def test_trees_pass_through_the_host_once_for_each_fit(
    pretend_gpu, paper, continuous, plan, monkeypatch
):
    backend, parsed = chosen(paper.X, ForestDesign()), []
    parse = treelite.Model.deserialize_bytes
    monkeypatch.setattr(treelite.Model, "deserialize_bytes", lambda b: parsed.append(1) or parse(b))
    backend.fit(continuous, 0, 2, RUN).predict(paper.X_query, RUN)
    reduce(backend, plan, paper.X_query)
    assert len(parsed) == 1 + 2 * plan.n_replicates


@on_pretend_gpu
def test_a_fitted_forest_that_was_unpickled_has_its_inference_model_rebuilt(paper, continuous):
    fitted = call(regressor(n_bins=64).fit, paper.X, continuous)
    unpickled = object.__new__(type(fitted))
    vars(unpickled).update(fitted.__getstate__())
    found = CumlBackend.adopt(unpickled, Problem(paper.X, fitted)).predict(paper.X_query, RUN)
    assert_array_equal(found.own[:, 0], call(fitted.predict, paper.X_query).get())


@on_pretend_gpu
@pytest.mark.parametrize("settings", [{}, {"min_samples_leaf": 0.05}, {"max_leaves": 4}], ids=str)
def test_host_memory_is_not_underestimated(paper, continuous, settings):
    backend = CumlBackend(Problem(paper.X, regressor(**settings)))
    trees, _ = pickle.loads(backend.fit(continuous, 0, 5, RUN).trees)
    n_leaves = sum(tree.n_leaves for _, tree, _ in trees)
    # With the real Treelite, a fit's steps on the host peak at up to 1,020 bytes a leaf.
    assert 1020 < peak_host_bytes(backend.settings, backend.problem, 5) / n_leaves < 1600


def test_any_forest_too_large_for_the_host_is_refused_before_it_is_grown(
    pretend_gpu, paper, continuous, plan
):
    backend, tight = chosen(paper.X, ForestDesign()), Run(memory=10**6)
    pretend_gpu.fits.clear()
    for grow in (
        lambda: backend.fit(continuous, 0, 50, tight),
        lambda: backend.predict_forests(continuous[None], np.array([[1]]), 50, paper.X, tight),
        lambda: reduce(backend, dataclasses.replace(plan, n_trees=50), paper.X, tight),
    ):
        with pytest.raises(MemoryError, match="of host memory for a forest of 50 trees"):
            grow()
    assert [fit["n_estimators"] for fit in pretend_gpu.fits] == [1, 1, 1]
    # Pure nodes keep these trees small, whatever the bound says.
    assert backend.fit(1.0 * (paper.X[:, 0] > 9), 0, 50, tight).inference.model.num_trees == 50


@on_pretend_gpu
@pytest.mark.parametrize(
    ("message", "is_device"),
    [
        ("std::bad_alloc", False),
        ("Unable to allocate 8.00 GiB for an array", False),
        ("", False),
        ("Out of memory allocating 1,024 bytes (allocated so far: 0 bytes).", True),
        ("std::bad_alloc: out_of_memory: CUDA error", True),
    ],
)
def test_the_hosts_memory_errors_are_not_blamed_on_the_gpu(message, is_device):
    with pytest.raises(MemoryError) as caught, explaining_memory("one forest"):
        raise MemoryError(message)
    assert isinstance(caught.value, DeviceMemoryError) == is_device


@pytest.mark.parametrize("n_classes", [0, 3])
def test_the_workspace_is_fitted_to_the_device_before_a_fit(pretend_gpu, paper, n_classes):
    task = classes_task(n_classes) if n_classes else Task()
    backend, y = CumlBackend(Problem(paper.X, ForestDesign(), task)), np.arange(120.0) % 3
    expected = backend.fit(y, 0, 4, RUN).predict(paper.X_query, RUN).mean
    assert (pretend_gpu.fits[-1]["n_streams"], pretend_gpu.fits[-1]["max_batch_size"]) == (4, 120)
    for pretend_gpu.free_bytes in (10**7, 10**6):
        assert_array_equal(backend.fit(y, 0, 4, RUN).predict(paper.X_query, RUN).mean, expected)
    with pytest.raises(stand_in.ProcessAborted):
        call(regressor().fit, paper.X, y)
    pretend_gpu.free_bytes = 10**5
    with pytest.raises(DeviceMemoryError, match="to grow one tree"):
        backend.fit(y, 0, 4, RUN)


def rare_indicator(n_rare, n_rows=10_000):
    return 1.0 * (np.arange(n_rows)[:, None] >= n_rows - n_rare)


def share_unsplit(backend, n_fits):
    X = backend.problem.X
    ends = [
        backend.fit(X[:, 0], key, 1, RUN).predict(X[[0, -1]], RUN).mean for key in range(n_fits)
    ]
    return np.mean([first == last for first, last in ends])


@on_any_gpu
@pytest.mark.filterwarnings("error::gpu_pasr.PASRWarning")
def test_a_design_can_split_on_an_indicator_that_is_true_in_one_row_of_1000():
    # 0.999 ** 4096 is 1.7%, and five misses in 30 then have a chance of 1e-4. 128 bins miss 60%.
    assert share_unsplit(chosen(rare_indicator(10), ForestDesign()), 30) < 5 / 30


@on_any_gpu
@pytest.mark.parametrize("X", [rare_indicator(10), -rare_indicator(70)], ids=["high", "low"])
def test_columns_that_the_bins_hide_are_announced_once_with_their_chance(X):
    (chance,) = chances_of_no_split(to_device(X), 128)
    with pytest.warns(PASRWarning, match=f"{chance:.0%} of forests cannot split column 0") as heard:
        found = share_unsplit(chosen(X, regressor()), 80)
    assert len(heard) == 1
    assert abs(found - chance) < 4 * np.sqrt(chance * (1 - chance) / 80) < chance / 2


def test_with_few_rows_a_column_is_hidden_always_or_never():
    columns = [rare_indicator(1, 40), -rare_indicator(3, 40), -rare_indicator(4, 40)]
    X = np.hstack([*columns, np.zeros((40, 1)), np.arange(40.0)[:, None]])
    assert_array_equal(chances_of_no_split(X, 10), [0, 1, 0, 0, 0])


@on_pretend_gpu
def test_a_stored_model_keeps_the_bins_that_it_was_grown_with(tmp_path):
    X = np.random.default_rng(0).normal(size=(200, 2))
    model = PASRRegressor(ForestDesign(2, max_depth=2), backend="cuml", **SMALL_BUDGET)
    model.fit(X, X[:, 0]).save(tmp_path / "new")
    assert load(tmp_path / "new")._fitted.backend.settings["n_bins"] == 200

    # Release 0.1.0 stored the problem alone.
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            data = new.read(name)
            if name.endswith(".json"):
                document = json.loads(data)
                for stored in document["objects"]:
                    stored["fields"].pop("design_bins", None)
                data = json.dumps(document)
            old.writestr(name, data)
    unpickled = object.__new__(CumlBackend)
    unpickled.__setstate__({"problem": model._fitted.backend.problem})
    for backend in (load(tmp_path / "old")._fitted.backend, unpickled):
        assert backend.settings["n_bins"] == backend.like(backend.problem).settings["n_bins"] == 128


def test_the_budget_spends_about_as_few_trees_as_it_can(paper, plan):
    budget, native = (
        Budget(None, None, 0.1),
        choose_backend(Problem(paper.X, ForestDesign()), "native"),
    )
    pilot, _ = budget.run_pilot(native.backend, plan.law, 2, 0, RUN)
    fewest, spent = (
        np.prod(budget.settle(pilot, backend, 2))
        for backend in (native.backend, CumlBackend(native.backend.problem))
    )
    assert fewest <= spent < 1.1 * fewest


@on_pretend_gpu
@pytest.mark.filterwarnings("ignore:.*treated as missing")
def test_what_only_the_native_engine_can_do_is_refused_by_name(paper, continuous):
    table = pd.DataFrame({"x": paper.X[:, 0], "kind": ["a", "b"] * 60})
    model = PASRRegressor(ForestDesign(2), backend="cuml", **SMALL_BUDGET).fit(table, continuous)
    with pytest.raises(ValueError, match=r"not seen in training.*backend='native'"):
        model.predict(table.assign(kind="c"))
    with pytest.raises(ValueError, match="backend='native'"):
        model.diagnose(table)


@on_pretend_gpu
@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_a_client_with_no_gpu_uses_its_workers(paper, continuous, method):
    def answers(**options):
        design = ForestDesign(3, max_depth=3)
        model = PASRRegressor(design, backend="cuml", method=method, **SMALL_BUDGET, **options)
        return model.fit(paper.X, continuous).predict_uncertainty(paper.X_query).to_frame()

    def is_client():
        return threading.current_thread() is threading.main_thread()

    def allocate_on_a_worker(values, allocate=cupy._allocate):
        assert not is_client()
        return allocate(values)

    expected = answers()
    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(detect, "find_obstacle", lambda: "No device." if is_client() else None)
        patch.setattr(cupy, "_allocate", allocate_on_a_worker)
        with pytest.raises(RuntimeError, match="needs a working GPU"):
            answers()
        with Client(processes=False, protocol="tcp://", n_workers=1, **options) as client:
            assert_allclose(answers(client=client), expected, rtol=0, atol=1e-12)
