# ruff: noqa: F811 (imported fixtures)
"""backend="cuda" gives native's answers. tests/gpu/check_backend.py has the slower checks."""

import pickle
import sys
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client
from sklearn.ensemble import RandomForestRegressor

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._gpu import detect
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.cuda import backend as cuda_backend
from gpu_pasr.backends.cuda import forests, placement, proof
from gpu_pasr.backends.cuda.sizes import Tuning
from tests.backends.suite import BackendSuite
from tests.gpu.fixtures import any_cuda, pretend_gpu, real_cuda  # noqa: F401
from tests.gpu.grower_cases import assert_same_bits

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
RNG = np.random.default_rng(0)
X, QUERIES = np.split(RNG.normal(size=(65, 4)), [60])
Y = X[:, 0] + RNG.normal(size=60)
KEYS = np.array([[1, 2], [3, 4]], np.uint64)
BUDGET = {"n_replicates": 4, "trees_per_forest": 2, "random_state": 0, "n_jobs": 1}


@pytest.mark.gpu
@pytest.mark.usefixtures("real_cuda")
class TestOnDevice(BackendSuite):
    name = "cuda"
    tolerance = 0


def fit(backend, forest=None, **options):
    options = BUDGET | {"method": "paper", "backend": backend} | options
    return PASRRegressor(ForestDesign(6) if forest is None else forest, **options).fit(X, Y)


def answers(model):
    found = model.predict_uncertainty(QUERIES)
    return [found.prediction, found.covariance_floor, found.lower, found.upper]


def lose_the_gpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    detect.find_device_obstacle.cache_clear()


def growing(device):
    return [name for name, _ in device.launches if name != "tree_moments"]


@pytest.mark.parametrize("options", [{}, {"keep_forests": True}])
@pytest.mark.slow
def test_a_model_has_natives_answers(any_cuda, options):
    model = fit("cuda", **options)
    assert (model.backend_, model.backend_reason_) == ("cuda", "asked for")
    assert_same_bits(answers(model), answers(fit("native", **options)))


def test_a_scikit_learn_forest_can_be_grown_there(any_cuda):
    forest = RandomForestRegressor(6, min_samples_leaf=2)
    assert_same_bits(answers(fit("cuda", forest)), answers(fit("native", forest)))


@pytest.mark.parametrize(
    ("problem", "left_to_cpu"),
    [
        (Problem(X, ForestDesign(), sample_weight=np.arange(60.0), draws_by_weight=True), None),
        (Problem(X, ForestDesign(bootstrap=False), sample_weight=np.arange(60.0)), "weights in"),
        (Problem(X, ForestDesign(), Task("classes", 2), None, "balanced", True), None),
        (Problem(X, ForestDesign(), Task("quantiles", points=(0.3,))), "quantile forests"),
        (Problem(X, ForestDesign(), Task("survival", points=(0.5,))), "log-rank"),
        (Problem(X, ForestDesign(), Task("effect")), "treatment effect"),
    ],
)
def test_the_cpu_grows_what_the_device_cannot_and_that_is_told(pretend_gpu, problem, left_to_cpu):
    outcomes = np.array([Y, -Y])
    if problem.task.kind == "classes":
        outcomes = 1.0 * (outcomes > 0.5)
    elif problem.task.kind in ("survival", "effect"):
        outcomes = np.stack([abs(outcomes), outcomes > 0], axis=1)
    choices = [choose_backend(problem, name) for name in ("cuda", "native")]
    pretend_gpu.launches.clear()
    found = [c.backend.predict_forests(outcomes, KEYS, 2, QUERIES, Run()) for c in choices]
    assert_same_bits(*((each.mean, each.tree_variance) for each in found))
    assert bool(growing(pretend_gpu)) == (left_to_cpu is None)
    told = choices[0].explain()
    assert left_to_cpu in told if left_to_cpu else told == "asked for"


