"""The commands that use a model."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import gpu_pasr
from gpu_pasr._inference.evaluation.evaluate import LEVELS
from gpu_pasr.cli.held_out import compare_with_outcomes
from gpu_pasr.cli.reading.outcomes import complete_rows, read_observed, read_role
from gpu_pasr.cli.reading.table import Table
from gpu_pasr.cli.report import Report
from gpu_pasr.cli.work import Work, as_arguments
from gpu_pasr.cli.writing import check_table_format


def run_fit(args: Namespace) -> None:
    """Fit a model to the training table and save it."""
    if args.save == "-":
        raise ValueError("A model cannot go to standard output. Give --save a file name.")
    work = Work(args, args.save)
    with work.running() as model:
        model.file_dialect_ = dataclasses.asdict(work.dialect)
    model.save(args.save)
    work.say(f"Saved {args.save} in {work.seconds}. It holds the training data.")


def run_predict(args: Namespace) -> None:
    """Write predictions with intervals for the query table."""
    work = Work(args)
    report = Report(work.model, args.columns, args.level, args.interval)
    query = work.read_query()
    check_table_format(work.output or "", len(query.X))
    with work.running(report.needs_floor):
        fields = report.compute(query.X)
    table = _with_ids(report.tabulate(fields), query.ids)
    work.write(table, *report.summarise(fields), *compare_with_outcomes(report, fields, query))


def _with_ids(results: pd.DataFrame, ids: pd.DataFrame) -> pd.DataFrame:
    for position, name in enumerate(ids):
        free_name = name
        while free_name in results:
            free_name = f"query_{free_name}"
        results.insert(position, free_name, ids[name].array)
    return results


def run_evaluate(args: Namespace) -> None:
    """Print how the intervals fare on the query's outcomes, or out of bag."""
    if args.report is not None and Path(args.report).suffix.lower() not in (".html", ".htm"):
        raise ValueError("--report writes a web page, so end it in .html. --output writes a table.")
    work = Work(args, args.report)
    rows = {} if args.query is None else _held_out_rows(work)
    is_regression = isinstance(work.model, gpu_pasr.PASRRegressor)
    with work.running(not is_regression or work.model.method == "paper") as model:
        levels = [*(level for level in LEVELS if level < args.level), args.level]
        evaluation = model.evaluate(**rows, confidence_level=levels)
    print(evaluation, file=sys.stderr if args.output == "-" else sys.stdout)
    if args.report is not None:
        evaluation.to_html(args.report)
        work.say(f"Wrote {args.report}.")
    if args.output is not None:
        work.write(evaluation.to_frame())


def _held_out_rows(work: Work) -> dict[str, Any]:
    """The arguments of `evaluate`, from the query's rows that have all of them."""
    roles = work.dialect.roles
    needed = {"survival": ["event"], "effect": ["treatment"]}.get(work.model._target, [])
    if absent := [role for role in ("target", *needed) if role not in roles]:
        raise ValueError(
            f"{work.args.model} does not record the names of the outcome's columns. Name them with "
            f"{' and '.join(f'--{role} COL' for role in absent)}."
        )
    query = work.read_query()
    columns = {"y": read_observed(query.reader, work.classes)}
    for role in (*needed, *({"group"} & roles.keys())):
        columns[role] = read_role(query.reader, role, roles[role], must_occur=False)
    rows = query.X.index
    for column in columns.values():
        rows = complete_rows(query.reader.table, column.loc[rows]).index
    columns = {name: column.loc[rows].infer_objects() for name, column in columns.items()}
    return {"X": query.X.loc[rows], "y": columns["y"], **as_arguments(columns)}


def run_effect(args: Namespace) -> None:
    """Write the average effect of a feature, or of a causal model's treatment."""
    work = Work(args)
    is_causal = isinstance(work.model, gpu_pasr.PASRCausal)
    if is_causal and (args.feature is not None or args.scale != "difference"):
        raise ValueError(
            "With a treatment, the effect is the treatment's, as a difference. Leave out --feature "
            "and --scale, or give the treatment's column to --feature instead."
        )
    if not is_causal:
        _require_means(work, "effect")
        if args.feature is None:
            raise ValueError("Name the column whose effect you want, with --feature COL.")
    feature, by = (_feature(work, name) for name in (args.feature, args.by))
    with work.running(uses_floor=False) as model:
        if is_causal:
            effect = model.average_effect(by=by, confidence_level=args.level)
        else:
            effect = model.effect(feature, by=by, scale=args.scale, confidence_level=args.level)
    summary = [repr(effect).splitlines()[0]]
    table = effect.to_frame().reset_index()
    if effect.levels is not None:
        table.insert(table.columns.get_loc("level") + 1, "reference", effect.reference)
    if len(getattr(model, "classes_", ())) == 2:
        summary.append(f"The effect is on the probability of {model.classes_.tolist()[1]!r}.")
    if effect.heterogeneity_p_value is not None:
        table["heterogeneity_p_value"] = effect.heterogeneity_p_value
    work.write(table, *summary)


def run_importance(args: Namespace) -> None:
    """Write the loss that each feature saves, the largest first."""
    work = Work(args)
    _require_means(work, "importance")
    names = work.encoder.feature_names or ()
    features = {
        given: [_feature(work, name) for name in ([given] if given in names else given.split(","))]
        for given in args.feature
    }
    with work.running(uses_floor=False) as model:
        importance = model.importance(features or None, args.level)
    table = importance.to_frame().sort_values("estimate", ascending=False, kind="stable")
    work.write(table.reset_index(), repr(importance).splitlines()[0])


def _require_means(work: Work, command: str) -> None:
    if not hasattr(work.model, command):
        raise ValueError(
            f"{command} is for regression and classification, and not for a "
            f"{type(work.model).__name__}."
        )


def _feature(work: Work, name: str | None) -> str | int | None:
    """Match a name as a file's are matched. A model without names has column_1 and so on."""
    if name is None:
        return None
    names = work.encoder.feature_names
    features = Table("The model", list(names or [""] * work.encoder.n_features), [])
    [position] = features.require([name], "it must be a feature")
    return names[position] if names else position
