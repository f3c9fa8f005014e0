"""The command from end to end."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpu_pasr import (
    ForestDesign,
    PASRCausal,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRSurvival,
    cli,
    load,
)
from gpu_pasr.cli import main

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


@pytest.mark.filterwarnings("ignore:6 of 6 rows are training rows")
def test_the_command_gives_the_python_answer_and_says_what_it_did(train, run):
    status, out, err = run("predict", *FIT, "--query", "query.csv", "--seed", "3", "--level", "0.9")
    assert status == 0
    features = train[["size", "town"]]
    model = PASRRegressor(ForestDesign(30), n_replicates=40, random_state=3).fit(
        features, train.price
    )
    expected = model.predict_uncertainty(features[:6], 0.9).to_frame()
    assert list(read(out)) == ["id", *expected, "outside"]
    assert list(read(out).id) == list(train.id[:6])
    assert_allclose(read(out)[list(expected)], expected)
    for fact in ("Task: regression", "80 rows", "Backend: native", "90% for a new outcome"):
        assert fact in err


KINDS = {
    "quantile": (["--quantiles", "0.8,0.25"], PASRQuantileRegressor(quantiles=(0.25, 0.8))),
    "survival": (["--event", "flag=2", "--times", "2500,3000"], PASRSurvival(times=(2500, 3000))),
    "causal": (["--treatment", "flag=2"], PASRCausal()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_forests_give_their_python_answers(train, run, kind):
    options, model = KINDS[kind]
    flags = [np.arange(80) % 3 > 0] * (kind != "quantile")
    if flags:
        train.assign(flag=1 + flags[0]).to_csv("train.csv", index=False)
    assert run("fit", *FIT, *options, "--save", "model.pasr")[0] == 0
    status, out, _ = run("predict", "--model", "model.pasr", "--query", "query.csv")
    assert status == 0
    model.set_params(forest__n_estimators=30, n_replicates=40, random_state=0)
    features = train[["size", "town"]]
    expected = model.fit(features, train.price, *flags).predict_uncertainty(features[:6]).to_frame()
    assert list(read(out)) == [*(name.removesuffix(".0") for name in expected), "outside"]
    assert_allclose(read(out).drop(columns="outside"), expected)


def test_every_setting_of_the_design_reaches_the_model(train, run):
    options = (
        "--max-features 1.0 --min-samples-leaf 3 --min-samples-split 0.1 --max-depth 4 --honest "
        "--max-samples 60 --no-bootstrap --splitter random --rules ranger --honesty-fraction 0.6 "
        "--rtol 0.5 --trees-per-forest 7"
    )
    assert run("fit", *FIT, *options.split(), "--save", "model.pasr")[0] == 0
    model = load("model.pasr")
    design = ForestDesign(30, 1.0, False, 60, 0.1, 3, 4, "random", "ranger", True, 0.6)
    assert repr(model.forest.get_params()) == repr(design.get_params())
    assert (model.rtol, model.trees_per_forest_) == (0.5, 7)


def test_evaluate_gives_the_python_answer_from_a_table_or_a_model(train, run):
    train[:50].to_csv("train.csv", index=False)
    train[50:].assign(price=[None, *train.price[51:]]).to_csv("query.csv", index=False)
    assert run("fit", *FIT, "--save", "model.pasr")[0] == 0
    model, features = load("model.pasr"), train[["size", "town"]]
    expected = model.evaluate(features[51:], train.price[51:])
    status, out, err = run("evaluate", *FIT, "--query", "query.csv", "--report", "page.html")
    assert (status, out) == (0, f"{expected}\n")
    assert "1 of 30 rows have no 'price'" in err
    assert "29 rows" in Path("page.html").read_text()
    out = run("evaluate", "--model", "model.pasr", "--level", "0.8", "--output", "-")[1]
    expected = model.evaluate(confidence_level=[0.5, 0.8]).to_frame()
    assert_allclose(read(out)[["coverage", "width"]], expected[["coverage", "width"]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only 15 groups")
@pytest.mark.parametrize("kind", [*KINDS, "classes"])
def test_evaluate_finds_each_kinds_outcomes_in_the_query(train, run, kind):
    table = train.assign(flag=1 + (np.arange(80) % 3 > 0), site=np.arange(80) // 2)
    table[:50].to_csv("train.csv", index=False)
    table[50:].to_excel("query.xlsx", index=False)
    options = KINDS[kind][0] if kind in KINDS else ["--target", "flag"]
    assert run("fit", *FIT, *options, "--group", "site", "--save", "model.pasr")[0] == 0
    status, out, _ = run("evaluate", "--model", "model.pasr", "--query", "query.xlsx")
    model, new = load("model.pasr"), table[50:]
    outcome = {"quantile": [new.price], "classes": [new.flag]}.get(kind, [new.price, new.flag == 2])
    expected = model.evaluate(new[model.feature_names_in_], *outcome, groups=new.site)
    assert (status, out) == (0, f"{expected}\n")


def test_effect_and_importance_give_their_python_answers(train, run):
    assert run("fit", *FIT, "--save", "model.pasr")[0] == 0
    model = load("model.pasr")
    table = read(run("effect", *FIT, "--feature", "TOWN", "--level", "0.9")[1])
    expected = model.effect("town", confidence_level=0.9).to_frame()
    assert (list(table.level), set(table.reference)) == (["Lyon", "Århus"], {"Köln"})
    assert_allclose(table[list(expected)], expected)
    features = ["--feature", "town", "--feature", "size,town"]
    table = read(run("importance", "--model", "model.pasr", *features)[1])
    expected = model.importance({"town": ["town"], "both": ["size", "town"]}).to_frame()
    assert list(table.feature) == ["size,town", "town"]
    assert_allclose(table[list(expected)], expected[::-1])
    assert "no column 'price'" in run("effect", "--model", "model.pasr", "--feature", "price")[2]
    assert "with --feature" in run("effect", "--model", "model.pasr")[2]
    assert "is for regression" in run("importance", *FIT, "--quantiles", "0.5")[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
def test_effect_of_a_treatment_by_subgroup_and_as_a_ratio(train, run):
    train.assign(flag=np.arange(80) % 2, sex=np.arange(80) // 40).to_csv("train.csv", index=False)
    assert run("fit", *FIT, "--treatment", "flag", "--save", "model.pasr")[0] == 0
    table = read(run("effect", *FIT, "--treatment", "flag", "--by", "sex")[1])
    expected = load("model.pasr").average_effect(by="sex")
    assert list(table.subgroup) == [0, 1]
    assert_allclose(table.estimate, expected.estimate)
    assert_allclose(table.heterogeneity_p_value, expected.heterogeneity_p_value)
    assert run("fit", *FIT, "--target", "flag", "--save", "model.pasr")[0] == 0
    _, out, err = run(
        "effect", "--model", "model.pasr", "--feature", "sex", "--scale", "odds_ratio"
    )
    assert_allclose(read(out).upper, load("model.pasr").effect("sex", scale="odds_ratio").upper)
    assert "probability of 1" in err


def test_a_model_from_python_needs_its_targets_name(train, run):
    model = PASRRegressor(ForestDesign(30), n_replicates=2, random_state=0)
    model.fit(train[["size"]][:50], train.price[:50]).save("model.pasr")
    train[50:].to_json("query.json", orient="records")
    command = ["evaluate", "--model", "model.pasr", "--query", "query.json"]
    assert "Name them with --target COL" in run(*command)[2]
    assert "on 30 rows" in run(*command, "--target", "price")[1]


def test_a_query_with_outcomes_gets_its_coverage(train, run):
    new = train[:10].assign(size=train["size"][:10] + 0.5)
    new.assign(price=[None, 1e6, 0, *new.price[3:]]).to_csv("query.csv", index=False)
    assert run("fit", *FIT, "--save", "model.pasr")[0] == 0
    command = ["predict", "--model", "model.pasr", "--query", "query.csv", "--level", "0.98"]
    # Nine rows at 98% have two misses or more 1.3% of the time.
    assert "coverage: 77.8% (7 of 9 rows); chance alone gives 88.9% to 100.0%" in run(*command)[2]
    err = run(*command, "--query", "train.csv")[2]
    assert "Held-out" not in err
    assert "run gpu-pasr evaluate" in err
    new.assign(price="to come").to_csv("query.csv", index=False)
    status, _, err = run(*command)
    assert (status, "outcomes were not compared" in err) == (0, True)


def test_classes_and_quantiles_are_compared_with_a_querys_outcomes(train, run):
    train[:50].to_csv("train.csv", index=False)
    new = train[50:].reset_index()
    new.to_csv("query.csv", index=False)
    command = ["predict", *FIT, "--query", "query.csv", "--columns", "prediction"]
    _, out, err = run(*command, "--quantiles", "0.7")
    assert f"{np.mean(new.price <= read(out)['prediction_0.7']):.1%} for 0.7" in err
    _, out, err = run(*command, "--target", "town")
    assert f"accuracy: {np.mean(read(out).predicted_class == new.town):.1%} of 30 rows" in err


def test_fit_then_predict_equals_one_step_in_every_output_format(train, run):
    expected = read(run("predict", *FIT, "--query", "query.csv")[1])
    assert run("fit", *FIT, "--save", "model.pasr")[:2] == (0, "")
    readers = {
        "out.csv": lambda name: pd.read_csv(name, dtype={"id": str}),
        "out.tsv": lambda name: pd.read_csv(name, sep="\t", dtype={"id": str}),
        "out.xlsx": lambda name: pd.read_excel(name, dtype={"id": str}),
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
        (["--model", "train.csv", "--no-honest"], "--honest was settled"),
        ([*FIT, "--quantiles", "10,90"], "such as 0.95"),
        ([*FIT, "--quantiles", "0.5", "--event", "grade"], "different forests"),
        ([*FIT, "--quantiles", "0.5", "--interval", "mean"], "--interval is for regression"),
        ([*FIT, "--task", "survival"], "needs --event"),
        ([*FIT, "--times", "5"], "needs --event"),
        ([*FIT, "--treatment", "grade"], "as in --treatment 'grade="),
        ([*FIT, "--max-features", "9"], "from 1 to the 2 features"),
        ([*FIT, "--sheet", "data"], "not a workbook"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
def test_a_users_error_is_one_line(train, run, arguments, cause):
    status, out, err = run("predict", *arguments, "--query", "query.csv", "--quiet")
    assert status in (1, 2)
    assert out == ""
    (line,) = err.splitlines()
    assert line.startswith("gpu-pasr: error: ")
    assert cause in line


def test_a_row_number_and_a_far_row_are_pointed_out_in_the_commands_terms(train, run):
    train.assign(row=range(80)).to_csv("train.csv", index=False)
    train[:3].assign(row=40, size=[1500, 1e5, 1400]).to_csv("query.csv", index=False)
    _, out, err = run("predict", *FIT, "--query", "query.csv", "--columns", "upper,outside")
    assert list(read(out).outside) == [False, True, False]
    for words in ("'row' looks like a row number", "with --id", "The column outside marks"):
        assert words in err


def test_every_phrase_that_is_reworded_is_still_in_use():
    package = Path(cli.__file__).parent.parent
    source = "".join(path.read_text("utf-8") for path in package.glob("_*/**/*.py"))
    assert [phrase for phrase in cli._IN_COMMAND_TERMS if phrase not in source] == []


def test_groups_reach_the_model_and_are_no_feature(train, run):
    sites = [f"site {row // 2}" for row in range(80)]
    train.assign(site=sites).to_csv("train.csv", index=False)
    command = ["--query", "query.csv", "--group", "site", "--columns", "lower,upper"]
    _, out, err = run("predict", *FIT, *command)
    features = train[["size", "town"]]
    model = PASRRegressor(ForestDesign(30), n_replicates=2, random_state=0)
    expected = model.fit(features, train.price, groups=sites).predict_interval(features[:6])
    assert_allclose(read(out)[["lower", "upper"]], expected)
    assert "Groups: 40" in err


@pytest.mark.slow
def test_scikit_learns_forest_can_be_saved(train, run):
    fit = [*FIT, "--backend", "sklearn", "--replicates", "2", "--trees-per-forest", "2"]
    assert run("fit", *fit, "--save", "model.pasr")[0] == 0
    saved = run("predict", "--model", "model.pasr", "--query", "query.csv", "--id", "id")
    assert saved[:2] == (0, run("predict", *fit, "--query", "query.csv")[1])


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
