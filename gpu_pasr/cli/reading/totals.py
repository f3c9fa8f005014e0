"""A spreadsheet's last row of totals, which is not an observation."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr.cli.reading.spellings import parse_numbers
from gpu_pasr.cli.reading.table import MISSING_VALUE, Table

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_AVERAGE = re.compile(r"(average|avg|mean|mittelwert)\W*", re.IGNORECASE)
_ROUNDING = 1e-3
_SAMPLE_ROWS = 50


def without_totals(table: Table, categories: Collection[str] = ()) -> Table:
    """Drop the last row if its label or its numbers say that it sums up the others.

    A row that has one of the model's `categories` is an observation, whatever it looks like.
    """
    last = [column.iloc[-1] for column in table.columns]
    words = {
        position: cell
        for position, cell in enumerate(last)
        if re.search(r"[^\W\d]{2}", cell) and cell.lower() not in MISSING_VALUE
    }
    if len(table.columns[0]) < 3 or len(words) > 1:
        return table
    label = ""
    for position, label in words.items():
        if label in categories or (table.columns[position] == label).sum() > 1:
            return table
    are_means = bool(_AVERAGE.fullmatch(label))
    if not _TOTAL.fullmatch(label) and not any(
        _sums_up(table.columns, decimal, are_means) for decimal in ("point", "comma")
    ):
        return table
    warn(f"{table.place(table.columns[0].index[-1])} is a row of totals and was skipped.")
    return dataclasses.replace(table, columns=[column.iloc[:-1] for column in table.columns])


def _sums_up(columns: list[pd.Series], decimal: str, are_means: bool) -> bool:
    """Whether most numbers in the last row are their columns' sums, beyond any coincidence."""

    def read(rows: slice) -> np.ndarray:
        cells = pd.concat([column.iloc[rows] for column in columns], ignore_index=True)
        numbers = parse_numbers(cells.mask(cells == ""), decimal).to_numpy()
        return np.where(np.isinf(numbers), np.nan, numbers).reshape(len(columns), -1)

    def stands_out(others: np.ndarray) -> np.ndarray:
        return are_means | (np.abs(last) / 3 > np.abs(np.nan_to_num(others)).max(axis=1))

    last = read(slice(-1, None))[:, 0]
    # The first rows clear nearly every file, without its being read twice.
    if not stands_out(read(slice(min(_SAMPLE_ROWS, len(columns[0]) - 1)))).any():
        return False
    others = read(slice(-1))
    counts = np.maximum(np.sum(~np.isnan(others), axis=1), 1) if are_means else 1
    agrees = np.isclose(last, np.nansum(others, axis=1) / counts, _ROUNDING, 0)
    return (agrees & stands_out(others)).any() and 2 * agrees.sum() > np.sum(~np.isnan(last))
