"""The options of the command, and the checks that need no data."""

import argparse
import io
import re
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NoReturn

# A saved model has these settled already.
_TRAINING_ONLY = (
    "target", "task", "drop", "categorical", "trees", "replicates", "method", "floor", "backend",
    "seed",
)  # fmt: skip
_COLUMNS = (
    "prediction", "lower", "upper", "standard_error", "covariance_floor", "floor_standard_error",
    "monte_carlo_variance", "noise_variance", "bias",
)  # fmt: skip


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
    fit, predict, doctor = (
        commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        for name, purpose in (
            ("fit", "fit a model to a table and save it"),
            ("predict", "write predictions with intervals, from a table or a saved model"),
            ("doctor", "check which backends work on this machine"),
        )
    )
    train_help = "training table: CSV, TSV or Parquet, or - for standard input"
    fit.add_argument("train", metavar="TRAIN", help=train_help)
    fit.add_argument("--save", required=True, metavar="MODEL", help="model file to write")
    predict.add_argument("train", metavar="TRAIN", nargs="?", help=train_help)
    _add_prediction_options(predict)
    for command in (fit, predict):
        _add_column_options(command)
        _add_model_options(command)
        _add_run_options(command)
        _add_file_options(command)
    for command in (fit, predict, doctor):
        command.add_argument("--traceback", action="store_true", help="show where an error arose")

    args = parser.parse_args(argv)
    if args.command != "doctor" and (problem := _find_conflict(args)):
        commands.choices[args.command].error(problem)
    return args


def _find_conflict(args: argparse.Namespace) -> str | None:
    if getattr(args, "model", None) is not None:
        if args.train is not None:
            return "give either a training table or --model, not both"
        for name in _TRAINING_ONLY:
            if getattr(args, name) not in (None, []):
                return f"--{name} was settled when the model was fitted; leave it out with --model"
    elif args.train is None:
        return "give a training table with --target, or a saved model with --model"
    elif args.target is None:
        return "--target is required: name the column to predict"
    elif args.train == "-" == getattr(args, "query", None):
        return "only one table can come from standard input"
    return None


def _add_prediction_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("prediction").add_argument
    add("--query", required=True, metavar="FILE", help="table of the rows to predict")
    add("--model", help="model saved by fit, in place of TRAIN")
    add("--output", metavar="FILE", help=".csv, .tsv or .parquet (default: CSV on standard output)")
    add("--level", type=_level, default=0.95, help="confidence level (default: 0.95)")
    add(
        "--interval",
        choices=("outcome", "mean"),
        help="regression: bound a new outcome (default) or the conditional mean",
    )
    add(
        "--columns",
        type=_columns,
        metavar="NAMES",
        help="compute only these, such as prediction,lower,upper (default: all)",
    )


def _add_column_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--target", metavar="COL", help="column to predict")
    add("--task", choices=("regression", "classification"), help="default: from the target")
    for option, purpose in (
        ("--id", "not a feature, but copied from the query to the output"),
        ("--drop", "not a feature"),
        ("--categorical", "holds categories, whatever its cells look like"),
    ):
        add(option, action="append", default=[], metavar="COL", help=f"{purpose}; repeatable")


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--trees", type=_at_least(1), metavar="N", help="trees in the forest (default: 500)")
    add("--replicates", type=_at_least(2), metavar="N", help="synthetic replicates (default: auto)")
    add("--method", choices=("calibrated", "paper"), help="default: calibrated")
    add(
        "--floor",
        choices=("auto", "learned", "replicates"),
        help="model the floor once, or measure it for each row (default: auto)",
    )
    backends = "auto", "native", "cuda", "sklearn", "xgboost", "cuml"
    add("--backend", choices=backends, help="default: auto")
    add("--seed", type=_at_least(0), metavar="N", help="random seed (default: 0)")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--jobs", type=_jobs, default=-1, metavar="N", help="threads (default: -1, every core)")
    add("--memory-limit", type=_size, default="auto", metavar="SIZE", help="such as 500MB or 4GiB")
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
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8, cp1251 or gbk")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, or tab")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add("--header-line", type=_at_least(1), metavar="N", help="line that holds the column names")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further spelling of a missing cell; repeatable",
    )


def _at_least(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"needs a whole number from {minimum}, not {text!r}")
        return int(text)

    return convert


def _columns(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if unknown := [name for name in names if name not in _COLUMNS]:
        raise argparse.ArgumentTypeError(
            f"has no {unknown[0]!r}; choose from {', '.join(_COLUMNS)}"
        )
    return names


def _jobs(text: str) -> int:
    if not re.fullmatch(r"-?[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"needs a count, or -1 for every core, not {text!r}")
    return int(text)


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d+", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a fraction, such as 0.95 for 95%, not {text!r}")
    return float(text)


def _size(text: str) -> int | str:
    if text == "auto":
        return text
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt])(i?)b?", text.lower())
    if size is None or float(size[1]) == 0:
        raise argparse.ArgumentTypeError(f"needs a size such as 500MB or 4GiB, not {text!r}")
    return int(float(size[1]) * (1024 if size[3] else 1000) ** " kmgt".index(size[2]))


def _encoding(text: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a known text encoding") from None
    return text


def _delimiter(text: str) -> str:
    delimiter = "\t" if text in ("tab", r"\t") else text
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"needs one character or the word tab, not {text!r}")
    return delimiter
