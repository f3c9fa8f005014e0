"""From a file to the frames that the estimators take."""

import gzip
import sys
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.reading.cells import CellReader
from gpu_pasr.cli.reading.conventions import Conventions
from gpu_pasr.cli.reading.decoding import decode
from gpu_pasr.cli.reading.delimited import split_table
from gpu_pasr.cli.reading.spellings import matches
from gpu_pasr.cli.reading.table import TEXT, Dialect, ReadOptions, Table, name_key
from gpu_pasr.cli.reading.totals import without_totals

REGRESSION, CLASSIFICATION = "regression", "classification"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FEW_VALUES = 10
_MANY_ROWS = 20


@dataclass(frozen=True)
class Training:
    """The rows that have a target, and the task with the reason for it."""

    X: pd.DataFrame
    y: pd.Series
    task: str
    reason: str
    dialect: Dialect


def read_table(
    path: str, expected: Sequence[str], options: ReadOptions, categories: Collection[str] = ()
) -> Table:
    """Read a file, or standard input for "-", telling its format by its content."""
    source = "standard input" if path == "-" else path
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{source} is a damaged gzip file: {error}.") from None
    if data.startswith(_WORKBOOK_MARKS):
        raise ValueError(f"{source} is a workbook or an archive. Give a CSV, TSV or Parquet file.")
    if data.startswith(b"PAR1") and b"\0" in data:  # a CSV may begin with a column named PAR1
        return _read_parquet(data, source)
    table = split_table(decode(data, source, options.encoding), source, expected, options)
    return without_totals(table, categories)


def _read_parquet(data: bytes, source: str) -> Table:
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} is a damaged or incomplete Parquet file: {error}") from None
    if table.num_rows == 0:
        raise ValueError(f"{source} has no rows of data.")
    index = pd.RangeIndex(1, table.num_rows + 1)
    columns = [column.to_pandas(types_mapper=_exact_dtype).set_axis(index) for column in table]
    names = [
        "" if name.startswith("__index_level_") else name.strip() for name in table.column_names
    ]
    return Table(source, names, columns)


def _exact_dtype(arrow_type: pa.DataType) -> pd.api.extensions.ExtensionDtype | None:
    if arrow_type in (pa.string(), pa.large_string()):
        return TEXT
    # As floats, which a missing cell would make of them, long identifiers lose digits.
    return pd.ArrowDtype(arrow_type) if pa.types.is_integer(arrow_type) else None


def read_training(
    path: str,
    target: str,
    options: ReadOptions,
    *,
    task: str | None = None,
    ids: Sequence[str] = (),
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
) -> Training:
    """Read a training table. Every column is a feature except the target, `ids` and `drop`."""
    table = read_table(path, [target], options)
    [target_position] = table.require([target], "--target")
    declared = table.require(categorical, "--categorical")
    left_out = {target_position, *table.require(drop, "--drop")}
    for name in ids:
        if (position := table.find(name)) is None:
            warn(f"{table.source} has no column {name!r} (--id), so none was left out for it.")
        else:
            left_out.add(position)

    used = {*range(len(table.names))} - left_out - {*declared} | {target_position}
    reader = CellReader(Conventions(table, options, used, Dialect()))
    y, task, reason = _read_target(reader, target_position, task, target_position in declared)
    features = {}
    for position, name in enumerate(table.names):
        if position in left_out:
            continue
        if not name:
            if reader.words(position).notna().any():
                warn(f"{table.source}: column {position + 1} has no name and was left out.")
            continue
        table.find(name)  # refuses a repeated name
        if position in declared:
            features[name] = reader.words(position, missing=())
        else:
            features[name] = reader.infer(position)
            _warn_if_identifier(features[name], name)
            if features[name].dtype == "category":
                _warn_if_alike(features[name].cat.categories, name)
    if not features:
        raise ValueError(f"{table.source} has no column to predict {target!r} from.")
    X = pd.DataFrame(features).loc[y.index]
    # An empty column teaches nothing, and would refuse any words that the query has in it.
    if empty := [name for name in X if X[name].isna().all()]:
        if len(empty) == X.shape[1]:
            raise ValueError(f"{table.source} has no values to predict {target!r} from.")
        warn(f"{table.source}: columns with no values were left out: {quoted_list(empty)}.")
    return Training(X.drop(columns=empty), y, task, reason, reader.conventions.dialect)


def _warn_if_identifier(values: pd.Series, name: str) -> None:
    if values.dtype == "category" and values.nunique() == len(values) >= _MANY_ROWS:
        warn(f"Column {name!r} differs in every row. If it is an identifier, pass --id {name!r}.")


