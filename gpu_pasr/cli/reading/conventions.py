"""What a cell's spelling leaves open: the decimal mark, the order of a date, and the unit."""

from collections.abc import Callable, Iterable
from functools import cached_property

import pandas as pd

from gpu_pasr._core.warnings import warn
from gpu_pasr.cli.reading.spellings import (
    is_currency,
    matches,
    parse_dates,
    parse_numbers,
    units_of,
)
from gpu_pasr.cli.reading.table import Dialect, ReadOptions, Table, name_key

Parser = Callable[[pd.Series, str], pd.Series]
# Only columns with such a cell can show a convention, which spares reading the others.
_MARKED, _IN_EITHER_ORDER = "[.,]", r"\b\d\d?[/-]\d\d?[/-]\d"


class Conventions:
    """Settles each from the options, then the column, then the file, then the training file.

    Only the columns at `used` can show how another is to be read, since an identifier such as 1.10
    or 24-01-05 only looks like a number or a date.
    """

    def __init__(
        self, table: Table, options: ReadOptions, used: Iterable[int], training: Dialect
    ) -> None:
        self.table = table
        self.options = options
        self.used = list(used)
        self.training = training
        self._units: dict[str, str] = {}
        self._has_dates = False

    @property
    def dialect(self) -> Dialect:
        """How the columns typed so far were read."""
        return Dialect(
            self.table.delimiter,
            self.options.decimal or self._file_decimal,
            self.options.date_order or (self._file_date_order if self._has_dates else None),
            self.options.date_order or self.training.dotted_order,
            self.options.missing,
            self._units,
        )

    def decimal(self, position: int, text: pd.Series) -> str:
        """The decimal mark of a column of numbers: "point" or "comma"."""
        if position in self.table.with_fractions:
            return "point"
        if self.options.decimal:
            return self.options.decimal
        if matches(text.dropna(), r"-?\d+(\.(\d\d?|\d{4,}))?").all():  # most columns, and quickly
            return "point"
        chosen, differs = _compare_readings(text, parse_numbers, "point", "comma")
        if chosen or not differs.any():
            return chosen or "point"
        if self._file_decimal:
            return self._file_decimal
        if self._as_in_training(position, differs, self.training.decimal):
            return str(self.training.decimal)
        has_comma = text.str.contains(",", regex=False, na=False)
        if not has_comma.any() and not self._may_have_decimal_commas:
            return "point"
        if self.table.delimiter == ",":
            warn(
                f"{self.table.describe(position, has_comma)}, whose comma was taken to group "
                "thousands. Pass --decimal comma if it marks decimals."
            )
            return "point"
        raise ValueError(
            f"{self.table.describe(position, differs)}, whose mark may stand for decimals or "
            "thousands. Name the decimal mark with --decimal point or --decimal comma."
        )

    def date_orders(self, position: int, text: pd.Series) -> tuple[str, str]:
        """The orders of a column's dates, for those like 01/02/2024 and like 01.02.2024."""
        self._has_dates = True
        if given := self.options.date_order:
            return given, given
        order, differs = _compare_readings(text, parse_dates, "dmy", "mdy")
        if order is None and differs.any():
            order, trained = self._file_date_order, self.training.date_order
            if order is None and not self._as_in_training(position, differs, trained):
                raise ValueError(
                    f"{self.table.describe(position, differs)}, which may have the day or the "
                    "month first. Pass --date-order dmy or --date-order mdy."
                )
            order = order or trained
        return order or "dmy", self.training.dotted_order

    def check_units(self, position: int, text: pd.Series, remedy: str) -> None:
        """Hold a column's numbers, other than zeros, to one unit, and a query to training's.

        10% is 0.1 and 10k is not 10, so only a currency may be left off some cells.
        """
        units = units_of(text).dropna()
        if any(map(is_currency, units.unique())):
            units = units[units != ""]
        if units.empty:
            return
        key = name_key(self.table.label(position))
        unit = self._units[key] = "%" if (units == "%").any() else units.value_counts().index[0]
        if (strays := units != unit).any():
            others = {"": "plain numbers", "%": "percentages"}.get(unit, f"amounts in {unit}")
            raise ValueError(
                f"{self.table.describe(position, strays)}, among {others}. Use one "
                f"{'currency' if is_currency(unit) else 'unit'} in every cell, or none"
                + (f", or pass {remedy} if the column holds categories." if remedy else ".")
            )
        # Of a query for a model fitted in Python, plain numbers are expected.
        trained = self.training.units.get(key, unit if remedy or unit == "%" else "")
        if trained == unit or (not (trained and unit) and is_currency(trained + unit)):
            return
        cell = f"{self.table.describe(position, units == unit)}, but in training it had"
        if "%" in (trained, unit):
            warn(f"{cell} {'no ' * (unit == '%')}% signs. Check the scale: 10% is read as 0.1.")
        elif not unit:
            warn(f"{cell} amounts in {trained}. Check that the unit is the same.")
        else:
            had = f"amounts in {trained}" if trained else "plain numbers"
            raise ValueError(f"{cell} {had}. Write the query's cells as they were in training.")

    def _as_in_training(self, position: int, where: pd.Series, convention: str | None) -> bool:
        """Whether the training file's `convention` settles a query's ambiguous cells."""
        is_alike = self.table.delimiter == self.training.delimiter or len(self.table.columns) == 1
        if is_alike and convention not in (None, "point"):
            option = "--decimal" if convention == "comma" else "--date-order"
            warn(
                f"{self.table.describe(position, where)}, which was read as in training ({option} "
                f"{convention})."
            )
        return is_alike and convention is not None

    @cached_property
    def _file_decimal(self) -> str | None:
        return self._convention(self.used, parse_numbers, _MARKED, "point", "comma")

    @cached_property
    def _file_date_order(self) -> str | None:
        return self._convention(self.used, parse_dates, _IN_EITHER_ORDER, "dmy", "mdy")

    @cached_property
    def _may_have_decimal_commas(self) -> bool:
        if self.table.delimiter in (",", ";"):
            return self.table.delimiter == ";"
        every = range(len(self.table.columns))
        shown = self._convention(every, parse_numbers, _MARKED, "point", "comma")
        return "comma" in (shown, self.training.decimal)

    def _convention(
        self, positions: Iterable[int], parse: Parser, telling: str, *conventions: str
    ) -> str | None:
        """Return the convention that the unambiguous columns at `positions` agree on, if any."""
        shown = set()
        for position in filter(self.table.is_text, set(positions) - {*self.table.with_fractions}):
            if not self.table.columns[position].str.contains(telling).any():
                continue
            text = self.table.measurements(position, self.options.missing)
            text = text.dropna().drop_duplicates().head(1000)
            fitting = [name for name in conventions if parse(text, name).count() == len(text)]
            if len(fitting) == 1:
                shown.update(fitting)
        return shown.pop() if len(shown) == 1 else None


def _compare_readings(
    text: pd.Series, parse: Parser, first: str, second: str
) -> tuple[str | None, pd.Series]:
    """Return the convention that reads more cells, if one does, and where the two disagree."""
    one, other = parse(text, first), parse(text, second)
    differs = (one != other).fillna(False).astype(bool) & one.notna() & other.notna()
    if one.count() == other.count():
        return None, differs
    return (first if one.count() > other.count() else second), differs
