"""Finding the table among the rows of a text file or a sheet."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd
import pyarrow as pa

from gpu_pasr._core.warnings import warn
from gpu_pasr.cli.reading.table import TEXT, name_key

_SAMPLE_ROWS = 200
_BATCH_ROWS = 20_000

Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Header:
    """The row that holds the names, and how much what follows it looks like the table wanted."""

    line: int
    names: list[str]
    has_title: bool
    merit: tuple[int, bool, float]  # expected names found, several columns, share of even rows

    def check(self, source: str, unit: str) -> None:
        """Speak up about a header that the user did not point to. `unit` is "line" or "row"."""
        if not self.merit[0] and all(re.fullmatch(r"[-+.,\deE]*", name) for name in self.names):
            raise ValueError(
                f"{source}, {unit} {self.line} holds numbers, not column names. Add a header, "
                f"or pass --header-line {self.line} if these are the names."
            )
        if self.has_title:
            warn(f"{source}: the header is on {unit} {self.line}; the text above it was skipped.")


def n_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def find_header(rows: Iterable[Row], expected: Sequence[str], is_first: bool) -> Header | None:
    """The `expected` names show which row is the header, unless it `is_first`. None if empty."""
    sample = list(islice((row for row in rows if n_filled(row[1])), _SAMPLE_ROWS))
    if not sample:
        return None
    keys = set(map(name_key, expected))
    counts = [n_filled(cells) for _, cells in sample]
    usual = sorted(counts)[len(counts) // 2]
    found = [len(keys.intersection(map(name_key, cells))) for _, cells in sample]
    if not found[0] and found.count(max(found)) > 2:
        found = [0] * len(sample)  # the name given is really a cell's value
    # A title has few cells and none of the expected names. Ties go to the earliest line.
    candidates = range(1 if is_first else len(sample))
    best = max(candidates, key=lambda i: (found[i], 2 * counts[i] > usual))
    line, names = sample[best]
    regular = sum(len(cells) == len(names) for _, cells in sample[best:]) / len(sample[best:])
    merit = found[best], len(names) > 1, regular
    return Header(line, [name.strip() for name in names], best > 0, merit)


def to_columns(rows: Iterable[Row], source: str, unit: str) -> list[pd.Series]:
    """Turn rows of one length into columns of text, indexed by row, and skip the blank rows."""
    rows = iter(rows)
    lines: list[int] = []
    blank: list[int] = []
    batches = []
    # In batches, since Python strings take several times the memory of Arrow's.
    while batch := list(islice(rows, _BATCH_ROWS)):
        filled = {line: cells for line, cells in batch if "".join(cells).strip()}
        blank += [line for line, _ in batch if line not in filled]
        lines += filled
        if filled:
            by_column = zip(*filled.values(), strict=True)
            batches.append([pa.array(cells, pa.large_string()) for cells in by_column])
    if not lines:
        raise ValueError(f"{source} has a header but no rows of data.")
    # They shift the output against the query's rows.
    if between := [line for line in blank if line < lines[-1]]:
        warn(f"{source}: skipped {len(between)} blank row(s), the first on {unit} {between[0]}.")
    index = pd.Index(lines)
    return [
        pd.Series(pd.array(pa.chunked_array(parts), dtype=TEXT), index=index).str.strip()
        for parts in zip(*batches, strict=True)
    ]
