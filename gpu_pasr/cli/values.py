"""From the text of an option to its value."""

import argparse
import io
import re
from collections.abc import Callable
from typing import Any

_COLUMNS = (
    "prediction", "lower", "upper", "standard_error", "covariance_floor", "floor_standard_error",
    "monte_carlo_variance", "noise_variance", "bias", "outside",
)  # fmt: skip
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def at_least(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"needs a whole number from {minimum}, not {text!r}")
        return int(text)

    return convert


def columns(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if unknown := [name for name in names if name not in _COLUMNS]:
        raise argparse.ArgumentTypeError(
            f"has no {unknown[0]!r}; choose from {', '.join(_COLUMNS)}"
        )
    return names


def jobs(text: str) -> int:
    if not re.fullmatch(r"-?[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"needs a count, or -1 for every core, not {text!r}")
    return int(text)


def fraction(text: str) -> float:
    if not re.fullmatch(r"0?\.\d+", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a fraction, such as 0.95 for 95%, not {text!r}")
    return float(text)


def size(text: str) -> int | str:
    if text == "auto":
        return text
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt])(i?)b?", text.lower())
    if found is None or float(found[1]) == 0:
        raise argparse.ArgumentTypeError(f"needs a size such as 500MB or 4GiB, not {text!r}")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2]))


def encoding(text: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a known text encoding") from None
    return text


def delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"needs one character or the word tab, not {text!r}")
    return character


def number(*words: str) -> Callable[[str], Any]:
    """One of `words`, or a number. As in scikit-learn, 1 is a count and 1.0 a share."""

    def convert(text: str) -> Any:
        if text in words:
            return text
        if not re.fullmatch(_NUMBER, text) or float(text) == 0:
            others = "".join(f" or {word}" for word in words)
            raise argparse.ArgumentTypeError(f"needs a number above 0{others}, not {text!r}")
        return int(text) if text.isdecimal() else float(text)

    return convert


def times(text: str) -> list[float]:
    """In increasing order, without repeats."""
    parts = [part.strip() for part in text.split(",")]
    if not all(re.fullmatch(_NUMBER, part) for part in parts):
        raise argparse.ArgumentTypeError(f"needs numbers such as 30,90,365, not {text!r}")
    return sorted(set(map(float, parts)))


def quantiles(text: str) -> list[float]:
    """In increasing order, without repeats."""
    return sorted({fraction(part.strip()) for part in text.split(",")})
