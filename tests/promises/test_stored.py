"""What users stored with a release opens whole. The files were written by that release."""

import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import gpu_pasr
from tests.marks import first_is_quick
from tests.promises.models import FOREIGN_NAMES, NAMES, answers, make, make_foreign, results

pytestmark = pytest.mark.filterwarnings(
    "ignore::gpu_pasr.PASRWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
FOLDERS = sorted(Path(__file__).parent.glob("version_*"))
FILES = sorted(
    path
    for folder in FOLDERS
    for path in folder.iterdir()
    if path.suffix in (".pasr", ".joblib") and path.stem != "results"
)


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_models_still_give_their_answers(path):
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
    for name, result in stored.items():
        assert type(result) is type(fresh[name])
        if hasattr(result, "to_frame"):
            assert set(result.to_frame()) <= set(fresh[name].to_frame())
            assert type(result).__name__ in repr(result)


def test_a_checkpoint_still_spares_its_replicates(folder, tmp_path, monkeypatch):
    checkpoint = shutil.copy(folder / "paper.checkpoint", tmp_path)
    model = gpu_pasr.load(folder / "paper.pasr").set_params(checkpoint=checkpoint)
    monkeypatch.delattr("gpu_pasr.backends.base.Backend.reduce_pairs")
    assert_allclose(answers(model), pd.read_csv(folder / "paper.csv"), rtol=1e-6)


class NamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("gpu_pasr.") or module == "gpu_pasr.datasets", (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("name", first_is_quick(NAMES + FOREIGN_NAMES))
def test_new_pickles_name_no_private_module(name):
    model = make(name) if name in NAMES else make_foreign(name)
    expected = answers(model, name)
    contents = model, results(model) if name == "regressor" else None
    copy, _ = NamesOnly(io.BytesIO(pickle.dumps(contents))).load()
    assert answers(copy, name).equals(expected)


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_package_is_imported():
    script = "import sys, joblib; [joblib.load(path) for path in sys.argv[1:]]"
    paths = [FOLDERS[0] / f"{name}.joblib" for name in ("results", "survival")]
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
