"""The `fit` and `predict` commands."""

import dataclasses
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from sklearn.base import is_classifier

import gpu_pasr
from gpu_pasr._core.files import check_writable
from gpu_pasr._tables.columns import NUMBER, quoted_list
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.reading.frames import CLASSIFICATION, Training, read_query, read_training
from gpu_pasr.cli.reading.table import Dialect, ReadOptions
from gpu_pasr.cli.report import Report
from gpu_pasr.cli.writing import check_table_format, refuse_overwrite, write_table


def run_fit(args: Namespace) -> None:
    """Fit a model to the training table and save it."""
    started = time.monotonic()
    if args.backend == "sklearn":
        raise ValueError(
            "scikit-learn's forests cannot be saved safely. Use --backend native, which grows the "
            "same kind of tree, or run predict on the training table."
        )
    if args.save == "-":
        raise ValueError("A model cannot go to standard output. Give --save a file name.")
    _check_paths(args.save, args.checkpoint, [args.train])
    training, _ = _read_training(args)
    with _run_options(args) as options:
        model = _new_model(args, training).set_params(**options).fit(training.X, training.y)
    _describe_model(args, model)
    model.file_dialect_ = dataclasses.asdict(training.dialect)
    # Whoever loads the model has their own cluster, checkpoint and cores.
    defaults = type(model)().get_params()
    model.set_params(**{name: defaults[name] for name in options}).save(args.save)
    _say(
        args,
        f"Saved {args.save} in {time.monotonic() - started:.1f} s. It holds the training data.",
    )


def run_predict(args: Namespace) -> None:
    """Write predictions with intervals for the query table."""
    model: Any
    started = time.monotonic()
    output = None if args.output == "-" else args.output
    if output is not None:
        check_table_format(output)
    _check_paths(output, args.checkpoint, [args.train, args.model, args.query])
    reading = _read_options(args)
    if args.model is None:
        training, encoder = _read_training(args)
        model, dialect = _new_model(args, training), training.dialect
        # That was the training file's. The query's header is found by the names now known.
        reading = dataclasses.replace(reading, header_line=None)
    else:
        training, model = None, gpu_pasr.load(args.model)
        encoder, dialect = model._encoder, Dialect(**getattr(model, "file_dialect_", {}))
        if not isinstance(model, gpu_pasr.PASRRegressor | gpu_pasr.PASRClassifier):
            raise ValueError(
                f"{args.model} holds a {type(model).__name__}, but the command line runs only "
                "regressors and classifiers. Open it in Python with gpu_pasr.load."
            )
    if is_classifier(model) and args.interval:
        raise ValueError("--interval is for regression; classes get intervals for probabilities.")
    X, ids = read_query(args.query, encoder, reading, args.id, dialect)
    encoder.transform(X)  # a fault in the query should show before a long fit, not after it

    report = Report(model, args.columns, args.level, args.interval)
    if training is not None and not report.needs_floor:
        # The smallest budget. Nothing that was asked for depends on it.
        model.set_params(floor="replicates", n_replicates=2, trees_per_forest=1)
    with _run_options(args) as options:
        model.set_params(**options)
        if training is not None:
            model.fit(training.X, training.y)
        _describe_model(args, model, report.needs_floor)
        results, summary = report.compute(X)
    write_table(_with_ids(results, ids), output)
    _say(
        args,
        *summary,
        f"Wrote {len(X):,} rows to {output or 'standard output'} "
        f"in {time.monotonic() - started:.1f} s.",
    )


def _check_paths(result: str | None, checkpoint: str | None, inputs: list[str | None]) -> None:
    if result is not None:
        refuse_overwrite(result, [*inputs, checkpoint])
        check_writable(result)
    if checkpoint is not None:
        refuse_overwrite(checkpoint, inputs)


def _read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{f.name: getattr(args, f.name) for f in dataclasses.fields(ReadOptions)})


def _read_training(args: Namespace) -> tuple[Training, TableEncoder]:
    training = read_training(
        args.train,
        args.target,
        _read_options(args),
        task=args.task,
        ids=args.id,
        drop=args.drop,
        categorical=args.categorical,
    )
    X, y = training.X, training.y
    encoder = TableEncoder.fit(X)
    kinds = pd.Series([column.kind for column in encoder.columns], index=X.columns)
    features = [
        f"{len(names)} {kind}" + ("" if kind == NUMBER else f" ({quoted_list(names)})")
        for kind, names in kinds.groupby(kinds).groups.items()
    ]
    _say(
        args,
        f"Task: {training.task} of {y.name!r} ({training.reason})",
        f"Training: {len(X):,} rows, {X.isna().to_numpy().sum():,} missing cells; "
        f"features: {', '.join(features)}",
    )
    return training, encoder


def _new_model(args: Namespace, training: Training) -> Any:
    given = {
        "method": args.method,
        "n_replicates": args.replicates,
        "backend": args.backend,
        "floor": args.floor,
    }
    is_classes = training.task == CLASSIFICATION
    return (gpu_pasr.PASRClassifier if is_classes else gpu_pasr.PASRRegressor)(
        gpu_pasr.ForestDesign(n_estimators=args.trees) if args.trees else None,
        # A fixed default, so that the same command repeats its answer and resumes its checkpoint.
        random_state=args.seed or 0,
        **{name: value for name, value in given.items() if value is not None},
    )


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


def _describe_model(args: Namespace, model: Any, uses_floor: bool = True) -> None:
    if is_classifier(model):
        _say(args, f"Classes: {quoted_list(model.classes_.tolist())}")
    floor = "a learned floor"
    if model.floor_ == "replicates":
        floor = (
            f"{model.n_replicates_} replicates, "
            f"{model.trees_per_forest_} trees in each replicate forest"
        )
    _say(
        args,
        f"Backend: {model.backend_} ({model.backend_reason_})",
        f"Method: {model.method}" + f", {floor} ({model.floor_reason_})" * uses_floor,
    )


def _with_ids(results: pd.DataFrame, ids: pd.DataFrame) -> pd.DataFrame:
    for position, name in enumerate(ids):
        free_name = name
        while free_name in results:
            free_name = f"query_{free_name}"
        results.insert(position, free_name, ids[name].array)
    return results


def _say(args: Namespace, *lines: str) -> None:
    if not args.quiet:
        print(*lines, sep="\n", file=sys.stderr)
