"""The command from end to end."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr.cli import main
from tests.promises.models import make

SMALL = ["--trees", "30", "--replicates", "40"]
FIT = ["train.csv", "--target", "price", "--id", "id", "--drop", "grade", *SMALL]


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"{row:04}" for row in range(80)],
            "size": rng.normal(1500, 300, 80).round(2),
            "town": rng.choice(["Köln", "Århus", "Lyon"], 80),
        }
    )
    frame["price"] = (
        2 * frame["size"] + 400 * (frame.town == "Lyon") + rng.normal(0, 99, 80)
    ).round(1)
    frame["grade"] = np.where(frame.price > 3100, "=high", "low")
    frame.to_csv("train.csv", index=False)
    frame[["town", "size", "id"]].head(6).to_csv("query.csv", index=False)
    return frame


@pytest.fixture
def run(capfd):
    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


def read(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def test_the_command_gives_the_python_answer_and_says_what_it_did(train, run):
    status, out, err = run("predict", *FIT, "--query", "query.csv", "--seed", "3", "--level", "0.9")
    assert status == 0
    features = train[["size", "town"]]
    model = PASRRegressor(ForestDesign(30), n_replicates=40, random_state=3).fit(
        features, train.price
    )
    expected = model.predict_uncertainty(features[:6], 0.9).to_frame()
    assert list(read(out)) == ["id", *expected]
    assert list(read(out).id) == list(train.id[:6])
    assert_allclose(read(out)[list(expected)], expected)
    for fact in ("Task: regression", "80 rows", "Backend: native", "90% for a new outcome"):
        assert fact in err


def test_fit_then_predict_equals_one_step_in_every_output_format(train, run):
    expected = read(run("predict", *FIT, "--query", "query.csv")[1])
    assert run("fit", *FIT, "--save", "model.pasr")[:2] == (0, "")
    readers = {
        "out.csv": lambda name: pd.read_csv(name, dtype={"id": str}),
        "out.tsv": lambda name: pd.read_csv(name, sep="\t", dtype={"id": str}),
        "out.parquet": pd.read_parquet,
    }
    for name, reader in readers.items():
        command = ["--model", "model.pasr", "--query", "query.csv", "--id", "id", "--output", name]
        assert run("predict", *command, "--quiet")[:2] == (0, "")
        pd.testing.assert_frame_equal(reader(name), expected, check_dtype=False)


def test_a_spreadsheets_export_gives_the_same_answer(train, run):
    expected = run("predict", *FIT, "--query", "query.csv")[1]
    text = train.rename(columns=lambda name: f" {name.upper()} ").to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    with open("train.csv", "w", encoding="utf-16", newline="") as file:
        file.write(f"House prices;;;;\r\n;;;;\r\n{text};;;;\r\n0099;1000;Lyon;n/a;low\r\n")
    status, out, err = run("predict", *FIT, "--query", "query.csv")
    assert (status, out) == (0, expected)
    assert "1 of 81 rows have no 'PRICE'" in err


def test_classes_are_inferred_and_cannot_become_formulas(train, run):
    command = ["train.csv", "--target", "grade", "--drop", "price", "--drop", "id", *SMALL]
    status, out, err = run("predict", *command, "--query", "train.csv")
    assert status == 0
    assert "Task: classification" in err
    table = read(out)
    assert list(table.predicted_class) == list(
        np.where(table["prediction_=high"] >= 0.5, "'=high", "low")
    )
    assert set(table.predicted_class) == {"'=high", "low"}
    assert_allclose(table["lower_=high"], 1 - table["upper_low"], atol=1e-12)


def test_the_task_can_be_overridden(train, run):
    train.assign(price=train.price > 3100).astype({"price": int}).to_csv("train.csv", index=False)
    assert "predicted_class" in run("predict", *FIT, "--query", "query.csv")[1]
    out = run(
        "predict", *FIT, "--query", "query.csv", "--task", "regression", "--interval", "mean"
    )[1]
    assert "noise_variance" in out


def test_a_checkpoint_is_kept_and_guards_its_job(train, run):
    command = ["predict", *FIT, "--query", "query.csv", "--checkpoint", "progress", "--progress"]
    status, out, err = run(*command)
    assert status == 0
    assert "Replicates: 100%" in err
    assert run(*command)[:2] == (0, out)
    status, _, err = run(*command, "--seed", "1")
    assert status == 1
    assert "left as it is" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv", "--target", "price"], "absent.csv: No such file"),
        (["train.csv", "--target", "cost"], "no column 'cost'"),
        (["train.csv", "--target", "price"], "no column 'grade'"),
        (["train.csv"], "--target is required"),
        ([*FIT, "--level", "95"], "such as 0.95"),
        ([*FIT, "--output", "train.csv"], "would overwrite"),
        ([*FIT, "--output", "absent/out.csv"], "folder does not exist"),
        ([*FIT, "--output", "absent/"], "This is a folder"),
        ([*FIT, "--memory-limit", "1MB"], "needs about"),
        (["--model", "train.csv"], "not a gpu_pasr model"),
        (["--model", "survival.pasr"], "gpu_pasr.load"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
def test_a_users_error_is_one_line(train, run, arguments, cause):
    if "survival.pasr" in arguments:
        make("survival").save("survival.pasr")
    status, out, err = run("predict", *arguments, "--query", "query.csv", "--quiet")
    assert status in (1, 2)
    assert out == ""
    (line,) = err.splitlines()
    assert line.startswith("gpu-pasr: error: ")
    assert cause in line


def test_a_model_that_could_not_be_saved_is_refused_before_the_fit(train, run):
    status, _, err = run("fit", *FIT, "--save", "model.pasr", "--backend", "sklearn")
    assert (status, len(err.splitlines())) == (1, 1)


@pytest.mark.slow
def test_as_a_process_with_a_pipe_for_the_query(train, run):
    expected = run("predict", *FIT, "--query", "query.csv")[1]
    with open("query.csv") as query:
        command = [sys.executable, "-m", "gpu_pasr", "predict", *FIT, "--query", "-"]
        done = subprocess.run(command, stdin=query, capture_output=True, text=True, check=True)
    assert done.stdout == expected


@pytest.mark.parametrize(
    ("target", "columns", "expected"),
    [
        ("price", "upper,prediction,lower", ["upper", "prediction", "lower"]),
        ("grade", "prediction", ["predicted_class", "prediction_=high", "prediction_low"]),
    ],
)
def test_only_the_columns_asked_for_are_computed(train, target, columns, expected, monkeypatch):
    other = "grade" if target == "price" else "price"
    job = ["predict", "train.csv", "--target", target, "--drop", other, "--drop", "id"]
    job += ["--query", "query.csv", "--trees", "30", "--quiet"]
    assert main([*job, "--output", "all.parquet", "--replicates", "40"]) == 0
    monkeypatch.delattr("gpu_pasr._inference.fitted.Call.floors")
    monkeypatch.delattr("gpu_pasr._inference.fitting.learn_floor")
    assert main([*job, "--output", "some.parquet", "--columns", columns, "--floor", "learned"]) == 0
    assert pd.read_parquet("some.parquet").equals(pd.read_parquet("all.parquet")[expected])


def test_a_column_that_the_model_lacks_is_refused(train, capsys):
    job = ["predict", *FIT, "--query", "query.csv", "--method", "paper"]
    assert main([*job, "--columns", "bias"]) == 1
    assert "no bias" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*job, "--columns", "lowr"])
    assert "choose from prediction" in capsys.readouterr().err
