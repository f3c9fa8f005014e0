import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpu_pasr
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._replicates import checkpoint
from gpu_pasr.backends.native.backend import NativeBackend

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
QUERIES = np.random.default_rng(0).normal(size=(900, 10))


class Interrupted(Exception):
    pass


@pytest.fixture
def fit(paper, continuous, tmp_path, monkeypatch):
    """Fits models whose jobs take several chunks and spans, and write after each span."""
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
    defaults = {"n_replicates": 40, "trees_per_forest": 2, "random_state": 0, "n_jobs": 1}
    defaults |= {"memory_limit": "8MB", "checkpoint": tmp_path / "progress"}

    def fit(y=continuous, forest=None, **options):
        return PASRRegressor(forest or ForestDesign(20), **defaults | options).fit(paper.X, y)

    return fit


def run(model, queries=QUERIES, stop_after=None):
    """Return the answer, or None if stopped, and the replicates that were grown."""
    grown, reduce_pairs = [], NativeBackend.reduce_pairs

    def counted(self, plan, span, *args):
        if len(grown) == stop_after:
            raise Interrupted
        grown.append(len(span))
        return reduce_pairs(self, plan, span, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NativeBackend, "reduce_pairs", counted)
        try:
            return model.predict_uncertainty(queries).to_frame().to_numpy(), grown
        except Interrupted:
            return None, grown


def test_a_job_resumes_from_every_point_without_repeating_work(fit, tmp_path):
    expected, all_spans = run(fit(checkpoint=None))
    assert sum(all_spans) > 2 * 40
    model = fit()
    for stop_after in range(1, len(all_spans)):
        assert run(model, stop_after=stop_after)[0] is None
        found, spans = run(model)
        assert_array_equal(found, expected)
        assert spans == all_spans[stop_after:]
        (tmp_path / "progress").unlink()


def test_resuming_with_other_resources_or_a_loaded_model(fit, tmp_path):
    expected, _ = run(fit(checkpoint=None))
    run(fit(), stop_after=1)
    fit().save(tmp_path / "model")
    loaded = gpu_pasr.load(tmp_path / "model").set_params(checkpoint=tmp_path / "progress")
    run(loaded, stop_after=3)
    assert_array_equal(run(fit(n_jobs=2, memory_limit="auto"))[0], expected)


def test_a_finished_checkpoint_answers_again_and_gives_way_to_new_queries(fit):
    model = fit()
    expected, _ = run(model)
    found, spans = run(model)
    assert_array_equal(found, expected)
    assert spans == []
    assert_array_equal(run(model, QUERIES[:5])[0], expected[:5])


def test_another_jobs_checkpoint_is_refused_and_left_intact(fit, continuous, tmp_path):
    run(fit(), stop_after=2)
    before = (tmp_path / "progress").read_bytes()
    for other in (
        {"y": continuous[::-1]},
        {"random_state": 1},
        {"n_replicates": 41},
        {"method": "paper"},
        {"forest": ForestDesign(20, min_samples_leaf=2)},
    ):
        with pytest.raises(ValueError, match="other training data, settings"):
            run(fit(**other))
    with pytest.raises(ValueError, match="other query rows"):
        run(fit(), QUERIES[1:])
    assert (tmp_path / "progress").read_bytes() == before


def test_a_damaged_or_foreign_file_is_refused_and_left_intact(fit, tmp_path):
    model, path = fit(), tmp_path / "progress"
    run(model, stop_after=2)
    whole = path.read_bytes()
    model.save(tmp_path / "model")
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content in (whole[:-30], flipped, b"", b"my notes", (tmp_path / "model").read_bytes()):
        path.write_bytes(content)
        for attempt in (fit, lambda: run(model)):
            with pytest.raises(ValueError, match="left as it is"):
                attempt()
        assert path.read_bytes() == content


def test_options_that_could_never_resume_fail_in_fit(fit, tmp_path):
    with pytest.raises(ValueError, match="integer random_state"):
        fit(random_state=None)
    with pytest.raises(FileNotFoundError):
        fit(checkpoint=tmp_path / "absent" / "progress")
    with pytest.raises(ValueError, match="checkpoint must be a path"):
        fit(checkpoint=True)


KILLED_JOB = """
import sys, numpy as np, gpu_pasr
from gpu_pasr._replicates import checkpoint
checkpoint._SECONDS_BETWEEN_WRITES = checkpoint._WORK_PER_WRITE = 0
model = gpu_pasr.load(sys.argv[1]).set_params(checkpoint=sys.argv[2])
model.predict_uncertainty(np.random.default_rng(0).normal(size=(900, 10)))
"""


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_identical_answer(fit, tmp_path):
    model, path = fit(n_replicates=3000), tmp_path / "progress"
    model.save(tmp_path / "model")
    with subprocess.Popen([sys.executable, "-c", KILLED_JOB, tmp_path / "model", path]) as job:
        while not path.exists() and job.poll() is None:
            time.sleep(0.005)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    found, spans = run(model.set_params(memory_limit="auto"))
    assert 0 < sum(spans) < 2 * 3000
    assert_array_equal(found, run(model.set_params(checkpoint=None))[0])
