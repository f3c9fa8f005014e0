"""backend="cuda" on the emulator, through the whole package. Run by .ci/gpu-checks."""

import dataclasses

import numpy as np
import pytest

from bench import gpu_race
from gpu_pasr import PASRRegressor
from gpu_pasr.backends.cuda import proof
from gpu_pasr.backends.native.grower import Grower
from gpu_pasr.datasets import make_paper_data
from tests.backends.suite import BackendSuite
from tests.gpu.grower_cases import assert_same_bits


@pytest.mark.usefixtures("pretend_gpu")
class TestEmulated(BackendSuite):
    name = "cuda"
    tolerance = 0


@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
@pytest.mark.parametrize("options", [{}, {"floor": "learned"}], ids=["default", "learned floor"])
def test_a_whole_fit_has_natives_bits(any_cuda, monkeypatch, options):
    data = make_paper_data(60, 10, n_queries=5, random_state=0)
    y = data.draw_continuous(random_state=1)

    def answers(backend):
        model = PASRRegressor(backend=backend, random_state=0, **options).fit(data.X, y)
        found = dataclasses.asdict(model.predict_uncertainty(data.X_query)).values()
        return [value for value in found if isinstance(value, np.ndarray)]

    expected = answers("native")
    assert len(expected) >= 5
    monkeypatch.delattr(Grower, "forests")
    assert_same_bits(answers("cuda"), expected)


def test_the_race_for_a_real_card_runs(pretend_gpu, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["gpu_race", "--quick"])
    gpu_race.main()
    assert capsys.readouterr().out.count("x) |") == 6


def test_the_proof_runs_every_kernel(pretend_gpu):
    assert proof.find_mismatch.__wrapped__(0) is None
    assert len({name for name, _ in pretend_gpu.launches}) == 7
