"""The result of `evaluate`."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass

import pandas as pd

from gpu_pasr._core.files import atomic_write
from gpu_pasr._core.stored import pickled
from gpu_pasr._inference.evaluation.page import render
from gpu_pasr._inference.evaluation.words import Findings

# A few training rows among many new ones hardly move the figures.
_TOLERATED_TRAINING_SHARE = 0.05


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """How a model's intervals fared on outcomes that it had not seen. Print it for the verdict.

    Attributes
    ----------
    target : str
        What the intervals are for, as in `Uncertainty`.
    estimator : str
    n_rows : int
    n_groups : int or None
    n_outside : int
        How many of the rows lie clearly beyond the training data.
    n_training_rows : int
        How many rows that were passed as new are training rows.
    is_out_of_bag : bool
    warnings : tuple of str
        What `fit` and `evaluate` warned of.
    """

    target: str
    estimator: str
    n_rows: int
    n_groups: int | None
    n_outside: int
    n_training_rows: int
    is_out_of_bag: bool
    warnings: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def _findings(self) -> Findings:
        return Findings(self.target, self._table)

    @property
    def _is_flattered(self) -> bool:
        return self.n_training_rows > _TOLERATED_TRAINING_SHARE * self.n_rows

    @property
    def passed(self) -> bool:
        """Whether the rows were new, and no check at the highest level fails the intervals."""
        return not (self._is_flattered or self._findings.is_fault(self._table).any())

    @property
    def worst_slice(self) -> str | None:
        """The slice on which the model did worst, be that by chance; None with too few rows."""
        return next(iter(self._findings.slices["slice"]), None)

    @property
    def verdict(self) -> str:
        """The findings in plain words. The first line sums them up."""
        findings = self._findings
        lines = [findings.headline(), findings.of_whole(), findings.of_slices()]
        if self._is_flattered:
            lines[0] = "The model was trained on these rows, so this check cannot be trusted."
        elif self.passed and self.warnings:
            lines[0] += " Read the warnings too."
        if self.n_outside:
            lines.append(f"{self.n_outside:,} of the rows lie clearly beyond the training data.")
        return "\n".join(filter(None, [*lines, " ".join(findings.limits(self.is_out_of_bag))]))

    def to_frame(self) -> pd.DataFrame:
        """Return every check.

        Returns
        -------
        pandas.DataFrame
            A row for each "slice", starting with "all rows", and each "confidence_level" or "label"
            (a class, quantile or time). "by" is what the slice was cut by.

            For outcomes, "coverage" is the share inside the intervals, and "below" and "above" the
            rest. Otherwise "observed" is set against "expected", and "lower" and "upper" are the
            intervals on the same scale. "chance_lower" and "chance_upper" hold 95% of what a right
            model would show. "width" and the score are means.

            "p_value" is for one check alone. "finding" is "low" or "high" only if the gap matters
            and is beyond chance among all the checks, and empty for a slice at a lower level.
            "refutes" says that the gap is also more than the intervals allow for.
        """
        table = self._table.drop(columns=["groups"] * (self.n_groups is None))
        if self.target in ("outcome", "effect"):
            table = table.drop(columns="label")
        if self.target == "outcome":
            table = table.drop(columns=["expected", "refutes"])
            table = table.rename(columns={"observed": "coverage"})
        return table

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one page with the verdict, the warnings, the plots and the figures.

        The page needs no other file and runs no script. It is written whole or not at all.

        Parameters
        ----------
        path : str or path
        """
        page = render(self._findings, self._scope(), self.verdict, self.warnings, self.passed)
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))

    def _scope(self) -> str:
        rows = "training rows, out of bag" if self.is_out_of_bag else "rows"
        groups = "" if self.n_groups is None else f", in {self.n_groups:,} groups"
        subject = self._findings.subject
        return f"{self.estimator}'s intervals for {subject}, on {self.n_rows:,} {rows}{groups}"

    def __repr__(self) -> str:
        whole = self.to_frame().loc[self._findings.whole.index]
        shown = whole.drop(columns=["slice", "by", "rows", "groups", "p_value"], errors="ignore")
        verdict = (textwrap.fill(line, 100) for line in self.verdict.split("\n"))
        table = shown.to_string(index=False, float_format="{:.4g}".format)
        return "\n".join([f"Evaluation of {self._scope()}", "", *verdict, "", table])
