"""From JSON, or JSON lines, to named columns of text."""

import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gpu_pasr.cli.reading.layout import to_columns
from gpu_pasr.cli.reading.table import Table, as_text, name_key

_SPACE = re.compile(r"\s*")


def is_json(text: str, source: str) -> bool:
    """A CSV file may begin with a bracket too, as in `[id],x`."""
    is_named = source.lower().removesuffix(".gz").endswith((".json", ".jsonl", ".ndjson"))
    return is_named or bool(re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', text))


def read_records(text: str, source: str, expected: Sequence[str]) -> Table:
    """Read a table in one of the usual layouts. Nested objects give names such as `home.town`."""
    # Whole numbers stay text, since as floats long identifiers would lose digits.
    decoder, values, end = json.JSONDecoder(parse_int=str), [], 0
    try:
        while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            value, end = decoder.raw_decode(text, start)
            values.append(value)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{source}, line {error.lineno} is not valid JSON at character {error.colno}: "
            f"{error.msg}. Correct it, or export the file again."
        ) from None
    try:
        frame = _as_frame(values[0] if len(values) == 1 else values, set(map(name_key, expected)))
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if frame.empty:
        raise ValueError(
            f'{source} holds no table. Give an object for each row, as in [{{"x": 1}}, {{"x": 2}}].'
        )
    rows = frame.to_numpy(dtype=object)
    with_fractions = {
        j for j, cells in enumerate(rows.T) if any(type(c) is float and c % 1 > 0 for c in cells)
    }
    columns = to_columns(enumerate((list(map(as_text, row)) for row in rows), 1), source, "row")
    return Table(source, [str(name).strip() for name in frame], columns, None, with_fractions)


def _as_frame(value: Any, keys: set[str]) -> pd.DataFrame:
    if _all(value, dict):
        return pd.json_normalize(value)
    if _all(value, list):
        return pd.DataFrame(value[1:], columns=value[0], dtype=object)
    if not isinstance(value, dict):
        raise TypeError
    if isinstance(value.get("columns"), list) and _all(value.get("data"), list):
        return pd.DataFrame(value["data"], columns=value["columns"], dtype=object)
    parts, has_names = list(value.values()), bool(keys.intersection(map(name_key, value)))
    tables = [part for part in parts if _all(part, dict)]
    if len(tables) == 1 and not has_names:  # such as {"count": 2, "results": [...]}
        return pd.json_normalize(tables[0])
    if _all(parts, list):
        return pd.DataFrame(value, dtype=object)
    if _all(parts, dict):  # by column and then row, or the reverse
        by_part = pd.DataFrame(parts, index=list(value), dtype=object)
        return by_part.T if has_names else pd.json_normalize(parts)
    return pd.json_normalize([value])


def _all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(type(item) is kind for item in items)
