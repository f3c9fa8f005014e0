"""Rows that are not observations: one of units under the header, and one of totals at the end."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr._tables.columns import quoted_list
from gpu_pasr.cli.reading.spellings import looks_like_date, parse_either_numbers, parse_numbers
from gpu_pasr.cli.reading.table import MISSING_VALUE, Table

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_AVERAGE = re.compile(r"(average|avg|mean|mittelwert)\W*", re.IGNORECASE)
_ROUNDING = 1e-3
_SAMPLE_ROWS = 50


def without_units(table: Table, missing: Sequence[str]) -> Table:
    """Drop the first row if it has no number or date, and has words where others have numbers."""
    top = _rows(table, slice(1 + _SAMPLE_ROWS))
    cells = pd.concat(top.columns, ignore_index=True)
    if _is_amount(cells[:: len(top.columns[0])]).any():
        return table
    is_filled = ~(cells.str.lower().isin(MISSING_VALUE) | cells.isin(missing))
    filled, amounts = (
        flags.to_numpy(bool).reshape(len(top.columns), -1)
        for flags in (is_filled, _is_amount(cells))
    )
    over_amounts = filled[:, 0] & (2 * amounts.sum(axis=1) > filled[:, 1:].sum(axis=1))
    # One word among numbers, in a row that has other text, is only a stray cell.
    if over_amounts.sum() < min(2, max(filled[:, 0].sum(), 1)):
        return table
    units = quoted_list(top.columns[j].iloc[0] for j in np.flatnonzero(over_amounts))
    warn(f"{table.place(table.columns[0].index[0])} looks like units ({units}) and was skipped.")
    return _rows(table, slice(1, None))


def _is_amount(cells: pd.Series) -> pd.Series:
    return parse_either_numbers(cells).notna() | looks_like_date(cells)


def _rows(table: Table, rows: slice) -> Table:
    return dataclasses.replace(table, columns=[column.iloc[rows] for column in table.columns])


def without_totals(table: Table, ids: Collection[int], is_query: bool) -> Table:
    """Drop the last row if its label or its numbers say that it sums up the others.

    Total can be a name. So a query's row stays if it has a word in one of the columns at `ids`,
    and a label alone drops neither a query's row nor a complete one that has it as its id.
    """
    if not all(map(table.is_text, range(len(table.names)))):
        return table
    last = pd.concat(_rows(table, slice(-1, None)).columns, ignore_index=True)
    words = {
        position: cell
        for position, cell in last[~_is_amount(last)].items()
        if re.search(r"[^\W\d]{2}", cell) and cell.lower() not in MISSING_VALUE
    }
    if len(table.columns[0]) < 3 or len(words) > 1:
        return table
    label, trusts_label = "", not is_query
    for position, label in words.items():
        if (is_query and position in ids) or (table.columns[position] == label).sum() > 1:
            return table
        trusts_label &= position not in ids or (last == "").any()
    are_means = bool(_AVERAGE.fullmatch(label))
    if not (trusts_label and _TOTAL.fullmatch(label)) and not any(
        _sums_up(table.columns, decimal, are_means) for decimal in ("point", "comma")
    ):
        return table
    warn(f"{table.place(table.columns[0].index[-1])} is a row of totals and was skipped.")
    return _rows(table, slice(-1))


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
