"""A program written against a release keeps working."""

import json

import pytest

from tests.promises.surface import RECORD, flags, signatures

RELEASED = json.loads(RECORD.read_text())


def breaks(released, current):
    """The parameters that a call which worked on `released` could trip over."""
    by_position = [parameter for parameter in released if parameter.startswith("POSITIONAL")]
    moved = [old for old, new in zip(by_position, current, strict=False) if old != new]
    lost = [parameter for parameter in released if parameter not in current]
    required = [p for p in current if p not in released and "=" not in p and "VAR_" not in p]
    return moved + lost + required


def test_released_calls_still_fit():
    current = signatures()
    assert RELEASED["signatures"].keys() <= current.keys()
    found = {name: breaks(old, current[name]) for name, old in RELEASED["signatures"].items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


def test_each_kind_of_break_is_noticed():
    x, y, level = "POSITIONAL_OR_KEYWORD x", "POSITIONAL_OR_KEYWORD y", "KEYWORD_ONLY level=1"
    assert not breaks([x, y, level], [x, y, "KEYWORD_ONLY new=None", level])
    for changed in ([y, x, level], [x, y], [x, y, f"{level}0"], [x, y, level, "KEYWORD_ONLY z"]):
        assert breaks([x, y, level], changed)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_are_still_accepted(command):
    current = flags(command)
    for flag, accepted in RELEASED["flags"][command].items():
        assert set(accepted) <= set(current[flag]), flag
