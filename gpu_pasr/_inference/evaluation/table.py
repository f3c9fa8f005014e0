"""A row of figures for each check on each slice."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Indices
from gpu_pasr._core.groups import take_groups
from gpu_pasr._inference.evaluation.chance import MeanChance, Sample, ShareChance
from gpu_pasr._inference.evaluation.evidence import Claim, Evidence
from gpu_pasr._inference.evaluation.slices import ALL_ROWS, Slice

OK, LOW, HIGH = "ok", "low", "high"
_FALSE_ALARMS = 0.05


def tabulate(evidence: Evidence, slices: Iterable[Slice], groups: Indices | None) -> pd.DataFrame:
    """The first rows are for all of the data. `Evaluation.to_frame` describes the columns."""
    n_rows, n_checks = evidence.predictions.shape
    correlations = [0.0] * n_checks
    if groups is not None:
        everyone = Sample(np.full(n_rows, 1 / n_rows), groups)
        correlations = [everyone.correlation(seen) for seen in evidence.of_predictions.most.T]
    records = []
    for part in itertools.chain([Slice(ALL_ROWS, ALL_ROWS, np.ones(n_rows, bool))], slices):
        rows = np.flatnonzero(part.is_in)
        own_groups = take_groups(groups, rows)
        for check in range(n_checks) if part.check is None else [part.check]:
            if figures := _measure(evidence, rows, own_groups, check, correlations[check]):
                records.append({"slice": part.name, "by": part.by} | figures)
    if not records or records[0]["by"] != ALL_ROWS:
        raise ValueError(
            "Too few of these rows were followed to any of the model's times to check it. Use more "
            "rows, or fit the model with earlier times."
        )
    return _with_findings(pd.DataFrame(records))


def _measure(
    evidence: Evidence, rows: Indices, groups: Indices | None, check: int, correlation: float
) -> dict[str, Any] | None:
    weights, most = evidence.weigh(rows, check)
    if not weights.any():
        return None
    sample = Sample(weights / weights.sum(), groups)
    seen = evidence.of_predictions.most[rows, check]
    chance: ShareChance | MeanChance
    if evidence.is_share:
        chance = ShareChance.of(sample, seen, correlation, most)
    elif sample.n_draws > 1:
        chance = MeanChance.of(sample, seen)
    else:
        return None

    def judge(claim: Claim) -> tuple[float, float, float, int]:
        """What was expected and seen, the two-sided p-value, and the sign of a gap that matters."""
        least, most, floor, ceiling = (sample.mean(values[rows, check]) for values in claim)
        tail = min(chance.of_at_most(most, floor), chance.of_at_least(least, ceiling))
        is_low = floor - most > chance.smallest_gap(floor)
        is_high = least - ceiling > chance.smallest_gap(ceiling)
        # Outcomes that equal a quantile count on whichever side brings its share nearer.
        return floor, min(max(floor, least), most), min(1, 2 * tail), is_high - is_low

    expected, observed, p_value, sign = judge(evidence.of_predictions)
    *_, interval_p_value, interval_sign = judge(evidence.of_intervals)
    chance_lower, chance_upper = chance.range(expected)
    return {
        "label": evidence.labels[check],
        "confidence_level": evidence.levels[check],
        "rows": len(rows),
        "groups": sample.n_draws,
        "expected": expected,
        "observed": observed,
        "chance_lower": chance_lower,
        "chance_upper": chance_upper,
        **{name: sample.mean(values[rows, check]) for name, values in evidence.averaged.items()},
        "p_value": p_value,
        "sign": sign,
        "interval_p_value": interval_p_value if interval_sign else 1.0,
    }


def _with_findings(table: pd.DataFrame) -> pd.DataFrame:
    """Half of the false alarms allowed go to all rows, and half to the slices, by Bonferroni.

    Lower levels magnify every small bias, so they are tested apart, and only on all rows.
    """
    is_whole = table["by"] == ALL_ROWS
    is_top = table["confidence_level"] == table["confidence_level"].max()
    families = [is_whole & is_top, is_top, is_whole]
    sizes = [(is_whole & is_top).sum(), (is_top & ~is_whole).sum(), (is_whole & ~is_top).sum()]
    n_tests = np.select(families, sizes, np.nan)
    limit, sign = _FALSE_ALARMS / (2 * n_tests), table.pop("sign")
    refutes = table.pop("interval_p_value") < limit
    is_off = ((table["p_value"] < limit) & (sign != 0)) | refutes
    finding = np.where(is_off, np.where(table["observed"] < table["expected"], LOW, HIGH), OK)
    return table.assign(finding=np.where(is_whole | is_top, finding, ""), refutes=refutes)
