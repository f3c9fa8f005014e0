"""What the commands share: a model from a table or a file, its query, and the summary."""

import dataclasses
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
from sklearn.base import is_classifier

import gpu_pasr
from gpu_pasr._core.files import check_writable
from gpu_pasr._tables.columns import NUMBER, quoted_list
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.arguments import DESIGN, ESTIMATOR, ROLES
from gpu_pasr.cli.reading.frames import Query, TrainingTable, read_query, read_training
from gpu_pasr.cli.reading.table import Dialect, ReadOptions
from gpu_pasr.cli.writing import check_table_format, refuse_overwrite, write_table

_ESTIMATORS = {
    "regression": gpu_pasr.PASRRegressor,
    "classification": gpu_pasr.PASRClassifier,
    "quantile": gpu_pasr.PASRQuantileRegressor,
    "survival": gpu_pasr.PASRSurvival,
    "causal": gpu_pasr.PASRCausal,
}


class Work:
    """One command's model, which is unfitted until `running` if it comes from a table.

    `others` are files that the command will write, apart from its `--output`.
    """

    def __init__(self, args: Namespace, *others: str | None) -> None:
        self.args, self.started = args, time.monotonic()
        self.output = None if getattr(args, "output", "-") == "-" else args.output
        if self.output is not None:
            check_table_format(self.output)
        taken = [args.train, args.model, args.query]
        for path in filter(None, (args.checkpoint, self.output, *others)):
            refuse_overwrite(path, taken)
            check_writable(path)
            taken.append(path)
        fields = dataclasses.fields(ReadOptions)
        self.reading = ReadOptions(**{field.name: getattr(args, field.name) for field in fields})
        roles = _given(args, {role: role for role in ("target", *ROLES)})
        self.training: TrainingTable | None = None
        if args.model is None:
            self.training = read_training(
                args.train,
                roles.pop("target"),
                self.reading,
                task=args.task,
                roles=roles,
                ids=args.id,
                drop=args.drop,
                categorical=args.categorical,
            )
            self.model = _new_model(args, self.training.task)
            self.encoder, self.dialect = TableEncoder.fit(self.training.X), self.training.dialect
            self.say(*_describe_training(self.training, self.encoder))
        else:
            self.model = gpu_pasr.load(args.model)
            self.encoder, dialect = self.model._encoder, Dialect.of(self.model)
            self.dialect = dataclasses.replace(dialect, roles={**dialect.roles, **roles})

    def read_query(self) -> Query:
        """Call before `running`, so that a fault in the query shows before a long fit."""
        args = self.args
        # Beside a training file, --header-line is that file's. The query's is found by its names.
        line = args.header_line if self.training is None else None
        reading = dataclasses.replace(self.reading, header_line=line, sheet=args.query_sheet)
        query = read_query(args.query, self.encoder, reading, args.id, self.dialect)
        self.encoder.transform(query.X)
        return query

    @contextmanager
    def running(self, uses_floor: bool = True) -> Iterator[Any]:
        """Yield the fitted model, with the options for running it."""
        model, training = self.model, self.training
        if training is not None and not uses_floor:
            # The smallest budget. Nothing that was asked for depends on it.
            model.set_params(
                floor="replicates", n_replicates=2, trees_per_forest=self._fewest_trees
            )
        with _run_options(self.args) as options:
            model.set_params(**options)
            if training is not None:
                model.fit(training.X, training.y, **as_arguments(training.extras))
            self.say(*_describe_model(model, uses_floor))
            yield model
        # Whoever loads the model has their own cluster, checkpoint and cores.
        defaults = type(model)().get_params()
        model.set_params(**{name: defaults[name] for name in options})

    @property
    def _fewest_trees(self) -> int | str:
        return "auto" if isinstance(self.model, gpu_pasr.PASRQuantileRegressor) else 1

    @property
    def classes(self) -> Any:
        """None unless the model is a classifier. They are known before it is fitted."""
        if not is_classifier(self.model):
            return None
        return self.model.classes_ if self.training is None else self.training.y.unique()

    @property
    def seconds(self) -> str:
        return f"{time.monotonic() - self.started:.1f} s"

    def write(self, table: pd.DataFrame, *summary: str) -> None:
        write_table(table, self.output)
        rows = f"{len(table):,} row{'s' * (len(table) != 1)}"
        self.say(*summary, f"Wrote {rows} to {self.output or 'standard output'} in {self.seconds}.")

    def say(self, *lines: str) -> None:
        if not self.args.quiet:
            print(*lines, sep="\n", file=sys.stderr)


def as_arguments(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """From each role's column to the keywords of `fit` and `evaluate`."""
    return {role + "s" * (role == "group"): columns[role] for role in ROLES if role in columns}


def _given(args: Namespace, names: Mapping[str, str]) -> dict[str, Any]:
    found = {name: getattr(args, option) for option, name in names.items()}
    return {name: value for name, value in found.items() if value is not None}


def _new_model(args: Namespace, task: str) -> Any:
    # A fixed default, so that the same command repeats its answer and resumes its checkpoint.
    model = _ESTIMATORS[task](random_state=args.seed or 0, **_given(args, ESTIMATOR))
    # Each setting changes the estimator's own design, whose other settings stay.
    design = {f"forest__{name}": value for name, value in _given(args, DESIGN).items()}
    return model.set_params(**design)


def _describe_training(training: TrainingTable, encoder: TableEncoder) -> Iterator[str]:
    X = training.X
    kinds = pd.Series([column.kind for column in encoder.columns], index=X.columns)
    features = [
        f"{len(names)} {kind}" + ("" if kind == NUMBER else f" ({quoted_list(names)})")
        for kind, names in kinds.groupby(kinds).groups.items()
    ]
    yield f"Task: {training.task} of {training.y.name!r} ({training.reason})"
    yield (
        f"Training: {len(X):,} rows, {X.isna().to_numpy().sum():,} missing cells; "
        f"features: {', '.join(features)}"
    )
    if units := [f"{name!r} in {unit}" for name, unit in training.dialect.units.items() if unit]:
        yield f"Units: {', '.join(units)}"
    for role, column in training.extras.items():
        count = column.nunique() if role == "group" else int(column.sum())
        counted = {"group": "Groups", "event": "Events", "treatment": "Treated rows"}[role]
        yield f"{counted}: {count:,}, by {training.dialect.roles[role]!r}"


def _describe_model(model: Any, uses_floor: bool) -> Iterator[str]:
    if is_classifier(model):
        yield f"Classes: {quoted_list(model.classes_.tolist())}"
    floor = "a learned floor"
    if model.floor_ == "replicates":
        floor = (
            f"{model.n_replicates_} replicates, "
            f"{model.trees_per_forest_} trees in each replicate forest"
        )
    yield f"Backend: {model.backend_} ({model.backend_reason_})"
    method = getattr(model, "method", "calibrated")
    yield f"Method: {method}" + f", {floor} ({model.floor_reason_})" * uses_floor


@contextmanager
def _run_options(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yield the estimator's parameters that change how a job runs but not its answer."""
    unasked = False if args.quiet else "auto"
    options = {
        "n_jobs": args.jobs,
        "memory_limit": args.memory_limit,
        "progress": unasked if args.progress is None else args.progress,
        "checkpoint": args.checkpoint,
    }
    if args.dask_scheduler is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--dask-scheduler needs Dask: pip install 'dask[distributed]'") from None
    with Client(args.dask_scheduler, set_as_default=False) as client:
        yield options | {"client": client}