def test_the_default_method_grows_every_forest_on_the_device(pretend_gpu, monkeypatch):
    def make(backend):
        return PASRClassifier(ForestDesign(6), backend=backend, **BUDGET).fit(X, Y > 0)

    expected = answers(make("native"))
    monkeypatch.delattr(cuda_backend.Grower, "forests")
    model = make("cuda")
    assert_same_bits(answers(model), expected)
    assert model.backend_reason_ == "asked for; the CPU grows the boosted helper models"


@pytest.mark.parametrize("room", [0, 2**30], ids=["grown again", "stored"])
def test_the_learned_floors_trees_are_grown_on_the_device(any_cuda, monkeypatch, room):
    def survey(name):
        backend = choose_backend(Problem(X, ForestDesign(min_samples_leaf=4)), name).backend
        batch = backend.open_forests(np.array([Y, -Y]), KEYS, 2, n_delegates=4)
        assert batch.store(room, Run()) == bool(room)
        predictions, delegates = batch.survey(QUERIES, Run())
        return predictions.mean, predictions.tree_variance, delegates.words

    expected = survey("native")
    proof.require_same_trees()
    launched, launch = [], forests.Batches._grow
    monkeypatch.setattr(forests.Batches, "_grow", lambda *a: launched.append(launch(*a)))
    assert_same_bits(survey("cuda"), expected)
    assert len(launched) == 1


def test_x_is_uploaded_once(pretend_gpu):
    backend = choose_backend(Problem(X, ForestDesign()), "cuda").backend
    pretend_gpu.uploads.clear()
    for each in (backend, backend.helper(Problem(X, ForestDesign(max_depth=2))), backend):
        each.fit(Y, 0, 2, Run())
    assert pretend_gpu.uploads.count((X.shape[1], 16)) == 1


@pytest.mark.parametrize("way", ["pickle", "save"])
def test_a_model_runs_on_a_machine_with_no_gpu(pretend_gpu, monkeypatch, tmp_path, way):
    model, path = fit("cuda"), tmp_path / "model"
    expected = answers(model)
    model.save(path) if way == "save" else path.write_bytes(pickle.dumps(model))
    lose_the_gpu(monkeypatch)
    loaded = gpu_pasr.load(path) if way == "save" else pickle.loads(path.read_bytes())
    with pytest.warns(PASRWarning, match="will use the CPU.*CuPy cannot be imported"):
        assert_same_bits(answers(loaded), expected)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*will use the CPU")
        answers(loaded)


@pytest.mark.parametrize(("first", "second"), [("native", "cuda"), ("cuda", "native")])
def test_a_checkpoint_serves_the_other_backend(pretend_gpu, monkeypatch, tmp_path, first, second):
    expected = answers(fit(first, checkpoint=tmp_path / "progress"))
    model = fit(second, checkpoint=tmp_path / "progress")
    monkeypatch.delattr("gpu_pasr.backends.base.Backend.reduce_pairs")
    assert_same_bits(answers(model), expected)


@pytest.mark.parametrize("product", ["predict", "store"])
def test_progress_is_shown_and_ctrl_c_stops_the_batches(pretend_gpu, monkeypatch, product):
    monkeypatch.setattr(cuda_backend, "Tuning", lambda: Tuning(most_trees=2))
    backend = choose_backend(Problem(X, ForestDesign()), "cuda").backend

    def grow(update):
        batch = backend.open_forests(np.array([Y, -Y]), KEYS, 3)
        run = Run(bar=SimpleNamespace(update=update))
        pretend_gpu.launches.clear()
        return batch.predict(QUERIES, run) if product == "predict" else batch.store(2**30, run)

    steps = []
    grow(steps.append)
    assert sum(steps) == 12
    assert product == "store" or max(steps) == 2

    launch = forests.Batches._grow

    def interrupted(*arguments):
        if len(pretend_gpu.launches) == 2:
            raise KeyboardInterrupt
        launch(*arguments)

    monkeypatch.setattr(forests.Batches, "_grow", interrupted)
    with pytest.raises(KeyboardInterrupt):
        grow(steps.append)
    assert len(pretend_gpu.launches) == 2


