"""A real cluster of processes on this machine's loopback address."""

import os
import pickle
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr._replicates import cluster as spreading
from gpu_pasr.cli import main
from tests.promises.models import answers, make, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(exec, "import gpu_pasr")
        yield client


@pytest.fixture
def model(paper, continuous):
    options = {"n_replicates": 500, "trees_per_forest": 8, "random_state": 0}
    return PASRRegressor(ForestDesign(20), **options).fit(paper.X, continuous)


@pytest.fixture
def small_messages(client, monkeypatch):
    """Bring Dask's limit on one plugin down from 4 GiB to less than the tests' X."""
    register = client.register_plugin

    def register_if_small(plugin, name):
        if len(pickle.dumps(plugin)) > 8000:
            raise ValueError("bytes object is too large")
        return register(plugin, name=name)

    monkeypatch.setattr(client, "register_plugin", register_if_small)
    monkeypatch.setattr(spreading, "_PIECE_BYTES", 5000)


def floors(model, queries):
    return model.predict_uncertainty(queries).to_frame().to_numpy()


@pytest.mark.parametrize("name", ["classes", "quantile", "survival", "causal"])
def test_every_kind_of_forest_matches_one_process(client, name):
    model = make(name)
    expected = answers(model)
    assert_frame_equal(answers(model.set_params(client=client)), expected, check_exact=True)


def test_x_is_ranked_once_on_each_worker_that_does_the_work(client, model, monkeypatch, tmp_path):
    def count_rankings():
        from gpu_pasr import _kernels

        ranked_matrix, _kernels.rankings = _kernels.RankedMatrix, []
        _kernels.RankedMatrix = lambda *args: _kernels.rankings.append(1) or ranked_matrix(*args)

    queries = np.random.default_rng(0).normal(size=(1000, 10))
    model.set_params(memory_limit="10MB", n_jobs=1)  # several chunks of queries
    expected = floors(model, queries)
    client.run(count_rankings)
    model.set_params(client=client, checkpoint=tmp_path / "progress")
    assert_array_equal(floors(model, queries), expected)
    counts = client.run(eval, "len(__import__('gpu_pasr')._kernels.rankings)")
    assert set(counts.values()) <= {0, 1}
    assert sum(counts.values()) >= 1
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "gpu_pasr" not in str(plugins)


@pytest.mark.usefixtures("small_messages")
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, lambda X: X[::2]])
def test_data_larger_than_a_message_arrive_whole_and_are_held_once(client, layout):
    def look(name):
        found = spreading.received(name)
        plugins = spreading.get_worker().plugins.values()
        return found, sum(len(getattr(plugin, "data", b"")) for plugin in plugins)

    X = layout(np.random.default_rng(0).normal(size=(200, 50)))
    with spreading.on_every_worker(client, X) as name:
        found, n_pickled_bytes = client.submit(look, name).result()
    assert_array_equal(found, X)
    assert n_pickled_bytes == 0
    assert "gpu_pasr" not in str(client.run(lambda dask_worker: list(dask_worker.plugins)))


def test_contrasts_match_one_process(client, model, paper):
    expected = model.contrast(paper.X_query[:2], [1, -1])
    found = model.set_params(client=client).contrast(paper.X_query[:2], [1, -1])
    assert (found.lower, found.upper) == (expected.lower, expected.upper)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capfd):
    table().assign(y=np.arange(60) % 7).to_csv(path := tmp_path / "table.csv", index=False)
    command = ["predict", str(path), "--target", "y", "--query", str(path), "--replicates", "40"]
    assert main(command) == 0
    expected = capfd.readouterr().out
    assert main([*command, "--dask-scheduler", client.scheduler.address]) == 0
    assert capfd.readouterr().out == expected


def test_a_client_is_shared_by_clones_and_never_stored(client, model):
    model.set_params(client=client)
    assert clone(model).client is client
    assert pickle.loads(pickle.dumps(model)).client is None
    assert model.client is client


def test_what_is_no_client_is_refused(paper, continuous):
    with pytest.raises(TypeError, match=r"dask\.distributed\.Client"):
        PASRRegressor(client="scheduler:8786").fit(paper.X, continuous)


@pytest.mark.usefixtures("small_messages")
def test_workers_killed_midway_change_nothing(client, model, paper, monkeypatch):
    # Both are killed, so their replacements have to be sent X and finish the job.
    expected = floors(model, paper.X_query)
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())

    def kill_after_the_first_result(run, n_trees):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Run, "advance", kill_after_the_first_result)
    assert_array_equal(floors(model.set_params(client=client), paper.X_query), expected)
    assert not victims


@pytest.mark.filterwarnings("ignore:Port .* is already in use")
def test_a_cluster_with_no_workers_says_so_and_a_dropped_job_is_a_clear_error(model, paper):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        submit = client.submit

        def submit_and_cancel(*arguments, **settings):
            (future := submit(*arguments, **settings)).cancel()
            return future

        client.submit = submit_and_cancel
        with (
            pytest.warns(UserWarning, match="no workers"),
            pytest.raises(RuntimeError, match="dropped the job"),
        ):
            floors(model.set_params(client=client), paper.X_query)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_fit_has_the_workers_grow_its_trees(client, paper, binary, class_weight, monkeypatch):
    monkeypatch.setattr("gpu_pasr._core.tuned.MOST_SURVEY_TREES", 200)
    model = PASRClassifier(ForestDesign(21), floor="learned", class_weight=class_weight)
    expected = floors(model.set_params(random_state=0).fit(paper.X, binary), paper.X_query)
    monkeypatch.delattr("gpu_pasr.backends.native.forests._store")
    model.set_params(client=client).fit(paper.X, binary)
    assert model._fitted.deployed.cache.value.stored
    assert model._fitted.learned_floor.surveyor.survey.cache.value.stored
    assert_array_equal(floors(model.set_params(client=None), paper.X_query), expected)
