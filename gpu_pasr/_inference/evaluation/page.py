"""An evaluation as one HTML page. It is built as a tree, so users' text cannot become markup."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pandas as pd

from gpu_pasr._inference.evaluation import charts
from gpu_pasr._inference.evaluation.charts import add
from gpu_pasr._inference.evaluation.slices import PREDICTION
from gpu_pasr._inference.evaluation.table import OK
from gpu_pasr._inference.evaluation.words import Findings
from gpu_pasr._tables.columns import ColumnCoding
from gpu_pasr._tables.decoding import show_value

_TITLE = "Can these intervals be trusted?"
_WORST_SHOWN, _MOST_LISTED, _MOST_CHARTS = 10, 500, 6
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_SCORES = {
    "interval_score": "Interval score",
    "brier_score": "Brier score",
    "pinball_loss": "Pinball loss",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
  margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.note { color: #555; font-size: .9rem }
.verdict { border-left: 6px solid #0072B2; background: #f2f7fb; padding: .1rem 1rem }
.failed { border-color: #D55E00; background: #fdf4ee }
.verdict p:first-child { font-size: 1.2rem; font-weight: 600 }
.charts { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fit, minmax(17rem, 1fr)) }
figure { margin: 0; max-width: 26rem; align-self: end }
figcaption { font-weight: 600; font-size: .95rem }
svg { display: block } text { font-size: 12px; fill: #444 }
.grid { stroke: #eee } .chance { stroke: #ccc; stroke-width: 10 }
.promise { stroke: #222; stroke-dasharray: 4 3 }
circle { fill: #0072B2 } circle.off { fill: #fff; stroke: #222; stroke-width: 2 }
circle.fault { fill: #D55E00; stroke: #222 }
.slice { display: grid; grid-template-columns: repeat(auto-fit, minmax(17rem, 1fr)); gap: 0 1rem;
  align-items: center; padding: .4rem 0; border-top: 1px solid #e4e4e4 }
.slice .note { display: block }
.scroll { overflow-x: auto; margin-top: 1rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem;
  font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4;
  white-space: nowrap }
th:first-child, td:first-child { text-align: left; white-space: normal; min-width: 8rem }
tr.fault { background: #fdf4ee }
summary { cursor: pointer; margin-top: 1rem }
@media (max-width: 40rem) {
  tr { display: grid; grid-template-columns: 1fr 1fr; border-bottom: 1px solid #ccc }
  tr:first-child { display: none }
  td { text-align: left; border: 0; white-space: normal }
  td:first-child { grid-column: 1 / -1; font-weight: 600 }
  td + td::before { content: attr(data-title); display: block; color: #555; font-size: .8rem }
}
"""


def render(
    findings: Findings, scope: str, verdict: str, warnings: Sequence[str], passed: bool
) -> str:
    page = Element("html", lang="en")
    head, body = add(page, "head"), add(page, "body")
    add(head, "meta", charset="utf-8")
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(head, "meta", http_equiv="Content-Security-Policy", content=_POLICY)
    add(head, "title", _TITLE)
    add(head, "style", _STYLE)
    add(body, "h1", _TITLE)
    add(body, "p", f"{scope}.", "note")
    box = add(body, "section", kind="verdict" if passed else "verdict failed")
    for line in verdict.split("\n"):
        add(box, "p", line)
    add(body, "h2", "Warnings")
    listed = add(body, "ul") if warnings else add(body, "p", "There were none.")
    for message in warnings:
        add(listed, "li", message)
    _add_whole(body, findings)
    if not findings.slices.empty:
        _add_slices(body, findings)
    return "<!doctype html>\n" + tostring(page, encoding="unicode", method="html")


def _marked(findings: Findings, checks: pd.DataFrame) -> pd.DataFrame:
    kinds = [findings.is_fault(checks), checks["finding"] != OK]
    return checks.assign(mark=np.select(kinds, ["fault", "off"], "sound"))


