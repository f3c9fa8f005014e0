import pytest

from gpu_pasr._core import tuned


@pytest.fixture
def small_surveys(monkeypatch):
    """For tests that are not about accuracy."""
    monkeypatch.setattr(tuned, "MOST_SURVEY_TREES", 200)
    monkeypatch.setattr("gpu_pasr._floor.learning._FEWEST_ROWS", 400)
    monkeypatch.setattr("gpu_pasr._floor.learning._ROWS_PER_TRAINING_ROW", 1)
    monkeypatch.setattr("gpu_pasr._inference.fitting._LARGE_MISFIT", float("inf"))