@pytest.mark.slow
def test_a_dask_client_needs_no_gpu(pretend_gpu, monkeypatch):
    expected, has_gpu = answers(fit("native")), True

    def find_obstacle():
        is_client = threading.current_thread() is threading.main_thread()
        return None if has_gpu and not is_client else "No device."

    proof.require_same_trees()
    pretend_gpu.launches.clear()
    for module in (cuda_backend, placement):
        monkeypatch.setattr(module, "find_device_obstacle", find_obstacle)
    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(processes=False, protocol="tcp://", n_workers=1, **options) as client:
        assert_same_bits(answers(fit("cuda", client=client)), expected)
        assert growing(pretend_gpu)
        has_gpu = False
        with pytest.raises(RuntimeError, match="needs a working GPU"):
            fit("cuda", client=client)


class TestAuto:
    @pytest.fixture(autouse=True)
    def small_is_large(self, pretend_gpu, monkeypatch):
        monkeypatch.setattr(placement, "LARGE_JOB_ROWS", len(X))
        monkeypatch.setattr(placement, "_MOST_ROWS", 40)
        monkeypatch.setattr(placement, "_MOST_TREES", 4)

    def choose(self, problem=None, name="auto"):
        return choose_backend(problem or Problem(X, ForestDesign()), name)[1:]

    @pytest.mark.parametrize(("launch_seconds", "name"), [(0, "cuda"), (1, "native")])
    def test_the_faster_is_taken(self, pretend_gpu, monkeypatch, launch_seconds, name):
        on_cpu, grow = [], cuda_backend.Grower.forests
        monkeypatch.setattr(cuda_backend.Grower, "forests", lambda *a: on_cpu.append(1) or grow(*a))

        def clock():
            n_launches = len(pretend_gpu.launches)
            return 0.01 * len(on_cpu) + (0.001 + launch_seconds) * n_launches

        monkeypatch.setattr(placement, "time", SimpleNamespace(perf_counter=clock))
        chosen, reason = self.choose()
        assert chosen == name
        assert reason.endswith("trees a second on the GPU and 400 on the CPU")
        assert self.choose(Problem(X, RandomForestRegressor()))[0] == name

    def test_some_jobs_never_look_for_a_gpu(self, pretend_gpu):
        assert self.choose(Problem(X[1:], ForestDesign()))[0] == "native"
        survival = Problem(X, ForestDesign(), Task("survival", points=(0.5,)))
        assert self.choose(survival) == (
            "native",
            "only the CPU grows forests with log-rank splits",
        )
        assert not pretend_gpu.launches

    def test_no_gpu_is_a_reason_and_an_error_if_asked_for(self, monkeypatch):
        lose_the_gpu(monkeypatch)
        assert self.choose()[1].startswith("no GPU works. CuPy cannot be imported")
        with pytest.raises(RuntimeError, match=r"needs a working GPU.*gpu-pasr\[cupy12\]"):
            self.choose(name="cuda")

    def test_a_full_gpu_is_passed_over(self, pretend_gpu):
        proof.require_same_trees()
        pretend_gpu.capacity = 20_000
        assert self.choose() == ("native", "the GPU has no room for 28.8 kB")

    def test_a_gpu_that_grows_other_trees_is_refused(self, monkeypatch):
        def wrong(request, n_queries):
            request.procedure.split_stream = 1
            return sizes(request, n_queries)

        sizes = forests.Request.sizes
        monkeypatch.setattr(forests.Request, "sizes", wrong)
        monkeypatch.setattr(proof, "find_mismatch", proof.find_mismatch.__wrapped__)
        with pytest.raises(RuntimeError, match="grew different small regression trees"):
            self.choose(name="cuda")
        with pytest.warns(PASRWarning, match="cannot be trusted.*will use the CPU"):
            assert self.choose()[0] == "native"

    def test_a_gpu_that_fails_is_passed_over_with_a_warning(self, monkeypatch):
        monkeypatch.delattr("tests.gpu.stand_ins.cupy.zeros")
        with pytest.warns(PASRWarning, match="The GPU failed"):
            assert self.choose()[0] == "native"
