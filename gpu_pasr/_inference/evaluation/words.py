"""An evaluation in plain words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpu_pasr._inference.evaluation.slices import ALL_ROWS
from gpu_pasr._inference.evaluation.table import HIGH, LOW, OK

_FEWEST_TO_TELL = 50
_SUBJECTS = {
    "outcome": "new outcomes",
    "probability": "class probabilities",
    "quantile": "quantiles",
    "survival": "survival probabilities",
    "effect": "treatment effects",
}
_CHECKS = {
    "outcome": "{level} intervals",
    "probability": "class '{label}'",
    "quantile": "the {label:g} quantile",
    "survival": "survival to time {label:g}",
    "effect": "the treatment effect",
}
_COMPARISONS = {
    "outcome": "{check} held {observed} of the outcomes",
    "probability": "{check} was predicted for {expected} and seen in {observed}",
    "quantile": "{observed} of the outcomes lay below {check}",
    "survival": "{check} was predicted at {expected} and seen at {observed}",
    "effect": "{check} was predicted at {expected} and measured at {observed}",
}
_LIMITS = {
    "survival": "It assumes that censoring within a slice says nothing of survival.",
    "effect": "Like the model, it assumes that X holds every confounder.",
}


@dataclass(frozen=True, eq=False)
class Findings:
    """The table of checks for one `target`, read out."""

    target: str
    table: pd.DataFrame

    @property
    def subject(self) -> str:
        return _SUBJECTS[self.target]

    @property
    def whole(self) -> pd.DataFrame:
        return self.table[self.table["by"] == ALL_ROWS]

    @property
    def slices(self) -> pd.DataFrame:
        """Those that were tested, the worst first."""
        return self._worst_first(self.table[(self.table["by"] != ALL_ROWS)])

    def _worst_first(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table[table["finding"] != ""]
        keys = {"sound": ~self.is_fault(table), "ok": table["finding"] == OK}
        if self.target == "outcome":
            keys = {"sound": keys["sound"], "safe": table["observed"] >= table["expected"]}
        return table.loc[table.assign(**keys).sort_values([*keys, "p_value", "observed"]).index]

    def is_fault(self, table: pd.DataFrame) -> pd.Series:
        """Where the intervals themselves fail. Covering too often is no failure."""
        if self.target != "outcome":
            return table["refutes"]
        # By the luck of its training rows, a sound model is often a few points off at a low level.
        is_top = table["confidence_level"] == self.table["confidence_level"].max()
        return is_top & (table["finding"] == LOW)

    def number(self, value: float) -> str:
        return f"{value:.3g}" if self.target == "effect" else f"{value:.1%}"

    def check(self, row: Any) -> str:
        level = f"{100 * row['confidence_level']:g}%"
        return _CHECKS[self.target].format(level=level, label=row["label"])

    def comparison(self, row: Any) -> str:
        observed, expected, low, high = (
            self.number(row[name])
            for name in ("observed", "expected", "chance_lower", "chance_upper")
        )
        words = _COMPARISONS[self.target]
        found = words.format(check=self.check(row), observed=observed, expected=expected)
        return f"{found}, where chance alone gives {low} to {high}"

    def headline(self) -> str:
        is_outcome = self.target == "outcome"
        if self.is_fault(self.whole).any():
            return "The intervals cover too rarely." if is_outcome else "The intervals are wrong."
        if self.is_fault(self.slices).any():
            return "The intervals fail for some kinds of row."
        if self.whole["groups"].max() < _FEWEST_TO_TELL:
            return "There is too little data to tell whether the intervals hold."
        if is_outcome and (self.whole["finding"] == LOW).any():
            top = self.check(self.whole.iloc[-1])
            return f"The {top} show no sign of failing, but narrower ones cover too rarely."
        if is_outcome and self.whole["finding"].iloc[-1] == HIGH:
            return "The intervals are safe, and cover more often than they need to."
        if not is_outcome and (self.table["finding"] != OK).any():
            return "The predictions are off in places, though not clearly beyond their intervals."
        return "There is no sign that the intervals fail."

    def of_whole(self) -> str:
        whole, is_outcome = self.whole, self.target == "outcome"
        row = whole.iloc[-1] if is_outcome else self._worst_first(whole).iloc[0]
        opening = "Over all rows" + ", at the worst" * (not is_outcome and len(whole) > 1)
        words = f"{opening}, {self.comparison(row)}."
        is_within = row["chance_lower"] - 1e-9 <= row["observed"] <= row["chance_upper"] + 1e-9
        if row["finding"] == OK and not is_within:
            words += " That gap is too slight to count as a fault."
        short = whole[:-1][(whole["finding"][:-1] == LOW) & is_outcome]
        for _, lower in short.iterrows():
            words += f" The {self.check(lower)} held only {self.number(lower['observed'])}."
        return words

    def of_slices(self) -> str:
        tested = self.slices
        if tested.empty:
            return "There are too few rows to check slices of them."
        row, n_faults = tested.iloc[0], int(self.is_fault(tested).sum())
        words = (
            f"The worst of {len(tested):,} checks on slices is {row['slice']} "
            f"({row['rows']:,} rows): {self.comparison(row)}."
        )
        if n_faults:
            others = f" {n_faults - 1:,} more fail too." * (n_faults > 1)
            return f"{words} The intervals fail there, even allowing for so many checks.{others}"
        if self.target != "outcome" and row["finding"] != OK:
            bounds = f"{self.number(row['lower'])} to {self.number(row['upper'])}"
            return f"{words} The predictions are off there; the intervals give {bounds}."
        return f"{words} Among so many checks, a gap of that size is no cause for concern."

    def limits(self, is_out_of_bag: bool) -> list[str]:
        """What the check cannot show."""
        found = []
        if self.target != "outcome":
            found.append(
                f"True {self.subject} are never seen, so the check compares averages: it can show "
                "that intervals are wrong, but not that each is right."
            )
            found += [_LIMITS[self.target]] if self.target in _LIMITS else []
        if is_out_of_bag and self.target == "outcome":
            found.append(
                "Out of bag, these same rows calibrate the default method, so its overall coverage "
                "is bound to look right and the slices are the real test."
            )
        if is_out_of_bag:
            found.append("Only new rows can show whether later data differ from the training data.")
        return found
