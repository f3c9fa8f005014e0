"""What users stored with a release opens whole. The files were written by that release."""

import shutil
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import gpu_pasr
from tests.promises.models import FOREIGN_NAMES, NAMES, answers, make, results

pytestmark = pytest.mark.filterwarnings(
    "ignore::gpu_pasr.PASRWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
FOLDERS = sorted(Path(__file__).parent.glob("version_*"))
FILES = [f"{name}.pasr" for name in NAMES] + [f"{name}.joblib" for name in NAMES + FOREIGN_NAMES]


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.mark.parametrize("file", FILES)
def test_models_still_give_their_answers(folder, file):
    path = folder / file
    model = (gpu_pasr.load if path.suffix == ".pasr" else joblib.load)(path)
    found, expected = answers(model, path.stem), pd.read_csv(path.with_suffix(".csv"))
    assert list(found) == list(expected)
    # Another library's replicates follow its own version; only the stored trees are ours to keep.
    is_regrown = path.stem in ("xgboost", "sklearn")
    columns = ["prediction", "lower", "upper"] if is_regrown else list(expected)
    assert_allclose(found[columns], expected[columns], rtol=1e-6, atol=1e-9)
    assert clone(model).get_params(deep=False).keys() == type(model)().get_params().keys()


def test_pickled_results_still_open(folder):
    stored, fresh = joblib.load(folder / "results.joblib"), results(make("regressor"))
    assert {name: type(value) for name, value in stored.items()} == {
        name: type(value) for name, value in fresh.items()
    }
    for name in ("uncertainty", "contrast", "dependence", "diagnostics"):
        assert set(stored[name].to_frame()) <= set(fresh[name].to_frame())


def test_a_checkpoint_still_spares_its_replicates(folder, tmp_path, monkeypatch):
    checkpoint = shutil.copy(folder / "paper.checkpoint", tmp_path)
    model = gpu_pasr.load(folder / "paper.pasr").set_params(checkpoint=checkpoint)
    monkeypatch.delattr("gpu_pasr.backends.base.Backend.reduce_pairs")
    assert_allclose(answers(model), pd.read_csv(folder / "paper.csv"), rtol=1e-6)
