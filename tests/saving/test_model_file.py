import datetime
import decimal
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._saving import model_file
from tests.marks import first_is_quick
from tests.promises.models import BUDGET, NAMES, answers, make, table

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
HERE = Path(__file__).parent
STORED = HERE.parent / "promises"
SAMPLE = STORED / "version_1" / "regressor.pasr"


@pytest.mark.slow
def test_every_kind_gives_identical_answers_in_a_new_process(tmp_path):
    models = {name: make(name) for name in NAMES}
    for name, model in models.items():
        model.save(tmp_path / name)
    script = (
        "import sys, gpu_pasr; from tests.promises.models import NAMES, answers\n"
        "for name in NAMES:\n"
        "    answers(gpu_pasr.load(f'{sys.argv[1]}/{name}')).to_pickle(f'{sys.argv[1]}/{name}.pkl')"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=HERE.parent.parent)
    for name, model in models.items():
        assert_frame_equal(
            pd.read_pickle(tmp_path / f"{name}.pkl"), answers(model), check_exact=True
        )
        loaded = gpu_pasr.load(tmp_path / name)
        assert repr(loaded) == repr(model)
        assert vars(loaded).keys() == vars(model).keys()


@pytest.mark.parametrize("name", first_is_quick(NAMES))
def test_pickle_and_memory_mapped_joblib(tmp_path, name):
    model = make(name)
    joblib.dump(model, tmp_path / "model")
    for copy in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model", mmap_mode="r")):
        assert_frame_equal(answers(copy), answers(model), check_exact=True)


@pytest.mark.parametrize("balanced", [None, "balanced"])
@pytest.mark.parametrize("draws_by_weight", [False, True])
def test_a_weighted_model_outlives_a_change_in_what_weights_mean(
    tmp_path, monkeypatch, draws_by_weight, balanced
):
    def fit(meaning):
        monkeypatch.setattr("gpu_pasr.backends.base.bootstrap_draws_by_weight", lambda: meaning)
        X, row = table(), np.arange(60)
        model = PASRClassifier(ForestDesign(30), class_weight=balanced, **BUDGET)
        return model.fit(X, row % 5 < 2, 1 + row % 4)

    before = fit(draws_by_weight)
    expected = answers(before)
    before.save(tmp_path / "model")
    assert not answers(fit(not draws_by_weight)).equals(expected)
    assert_frame_equal(answers(gpu_pasr.load(tmp_path / "model")), expected, check_exact=True)


@pytest.mark.parametrize("times", [range(4, 7), pd.Series([4, 5, 6]), pd.Index([4.0, 5, 6])])
def test_arguments_in_any_container_are_saved(tmp_path, times):
    row = np.arange(60)
    model = gpu_pasr.PASRSurvival(ForestDesign(5), times=times, **BUDGET)
    model.fit(table(), 1 + row % 9, row % 4 > 0).save(tmp_path / "model")
    loaded = gpu_pasr.load(tmp_path / "model")
    assert loaded.times == [4, 5, 6]
    assert_frame_equal(answers(loaded), answers(model), check_exact=True)


def layout(path):
    objects = json.loads(zipfile.ZipFile(path).read("contents.json"))["objects"]
    return {(entry["class"], *entry["fields"]) for entry in objects}


