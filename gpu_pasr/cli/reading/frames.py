"""From a file to the frames that the estimators take."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.reading.cells import CellReader, warn_if_alike
from gpu_pasr.cli.reading.conventions import Conventions
from gpu_pasr.cli.reading.formats import read_table
from gpu_pasr.cli.reading.margins import without_totals
from gpu_pasr.cli.reading.outcomes import MANY_ROWS, complete_rows, read_role, read_target
from gpu_pasr.cli.reading.table import Dialect, ReadOptions, Table

# What pandas and readr call a column that had no name: nearly always an index that they wrote.
_NO_NAME = re.compile(r"|Unnamed: ?\d+(\.\d+)*|\.\.\.\d+", re.IGNORECASE)


@dataclass(frozen=True)
class TrainingTable:
    """The rows that have a target, and the task with the reason for it.

    `extras` has a column for each role, such as "event" or "group".
    """

    X: pd.DataFrame
    y: pd.Series
    extras: Mapping[str, pd.Series]
    task: str
    reason: str
    dialect: Dialect


def read_training(
    path: str,
    target: str,
    options: ReadOptions,
    *,
    task: str | None = None,
    roles: Mapping[str, str] | None = None,
    ids: Sequence[str] = (),
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
) -> TrainingTable:
    """Every column is a feature except the target, `roles`, `ids` and `drop`."""
    table, roles = read_table(path, [target], options), roles or {}
    [target_position] = table.require([target], "--target")
    declared = table.require(categorical, "--categorical")
    id_positions = [j for j in map(table.find, ids) if j is not None]
    for name in ids:
        if table.find(name) is None:
            warn(f"{table.source} has no column {name!r} (--id), so none was left out for it.")
    table = without_totals(table, id_positions, is_query=False)
    taken = {target_position: "target"}
    for role, given in roles.items():
        [position] = table.require([table.split_choice(given)[0]], f"--{role}")
        if (other := taken.setdefault(position, role)) != role:
            raise ValueError(f"--{other} and --{role} name one column. Each needs its own.")
    left_out = {*taken, *id_positions, *table.require(drop, "--drop")}

    used = {*range(len(table.names))} - left_out - {*declared} | {target_position}
    reader = CellReader(Conventions(table, options, used, Dialect()))
    extras = {role: read_role(reader, role, given) for role, given in roles.items()}
    y, task, reason = read_target(reader, target_position, task, target_position in declared)
    for values in extras.values():
        y = y.loc[complete_rows(table, values.loc[y.index]).index]
    features = {}
    for position, name in enumerate(table.names):
        if position in left_out:
            continue
        if _NO_NAME.fullmatch(name) and not (name and position in declared):
            if reader.words(position).notna().any():
                but = f" but {name!r}" * bool(name)
                warn(f"{table.source}: column {position + 1} has no name{but} and was left out.")
            continue
        table.find(name)  # refuses a repeated name
        if position in declared:
            features[name] = reader.words(position, missing=())
        else:
            features[name] = _check_categories(reader.infer(position), name)
    if not features:
        raise ValueError(f"{table.source} has no column to predict {target!r} from.")
    X = pd.DataFrame(features).loc[y.index]
    # An empty column teaches nothing, and would refuse any words that the query has in it.
    if empty := [name for name in X if X[name].isna().all()]:
        if len(empty) == X.shape[1]:
            raise ValueError(f"{table.source} has no values to predict {target!r} from.")
        warn(f"{table.source}: columns with no values were left out: {quoted_list(empty)}.")
    dialect = replace(reader.conventions.dialect, roles={"target": target, **roles})
    extras = {role: values.loc[y.index].infer_objects() for role, values in extras.items()}
    return TrainingTable(X.drop(columns=empty), y, extras, task, reason, dialect)


def _check_categories(values: pd.Series, name: str) -> pd.Series:
    if values.dtype == "category":
        if len(values) >= MANY_ROWS and values.nunique() > 0.9 * len(values):
            warn(
                f"Column {name!r} was read as categories, and differs in nearly every row, as in "
                f"{values.dropna().iloc[0]!r}. If it is an identifier, pass --id {name!r}; if it "
                "holds numbers or dates, write them plainly."
            )
        warn_if_alike(values.cat.categories, name)
    return values


@dataclass(frozen=True)
class Query:
    """The features, typed as in training, and the `ids` columns as written."""

    X: pd.DataFrame
    ids: pd.DataFrame
    #: For the outcomes, which a query may hold too.
    reader: CellReader


def read_query(
    path: str,
    encoder: TableEncoder,
    options: ReadOptions,
    ids: Sequence[str] = (),
    training: Dialect | None = None,
) -> Query:
    """Read the rows to predict. `training` settles what their file leaves open."""
    names, training = encoder.feature_names, training or Dialect()
    options = replace(options, missing=[*training.missing, *options.missing])
    table = read_table(path, [*(names or ()), *ids], options)
    id_positions = table.require(ids, "--id")
    roles = (table.find(table.split_choice(given)[0]) for given in training.roles.values())
    positions = _locate_features(table, encoder, chain(id_positions, roles))
    codings = dict(zip(positions, encoder.columns, strict=True))
    # A word in a column that the model ignores, or one of its categories, names an observation.
    naming = [
        j
        for j, cells in enumerate(table.columns)
        if j not in codings or j in id_positions or str(cells.iloc[-1]) in codings[j].levels
    ]
    table = without_totals(table, naming, is_query=True)
    used = (j for j, coding in codings.items() if not coding.levels)
    reader = CellReader(Conventions(table, options, used, training))
    columns = map(reader.convert, positions, encoder.columns)
    X = pd.DataFrame(dict(zip(names or range(len(positions)), columns, strict=True)))
    written = {table.label(j): table.columns[j] for j in id_positions}
    return Query(X, pd.DataFrame(written, index=X.index), reader)


def _locate_features(
    table: Table, encoder: TableEncoder, others: Iterable[int | None]
) -> list[int]:
    if (names := encoder.feature_names) is None:
        positions = sorted(
            {j for j, name in enumerate(table.names) if name} - {j for j in others if j is not None}
        )
        if len(positions) != encoder.n_features:
            raise ValueError(
                f"The model was fitted without column names, so it needs exactly its "
                f"{encoder.n_features} columns in order, but {table.source} has {len(positions)}."
            )
        return positions
    positions = table.require(names, "the model needs it")
    if len(set(positions)) < len(positions):
        shared = [name for name, j in zip(names, positions, strict=True) if positions.count(j) > 1]
        raise ValueError(f"{table.source} has one column for all of {quoted_list(shared)}.")
    return positions
