"""What the displays share: axes, colours, literal text and the choice of one column."""

from __future__ import annotations

import textwrap
from typing import Any, Self

import numpy as np

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._tables.columns import quoted_list

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, ORANGE, VERMILION = "#0072B2", "#56B4E9", "#E69F00", "#D55E00"
GREEN, PURPLE = "#009E73", "#CC79A7"
INK, GREY = "#222222", "#BBBBBB"
#: The properties that keep matplotlib from reading a text's dollar signs as maths.
LITERAL = {"parse_math": False, "usetex": False}
_LINE_LENGTH = 26
_OUTSIDE: dict[str, dict[str, Any]] = {
    "beside": {"loc": "upper left", "bbox_to_anchor": (1, 1)},
    "above": {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2},
}
_COLUMN_WORDS = {
    "probability": "probability of {}",
    "quantile": "{} quantile",
    "survival": "survival to {}",
}


class Display:
    """A picture on one pair of axes. A subclass provides `_draw`."""

    def plot(self, ax: Any = None) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure is made.

        Returns
        -------
        self
        """
        ax = get_axes(ax)
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError


def get_axes(ax: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with pip install 'gpu-pasr[plot]'."
        ) from error
    return plt.subplots(layout="constrained")[1]


def finish(ax: Any, xlabel: str, ylabel: str, legend_at: str, **legend_options: Any) -> None:
    """Label `ax` and add its legend. Labels may be users' text, so none is parsed as maths.

    `legend_at` is one of matplotlib's places inside the axes, or "beside" or "above" them.
    """
    ax.spines[["top", "right"]].set_visible(False)
    place = _OUTSIDE.get(legend_at, {"loc": legend_at})
    legend = ax.legend(**place, framealpha=0.85, edgecolor="none", **legend_options)
    for text in (ax.set_xlabel(xlabel), ax.set_ylabel(ylabel), *legend.get_texts()):
        text.set(**LITERAL)


def wrapped(name: Any) -> str:
    """A user's name for something, in lines short enough to leave room for the picture."""
    return textwrap.fill(str(name), _LINE_LENGTH)


def short_number(value: float, _position: Any = None) -> str:
    """A tick's label that needs no multiplier in the corner: 0.25, 1,500, 20k, 1.5M."""
    for size, smallest, suffix in ((1e9, 1e9, "G"), (1e6, 1e6, "M"), (1e3, 1e4, "k")):
        if smallest <= abs(value) < 1e12:
            return f"{value / size:.6g}{suffix}"
    return f"{value:,.6g}"


def use_log_axis(ax: Any) -> None:
    """Give the vertical axis a log scale, with plain numbers at its ticks. Call after drawing."""
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.yaxis.set_major_formatter(short_number)
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def pick_column(uncertainty: Uncertainty, label: Any) -> tuple[Any, str]:
    """An index that makes the arrays one-dimensional, and the name of what is then predicted."""
    if not isinstance(uncertainty, Uncertainty):
        raise TypeError(
            "uncertainty must be the result of predict_uncertainty; got "
            f"{type(uncertainty).__name__}."
        )
    if uncertainty.prediction.ndim == 1 or uncertainty.labels is None:
        if label is not None:
            raise ValueError(f"label={label!r} was given, but the predictions have one column.")
        return slice(None), "prediction"
    labels = list(uncertainty.labels)
    is_binary = uncertainty.target == "probability" and len(labels) == 2
    if label is None and (is_binary or len(labels) == 1):
        label = labels[-1]
    if label not in labels:
        raise ValueError(
            f"label must be one of {quoted_list(uncertainty.labels.tolist())}; got {label!r}."
        )
    words = _COLUMN_WORDS.get(uncertainty.target, "{}")
    return (slice(None), labels.index(label)), words.format(label)


def read_values(values: Any, shape: tuple[int, ...], name: str) -> Floats:
    """Finite numbers of the given shape."""
    array = from_any_library(values)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    try:
        numbers = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers; got values of type {array.dtype}.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} contains NaN or infinity. Drop those rows.")
    return numbers


def spread_evenly(order: np.ndarray, size: int) -> np.ndarray:
    """At most `size` entries of `order`, evenly spaced and with both ends."""
    return order[np.linspace(0, len(order) - 1, min(size, len(order))).round().astype(np.intp)]