@pytest.mark.parametrize("name", NAMES)
def test_the_layout_changes_only_with_the_version(tmp_path, name):
    make(name).save(tmp_path / "new")
    assert layout(tmp_path / "new") == layout(
        STORED / f"version_{model_file.VERSION}" / f"{name}.pasr"
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["nein", "ja\0"],
        [-1, 2**70],
        [False, True],
        [datetime.date(2020, 1, 1), datetime.date(2021, 5, 6)],
        [pd.Timestamp("2020-01-01", tz="UTC"), pd.Timestamp("2021-01-01", tz="UTC")],
        np.array(["2020-01-01", "2021-01-01"], dtype="M8[s]"),
        pd.cut([1, 9], [0, 2.5, 10]),
        [pd.Period("2020Q1"), pd.Period("2021Q3")],
        [datetime.time(9, 30), datetime.time(17)],
        pd.Series([datetime.timedelta(1), datetime.timedelta(2, 5)], dtype=object),
        [decimal.Decimal("0.1"), decimal.Decimal("0.2")],
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_labels_of_any_type_survive(tmp_path, paper, binary, labels):
    y = pd.Series(labels)[binary.astype(int)]
    model = PASRClassifier(ForestDesign(5), method="paper", **BUDGET).fit(paper.X, y)
    model.save(tmp_path / "model")
    loaded = gpu_pasr.load(tmp_path / "model")
    assert loaded.classes_.dtype == model.classes_.dtype
    assert list(map(repr, loaded.predict(paper.X))) == list(map(repr, model.predict(paper.X)))


@pytest.mark.slow
def test_a_file_holds_no_trees_and_no_paths(tmp_path):
    data = gpu_pasr.datasets.make_paper_data(5000, random_state=0)
    options = BUDGET | {"checkpoint": tmp_path / "progress", "keep_forests": True}
    model = PASRRegressor(**options).fit(data.X, data.draw_continuous(random_state=0))
    model.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 3e6  # the deployed trees alone take 38 MB
    loaded = gpu_pasr.load(tmp_path / "model")
    assert loaded.checkpoint is None
    assert_array_equal(loaded.predict(data.X_query), model.predict(data.X_query))


def test_foreign_estimators_are_refused_before_anything_is_written(tmp_path, paper, continuous):
    fitted = BaggingRegressor(LinearRegression(), 5, random_state=0).fit(paper.X, continuous)
    for options in (
        {"forest": fitted, "prefit": True},
        {"forest": make_pipeline(StandardScaler(), RandomForestRegressor(5))},
        {"forest": ForestDesign(5), "mean_model": LinearRegression()},
    ):
        model = PASRRegressor(**options, **BUDGET).fit(paper.X, continuous)
        with pytest.raises(TypeError, match=r"joblib\.dump"):
            model.save(tmp_path / "model")
    with pytest.raises(NotFittedError):
        PASRRegressor().save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole, path = SAMPLE.read_bytes(), tmp_path / "model"
    expected = answers(gpu_pasr.load(SAMPLE))
    rng = np.random.default_rng(0)
    for size in (0, 3, *rng.integers(len(whole), size=10), len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            gpu_pasr.load(path)
    n_refused = 0
    for place in rng.integers(len(whole), size=80):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = gpu_pasr.load(path)
        except ValueError:
            n_refused += 1
        else:
            assert_frame_equal(answers(loaded), expected, check_exact=True)
    assert n_refused > 40


def rewritten(path, edit, members=None):
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(path, "w") as target:
        contents = {name: source.read(name) for name in source.namelist()} | (members or {})
        document = json.loads(contents["contents.json"])
        edit(document)
        for name, content in (contents | {"contents.json": json.dumps(document)}).items():
            target.writestr(name, content)
    return path


def test_a_newer_file_is_refused_and_an_older_one_is_migrated(tmp_path, monkeypatch):
    newer = rewritten(tmp_path / "model", lambda document: document.update(version=3))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        gpu_pasr.load(newer)

    def migrate(objects, arrays):
        objects[-1]["fields"]["learned"]["dict"].append(["migrated_", True])

    monkeypatch.setitem(model_file.MIGRATIONS, 1, migrate)
    assert gpu_pasr.load(SAMPLE).migrated_


def test_only_registered_classes_and_plain_arrays_are_built(tmp_path):
    def name_another_class(document):
        document["objects"][0]["class"] = "collections.Counter"

    with pytest.raises(ValueError, match="damaged"):
        gpu_pasr.load(rewritten(tmp_path / "model", name_another_class))
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(ValueError, match="allow_pickle"):
        gpu_pasr.load(rewritten(tmp_path / "model", len, {"arrays/0.npy": pickled.getvalue()}))
    (tmp_path / "model").write_bytes(pickle.dumps({}))
    with pytest.raises(ValueError, match="not a gpu_pasr model"):
        gpu_pasr.load(tmp_path / "model")
