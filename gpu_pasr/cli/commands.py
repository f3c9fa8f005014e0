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
