"""The report's pictures, as SVG. Their text is the page's own, and is escaped like it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

_PLOTTED = ["expected", "observed", "chance_lower", "chance_upper"]
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 304, 12, 254
_PADDING = 0.06


def add(parent: Element, tag: str, text: Any = None, kind: str = "", **attributes: Any) -> Element:
    """A new last child of class `kind`. Nothing in `text` or an attribute is read as markup."""
    named = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    child = SubElement(parent, tag, named | ({"class": kind} if kind else {}))
    child.text = None if text is None else str(text)
    return child


def _scale(values: Any, start: float, end: float) -> Callable[[float], float]:
    """From the range of `values`, with some room to spare, to positions."""
    low, high = float(np.min(values)), float(np.max(values))
    room = _PADDING * (high - low) or _PADDING
    return lambda value: round(float(np.interp(value, [low - room, high + room], [start, end])), 2)


def _ticks(low: float, high: float) -> list[float]:
    """At most six round numbers between the two."""
    if high - low < 1e-9 * max(abs(high), 1e-290):
        return [low]
    unit = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= 5.5)
    return (step * np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9) + 0.0).tolist()


def diagonal(
    parent: Element, checks: pd.DataFrame, title: str, axes: tuple[str, str], is_share: bool
) -> None:
    """Observed against expected, each with its range of chance. `checks` has a column "mark"."""
    figure = add(parent, "figure")
    add(figure, "figcaption", title)
    svg = add(figure, "svg", viewBox="0 0 320 300", role="img", aria_label=title)
    values = checks[_PLOTTED].to_numpy()
    low, high = values.min(), values.max()
    x, y = _scale(values, _LEFT, _RIGHT), _scale(values, _BOTTOM, _TOP)
    for tick in _ticks(low, high):
        words = f"{100 * tick:.4g}%" if is_share else f"{tick:.3g}"
        add(svg, "line", kind="grid", x1=_LEFT, x2=_RIGHT, y1=y(tick), y2=y(tick))
        add(svg, "line", kind="grid", x1=x(tick), x2=x(tick), y1=_TOP, y2=_BOTTOM)
        add(svg, "text", words, x=_LEFT - 5, y=y(tick) + 4, text_anchor="end")
        add(svg, "text", words, x=x(tick), y=_BOTTOM + 16, text_anchor="middle")
    add(svg, "text", axes[0], x=(_LEFT + _RIGHT) / 2, y=_BOTTOM + 36, text_anchor="middle")
    turned = f"translate(12 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    add(svg, "text", axes[1], transform=turned, text_anchor="middle")
    for expected, _, lower, upper in values:
        add(svg, "line", kind="chance", x1=x(expected), x2=x(expected), y1=y(lower), y2=y(upper))
    add(svg, "line", kind="promise", x1=_LEFT, y1=_BOTTOM, x2=_RIGHT, y2=_TOP)
    for (expected, observed, *_), mark in zip(values, checks["mark"], strict=True):
        add(svg, "circle", kind=mark, cx=x(expected), cy=y(observed), r=4)


def strips(checks: pd.DataFrame, cells: list[Element]) -> None:
    """In each cell one check's gap from what was expected, all on one scale."""
    gaps = checks[_PLOTTED].to_numpy() - checks[["expected"]].to_numpy()
    place = _scale(gaps, 0, 100)
    for cell, row, mark in zip(cells, gaps, checks["mark"], strict=True):
        expected, observed, lower, upper = (f"{place(gap)}%" for gap in row)
        svg = add(cell, "svg", width="100%", height=20, aria_hidden="true")
        add(svg, "line", kind="chance", x1=lower, x2=upper, y1=10, y2=10)
        add(svg, "line", kind="promise", x1=expected, x2=expected, y1=0, y2=20)
        add(svg, "circle", kind=mark, cx=observed, cy=10, r=4.5)
