"""The columns that are not features: the target, and the events, treatments and groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import CATEGORY, ColumnCoding, quoted_list
from gpu_pasr.cli.reading.cells import CellReader, level_key, warn_if_alike
from gpu_pasr.cli.reading.spellings import matches
from gpu_pasr.cli.reading.table import TEXT, Table, as_text

REGRESSION, CLASSIFICATION = "regression", "classification"
MANY_ROWS = 20
_FEW_VALUES = 10
_YES_OR_NO = dict.fromkeys(("1", "true", "yes"), 1.0) | dict.fromkeys(("0", "false", "no"), 0.0)
_MEANINGS = {"event": "the event", "treatment": "the treated"}


def complete_rows(table: Table, values: pd.Series) -> pd.Series:
    """Return a named column without its missing cells, and say how many there were."""
    if values.isna().all():
        raise ValueError(f"{table.source}: column {values.name!r} has no values.")
    if values.isna().any():
        warn(
            f"{table.source}: {values.isna().sum():,} of {len(values):,} rows have no "
            f"{values.name!r} and were left out (the first: {table.place(values.isna().idxmax())})."
        )
    return values.dropna()


def read_target(
    reader: CellReader, position: int, task: str | None, declared: bool
) -> tuple[pd.Series, str, str]:
    """Return the outcomes that are not missing, the task, and the reason for it."""
    table, name = reader.table, reader.table.label(position)
    y = reader.words(position, missing=()) if declared else reader.infer(position)
    if y.dtype == object and pd.api.types.infer_dtype(y) == "decimal":
        y = y.astype(float)
    y = complete_rows(table, y.rename(name))
    is_numeric = y.dtype.kind == "f"
    if not is_numeric and pd.api.types.infer_dtype(y) not in ("categorical", "boolean"):
        raise ValueError(f"{table.source}: the target {name!r} must hold numbers or class labels.")
    is_asked, reason = (
        declared or task is not None,
        "set by --task" if task in (REGRESSION, CLASSIFICATION) else "as asked",
    )
    if task is None:
        task, reason = _infer_task(y, is_numeric)
    if task == CLASSIFICATION:
        labels = _as_labels(y, reader.words(position, missing=()).loc[y.index])
        _check_class_count(table, labels, is_asked)
        return labels, task, reason
    if y.dtype == "category":
        raise ValueError(
            f"{table.place(y.index[0])}: the target {name!r} has the label {y.iloc[0]!r}, but "
            f"the task, {task}, needs numbers. Write a yes or no as 1 or 0."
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
    warn_if_alike(labels.unique(), str(y.name))
    return labels


def _check_class_count(table: Table, labels: pd.Series, is_asked: bool) -> None:
    if labels.nunique() <= max(_FEW_VALUES, len(labels) / 2):
        return
    finding = (
        f"{table.source}: the target {labels.name!r} has {labels.nunique():,} classes in "
        f"{len(labels):,} rows, such as {labels.tolist()[0]!r}, which is too many to learn. If it "
        "is a quantity, write it as plain numbers; otherwise merge the rare classes"
    )
    if not is_asked:
        raise ValueError(f"{finding}, or pass --task classification to fit them as they are.")
    warn(f"{finding}.")


def read_role(reader: CellReader, role: str, given: str, must_occur: bool = True) -> pd.Series:
    """Read labels for "group", and zeros and ones for "event" or "treatment".

    `given` is a column's name, or NAME=VALUE where that value stands for one.
    """
    table = reader.table
    name, chosen = table.split_choice(given)
    [position] = table.require([name], f"--{role}")
    name = table.label(position)
    cells = reader.words(position).map(as_text, na_action="ignore").astype(object).rename(name)
    if role not in _MEANINGS:
        return cells
    keys = cells.map(lambda cell: level_key(cell).casefold(), na_action="ignore")
    found = sorted(cells.dropna().unique())
    if chosen is not None:
        is_chosen = keys == level_key(chosen).casefold()
        if must_occur and not is_chosen.any():
            raise ValueError(
                f"{table.source}: column {name!r} has no {chosen!r} (--{role}). Its values are "
                f"{quoted_list(found)}."
            )
        if keys.nunique() > 2:
            warn(f"Column {name!r} has {quoted_list(found)}. All but {chosen!r} were taken as 0.")
        return is_chosen.astype(float).where(keys.notna())
    flags = keys.map(_YES_OR_NO).astype(float)
    if (strays := keys.notna() & flags.isna()).any():
        raise ValueError(
            f"{table.source}: column {name!r} has {quoted_list(found)}, and not 1 and 0 or yes and "
            f"no. Name the value that stands for {_MEANINGS[role]}, as in --{role} "
            f"{name + '=' + cells[strays].iloc[0]!r}."
        )
    return flags


def read_observed(reader: CellReader, classes: Sequence[Any] | None) -> pd.Series:
    """Return a query's target, as numbers or as the model's `classes`, with its gaps."""
    table, roles = reader.table, reader.conventions.training.roles
    [position] = table.require([roles["target"]], "the target")
    if classes is None:
        y = reader.convert(position, ColumnCoding()).astype(float)
    else:
        class_of = {as_text(label): label for label in classes}
        written = reader.convert(position, ColumnCoding(CATEGORY, tuple(class_of))).astype(object)
        written = written.map(as_text, na_action="ignore")
        y = written.map(class_of).astype(object)
        if (is_new := written.notna() & y.isna()).any():
            raise ValueError(
                f"{table.describe(position, is_new)}, which is none of the model's classes "
                f"({quoted_list(class_of)}). Correct it, or leave the cell empty."
            )
    return y.rename(table.label(position))
