"""The options of the command, and the checks that need no data."""

import argparse
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NoReturn

from gpu_pasr.cli import values

#: Options that are arguments of `ForestDesign`, and of the estimator, under these names.
DESIGN = {"trees": "n_estimators"} | {
    name: name
    for name in (
        "max_features", "min_samples_leaf", "min_samples_split", "max_depth", "max_samples",
        "bootstrap", "splitter", "rules", "honest", "honesty_fraction",
    )
}  # fmt: skip
ESTIMATOR = {"replicates": "n_replicates"} | {
    name: name
    for name in ("trees_per_forest", "rtol", "method", "floor", "backend", "quantiles", "times")
}
#: Options that name a column which is neither a feature nor the target.
ROLES = ("event", "treatment", "group")
_TASK_OF = {"quantiles": "quantile", "event": "survival", "treatment": "causal"}
# A saved model has these settled already.
_TRAINING_ONLY = ("task", "drop", "categorical", "seed", "sheet", *DESIGN, *ESTIMATOR)
_COMMANDS = {
    "fit": "fit a model to a table and save it",
    "predict": "write predictions with intervals, from a table or a saved model",
    "evaluate": "check the intervals against outcomes that the model has not seen",
    "effect": "estimate the average effect of a feature or a treatment",
    "importance": "test how much each feature adds to the others",
    "doctor": "check which backends work on this machine",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a similar option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpu-pasr: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        try:
            print(f"gpu-pasr {metadata.version('gpu-pasr')}")
        except metadata.PackageNotFoundError:
            print("gpu-pasr (run from a checkout that is not installed)")
        parser.exit()


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse `argv`, or exit with status 2 and one line that says what is wrong."""
    parser = _Parser(prog="gpu-pasr", description="Error bars for random forests.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        if name != "doctor":
            _add_own_options(command, name)
            _add_column_options(command)
            _add_task_options(command)
            _add_design_options(command)
            _add_method_options(command)
            _add_run_options(command)
            _add_file_options(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")

    args = parser.parse_args(argv)
    if args.command != "doctor" and (problem := _find_conflict(args) or _settle_task(args)):
        commands.choices[args.command].error(problem)
    return args


def _find_conflict(args: argparse.Namespace) -> str | None:
    if args.query_sheet is not None and args.query is None:
        return "--query-sheet needs --query, the workbook that holds it"
    if args.model is not None:
        if args.train is not None:
            return "give either a training table or --model, not both"
        # With a query, these may say which of its columns hold the outcomes.
        for name in (*_TRAINING_ONLY, *(() if args.query else ("target", *ROLES))):
            if getattr(args, name) not in (None, []):
                advice = "use --query-sheet" if name == "sheet" else "leave it out"
                option = name.replace("_", "-")
                return f"--{option} was settled when the model was fitted; {advice} with --model"
    elif args.train is None:
        return "give a training table with --target, or a saved model with --model"
    elif args.target is None:
        return "--target is required: name the column to predict"
    elif args.train == "-" == args.query:
        return "only one table can come from standard input"
    return None


def _settle_task(args: argparse.Namespace) -> str | None:
    """Set `task` from the option that implies it, or say what stands in the way."""
    given = [name for name in _TASK_OF if getattr(args, name) is not None]
    if len(given) > 1:
        return f"--{given[0]} and --{given[1]} ask for different forests; give one"
    for name, task in _TASK_OF.items():
        if name in given and args.task not in (None, task):
            return f"--{name} does not go with --task {args.task}"
        if name in given:
            args.task = task
        elif args.task == task and name in ROLES:
            return f"--task {task} needs --{name} COL"
    if args.times is not None and args.event is None:
        return "--times is for survival, which needs --event COL"
    if args.method is not None and args.task in _TASK_OF.values():
        return "--method is only for regression and classification"
    return None


def _add_own_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    parser.set_defaults(model=None, query=None, query_sheet=None)
    add(
        "train",
        metavar="TRAIN",
        nargs=None if command == "fit" else "?",
        help="training table: CSV, TSV, Excel, JSON or Parquet, or - for standard input",
    )
    if command == "fit":
        add("--save", required=True, metavar="MODEL", help="model file to write")
        return
    add("--model", help="model saved by fit, in place of TRAIN")
    if command == "predict":
        add("--query", required=True, metavar="FILE", help="table of the rows to predict")
        add(
            "--interval",
            choices=("outcome", "mean"),
            help="regression: bound a new outcome (default) or the conditional mean",
        )
        add(
            "--columns",
            type=values.columns,
            metavar="NAMES",
            help="compute only these, such as prediction,lower,upper (default: all)",
        )
    elif command == "evaluate":
        add("--query", metavar="FILE", help="new rows with their outcomes (default: out of bag)")
        add("--report", metavar="FILE", help="also write one .html page, with plots")
    elif command == "effect":
        add("--feature", metavar="COL", help="whose effect to estimate; not with --treatment")
        add("--by", metavar="COL", help="a feature whose subgroups each get their own effect")
        add(
            "--scale",
            choices=("difference", "risk_ratio", "odds_ratio"),
            default="difference",
            help="the ratios need two classes (default: difference)",
        )
    else:
        add(
            "--feature",
            action="append",
            default=[],
            metavar="COL",
            help="a feature, or several to test as one: a,b; repeatable (default: each alone)",
        )
    if command in ("predict", "evaluate"):
        add("--query-sheet", metavar="NAME", help="the workbook's sheet that holds the query")
    unasked = "none" if command == "evaluate" else "CSV on standard output"
    add("--output", metavar="FILE", help=f".csv, .tsv, .xlsx or .parquet (default: {unasked})")
    add("--level", type=values.fraction, default=0.95, help="confidence level (default: 0.95)")


def _add_column_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--target", metavar="COL", help="column to predict; for survival, the time")
    add("--group", metavar="COL", help="labels rows that belong together, such as a site's visits")
    for option, purpose in (
        ("--id", "not a feature, but copied from the query to the output"),
        ("--drop", "not a feature"),
        ("--categorical", "holds categories, whatever its cells look like"),
    ):
        add(option, action="append", default=[], metavar="COL", help=f"{purpose}; repeatable")


def _add_task_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to predict").add_argument
    add(
        "--task",
        choices=("regression", "classification", *_TASK_OF.values()),
        help="default: from the options below, or else from the target",
    )
    add("--quantiles", type=values.quantiles, metavar="LEVELS", help="such as 0.1,0.5,0.9")
    either = "1 or 0, yes or no; otherwise name the value, as in"
    add(
        "--event", metavar="COL", help=f"survival: whether the event was seen. {either} status=dead"
    )
    add("--times", type=values.times, help="survival: such as 30,90,365 (default: up to 20)")
    add("--treatment", metavar="COL", help=f"effects: who was treated. {either} arm=drug")


def _add_design_options(parser: argparse.ArgumentParser) -> None:
    title = "the forest (a SIZE is a count, or with a decimal point a share)"
    add, switch = parser.add_argument_group(title).add_argument, argparse.BooleanOptionalAction
    add("--trees", type=values.at_least(1), metavar="N", help="trees in the forest (default: 500)")
    add(
        "--max-features",
        type=values.number("auto", "sqrt", "sqrt+20", "log2"),
        metavar="SIZE",
        help="features tried at a split; or auto, sqrt, sqrt+20 or log2",
    )
    for option, purpose in (
        ("--min-samples-leaf", "fewest rows in a leaf (default: 1; survival 10; other tasks 5)"),
        ("--min-samples-split", "fewest rows that may be split (default: 2)"),
        ("--max-samples", "rows drawn for each tree (default: all; with --treatment, half)"),
    ):
        add(option, type=values.number(), metavar="SIZE", help=purpose)
    add("--max-depth", type=values.at_least(1), metavar="N", help="default: no limit")
    add("--bootstrap", action=switch, help="draw with replacement (default, but for --treatment)")
    add("--splitter", choices=("best", "random"), help="random grows extra trees")
    add("--rules", choices=("sklearn", "ranger"), help="whose way of counting a node's rows")
    add("--honest", action=switch, help="fill leaves with rows that did not choose the splits")
    add("--honesty-fraction", type=values.fraction, metavar="SHARE", help="that chooses the splits")


def _add_method_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the intervals").add_argument
    add("--method", choices=("calibrated", "paper"), help="default: calibrated")
    add(
        "--floor",
        choices=("auto", "learned", "replicates"),
        help="the floor is the variance that more trees cannot remove: model it once, or measure "
        "it for each row (default: auto)",
    )
    add("--rtol", type=values.number("auto"), help="the floor's relative error, such as 0.05")
    add(
        "--replicates",
        type=values.at_least(2),
        metavar="N",
        help="simulated data sets (default: auto)",
    )
    add("--trees-per-forest", type=values.at_least(1), metavar="N", help="for each (default: auto)")
    backends = "auto", "native", "cuda", "sklearn", "xgboost", "cuml"
    add("--backend", choices=backends, help="default: auto")
    add("--seed", type=values.at_least(0), metavar="N", help="random seed (default: 0)")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--jobs",
        type=values.jobs,
        default=-1,
        metavar="N",
        help="threads (default: -1, every core)",
    )
    add(
        "--memory-limit",
        type=values.size,
        default="auto",
        metavar="SIZE",
        help="such as 500MB or 4GiB",
    )
    add("--checkpoint", metavar="PATH", help="keep progress here; the same command resumes")
    add("--dask-scheduler", metavar="ADDRESS", help="grow trees on this Dask cluster")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="draw a bar with the time left (default: on a terminal)",
    )
    add("--quiet", action="store_true", help="no summary and no bar; warnings still show")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (each is detected unless given)").add_argument
    add("--encoding", type=values.encoding, metavar="NAME", help="such as utf-8, cp1251 or gbk")
    add("--delimiter", type=values.delimiter, metavar="CHAR", help="one character, or tab")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add(
        "--header-line",
        type=values.at_least(1),
        metavar="N",
        help="line that holds the column names",
    )
    add("--sheet", metavar="NAME", help="the workbook's sheet that holds the training table")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further spelling of a missing cell; repeatable",
    )