def _add_whole(body: Element, findings: Findings) -> None:
    target, whole = findings.target, _marked(findings, findings.whole)
    add(body, "h2", "Coverage" if target == "outcome" else "Calibration")
    key = (
        "The dashed line is what the model promises, and a grey bar holds 95% of what chance alone "
        "would show. A dot is what was seen: blue if sound, orange if the intervals fail, and "
        "hollow if it is off, but not so as to fail them."
    )
    add(body, "p", key, "note")
    grid = add(body, "div", kind="charts")
    if target == "outcome":
        charts.diagonal(grid, whole, "All rows", ("confidence level", "outcomes inside"), True)
    elif target == "quantile":
        charts.diagonal(grid, whole, "All rows", ("quantile", "outcomes below it"), True)
    else:
        bins = _marked(findings, findings.table[findings.table["by"] == PREDICTION])
        shown = np.unique(np.linspace(0, len(whole) - 1, _MOST_CHARTS).round().astype(int))
        for place in shown:
            row = whole.iloc[place]
            own = bins if len(whole) == 1 else bins[bins["label"] == row["label"]]
            title, axes = _sentence(findings.check(row)), ("predicted", "observed")
            checks = whole.iloc[[place]] if own.empty else own
            charts.diagonal(grid, checks, title, axes, target != "effect")
    _add_table(body, findings, whole, lambda row: _sentence(findings.check(row)))
    scores = "A lower score is better." if target != "effect" else ""
    if target == "outcome":
        scores = "The interval score is the width plus a penalty for each miss; lower is better."
    add(body, "p", f"Widths are means. {scores}", "note")


def _add_slices(body: Element, findings: Findings) -> None:
    tested = _marked(findings, findings.slices)
    worst = tested.head(_WORST_SHOWN)
    add(body, "h2", "The worst slices")
    key = (
        f"These are the worst of {len(tested):,} checks, so some fall outside their grey bars by "
        "chance. A dot is marked only if its gap is beyond that, and large enough to matter."
    )
    add(body, "p", key, "note")
    cells = []
    for _, row in worst.iterrows():
        line = add(body, "div", kind="slice")
        words = add(line, "div", row["slice"])
        add(words, "span", f"{row['rows']:,} rows: {findings.comparison(row)}.", "note")
        cells.append(add(line, "div"))
    charts.strips(worst, cells)
    details = add(body, "details")
    extent = "All" if len(tested) <= _MOST_LISTED else f"The worst {_MOST_LISTED} of the"
    add(details, "summary", f"{extent} {len(tested):,} checks on slices")
    _add_table(
        details,
        findings,
        tested.head(_MOST_LISTED),
        lambda row: f"{row['slice']}: {findings.check(row)}",
    )


def _add_table(
    parent: Element, findings: Findings, checks: pd.DataFrame, name: Callable[[Any], str]
) -> None:
    def span(low: str, high: str) -> Callable[[Any], str]:
        return lambda row: f"{findings.number(row[low])} to {findings.number(row[high])}"

    def quantity(column: str) -> Callable[[Any], str]:
        return lambda row: show_value(row[column], ColumnCoding())

    columns = {
        "Check": name,
        "Observed": lambda row: findings.number(row["observed"]),
        "Range of chance": span("chance_lower", "chance_upper"),
    }
    if findings.target != "outcome":
        columns["Expected"] = lambda row: findings.number(row["expected"])
        columns["Intervals give"] = span("lower", "upper")
    columns["Width"] = quantity("width")
    columns |= {title: quantity(score) for score, title in _SCORES.items() if score in checks}
    columns["Rows"] = lambda row: f"{row['rows']:,}"
    columns["Finding"] = lambda row: row["finding"] + ", fails" * (row["mark"] == "fault")
    table = add(add(parent, "div", kind="scroll"), "table")
    header = add(table, "tr")
    for title in columns:
        add(header, "th", title, scope="col")
    for _, row in checks.iterrows():
        line = add(table, "tr", kind=row["mark"])
        for title, show in columns.items():
            add(line, "td", show(row), data_title=title)


def _sentence(words: str) -> str:
    return words[0].upper() + words[1:]
