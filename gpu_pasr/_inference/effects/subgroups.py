"""The subgroups that `by` names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._inference.effects.study import Study
from gpu_pasr._tables.columns import CATEGORY, ColumnCoding
from gpu_pasr._tables.decoding import label_of

_MOST_VALUES, _MOST_SUBGROUPS = 10, 50


@dataclass(frozen=True, eq=False)
class Subgroups:
    """`members` maps each label to whether each row is in that subgroup."""

    name: str | int
    members: dict[Any, np.ndarray]


def read_subgroups(study: Study, by: Any, column: int) -> tuple[Study, Subgroups]:
    """The subgroups for the effect of `column`, and the study with them among its columns."""
    if np.ndim(by) == 0:
        feature = study.find(by, "by")
        if feature.columns == (column,) or not feature.is_own:
            raise ValueError(
                f"by must be a column of numbers or categories other than the feature; got {by!r}."
            )
        name, place = feature.name, feature.columns[0]
    else:
        given = getattr(by, "name", None)
        name, place = given if isinstance(given, str) and given else "subgroup", -1
        # An effect within subgroups must be adjusted for them.
        study = study.with_column(*_coded(by, len(study.X)))
    values = np.where(study.rows.weights > 0, study.X[:, place], np.nan)
    return study, Subgroups(name, _members(values, study.codings[place]))


def _coded(by: Any, n_rows: int) -> tuple[Floats, ColumnCoding]:
    if np.shape(by) != (n_rows,):
        raise ValueError(
            f"by must be one column's name or position, or a label for each of the {n_rows:,} "
            f"training rows; got shape {np.shape(by)}."
        )
    labels = pd.Series(
        by if isinstance(by, pd.Series | pd.Categorical | list) else from_any_library(by)
    )
    coding = ColumnCoding.fit(labels, "by")
    values = coding.encode(labels, "by")
    if np.isinf(values).any():
        raise ValueError("by contains infinity. Replace it with a number, or with NaN.")
    return values, coding


def _members(values: Floats, coding: ColumnCoding) -> dict[Any, np.ndarray]:
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    if coding.kind == CATEGORY and len(distinct) > _MOST_SUBGROUPS:
        raise ValueError(
            f"by has {len(distinct):,} categories, but at most {_MOST_SUBGROUPS} are supported. "
            "Merge them, and pass a label for each row."
        )
    if coding.kind == CATEGORY or len(distinct) <= _MOST_VALUES:
        return {label_of(value, coding): values == value for value in distinct}
    cuts = np.unique(np.quantile(known, [0.25, 0.5, 0.75], method="lower"))
    cuts = cuts[cuts < distinct[-1]] if cuts[0] < distinct[-1] else distinct[-2:-1]
    quarters = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    members = [quarters == quarter for quarter in range(len(cuts) + 1)]
    for digits in range(4, 18):
        labels = [_span(values[rows], coding, digits) for rows in members]
        if len(set(labels)) == len(labels):
            break
    return dict(zip(labels, members, strict=True))


def _span(values: Floats, coding: ColumnCoding, digits: int) -> str:
    ends = (label_of(value, coding) for value in np.unique([values.min(), values.max()]))
    return " to ".join(f"{end:.{digits}g}" if isinstance(end, float) else str(end) for end in ends)