def _warn_if_alike(values: Iterable[object], name: str) -> None:
    spellings = pd.Series([str(value) for value in values], dtype=object)
    keys = spellings.map(lambda spelling: name_key(spelling).rstrip("."))
    if len(alike := spellings[keys.duplicated(keep=False)]):
        warn(
            f"Column {name!r} has values that differ only in case or form, and they were kept "
            f"apart: {quoted_list(alike)}. Spell them alike if they mean the same."
        )


def _read_target(
    reader: CellReader, position: int, task: str | None, declared: bool
) -> tuple[pd.Series, str, str]:
    table, name = reader.table, reader.table.label(position)
    if declared:
        y = reader.words(position, missing=())
    else:
        y = reader.infer(position)
        if y.dtype == object and pd.api.types.infer_dtype(y) == "decimal":
            y = y.astype(float)
    if y.isna().all():
        raise ValueError(f"{table.source}: the target {name!r} has no values.")
    if y.isna().any():
        warn(
            f"{table.source}: {y.isna().sum():,} of {len(y):,} rows have no {name!r} and were left "
            f"out (the first: {table.place(y.isna().idxmax())})."
        )
    y = y.dropna().rename(name)
    is_numeric = y.dtype.kind == "f"
    if not is_numeric and pd.api.types.infer_dtype(y) not in ("categorical", "boolean"):
        raise ValueError(f"{table.source}: the target {name!r} must hold numbers or class labels.")
    reason = "set by --task"
    if task is None:
        task, reason = _infer_task(y, is_numeric)
    if task == CLASSIFICATION:
        return _as_labels(y, reader.words(position, missing=()).loc[y.index]), task, reason
    if y.dtype == "category":
        raise ValueError(
            f"{table.place(y.index[0])}: the target {name!r} has the label {y.iloc[0]!r}, but "
            "--task regression needs numbers."
        )
    return y.astype(float), task, reason


def _infer_task(y: pd.Series, is_numeric: bool) -> tuple[str, str]:
    if not is_numeric:
        return CLASSIFICATION, "it holds labels"
    n_values = y.nunique()
    if n_values == 2:
        return CLASSIFICATION, "it has two values; --task regression overrides"
    if n_values <= _FEW_VALUES and (y % 1 == 0).all():
        return REGRESSION, f"it holds numbers, but only {n_values}; --task classification overrides"
    return REGRESSION, "it holds numbers"


def _as_labels(y: pd.Series, written: pd.Series) -> pd.Series:
    """Return class labels as the file spells them, one spelling for each value of `y`."""
    if pd.api.types.infer_dtype(written.cat.categories) == "boolean":  # typed by Parquet
        return y.astype(bool)
    text = written.astype(str).astype(TEXT)
    if y.dtype.kind == "f" and matches(text, r"-?(0|[1-9]\d{0,14})([.,]0)?").all():
        return y.astype(np.int64)  # so that 2 sorts before 10
    labels = text.groupby(y, observed=True).transform("first").astype(object).rename(y.name)
    _warn_if_alike(labels.unique(), str(y.name))
    return labels


def read_query(
    path: str,
    encoder: TableEncoder,
    options: ReadOptions,
    ids: Sequence[str] = (),
    training: Dialect | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the query's features, typed as in training, and its `ids` columns as written."""
    names = encoder.feature_names
    categories = {level for column in encoder.columns for level in column.levels}
    table = read_table(path, [*(names or ()), *ids], options, categories)
    id_positions = table.require(ids, "--id")
    if names is not None:
        positions = table.require(names, "the model needs it")
        if len(set(positions)) < len(positions):
            shared = [
                name for name, j in zip(names, positions, strict=True) if positions.count(j) > 1
            ]
            raise ValueError(f"{table.source} has one column for all of {quoted_list(shared)}.")
    else:
        positions = [j for j, name in enumerate(table.names) if name and j not in id_positions]
        if len(positions) != encoder.n_features:
            raise ValueError(
                f"The model was fitted without column names, so it needs exactly its "
                f"{encoder.n_features} columns in order, but {table.source} has {len(positions)}."
            )
    used = (j for j, column in zip(positions, encoder.columns, strict=True) if not column.levels)
    reader = CellReader(Conventions(table, options, used, training or Dialect()))
    columns = map(reader.convert, positions, encoder.columns)
    X = pd.DataFrame(dict(zip(names or range(len(positions)), columns, strict=True)))
    return X, pd.DataFrame({table.label(j): table.columns[j] for j in id_positions}, index=X.index)
