"""The transformer of a `TransformedTargetRegressor`, and the way back from its scale."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.stored import pickled
from gpu_pasr.backends.base import UnsupportedForestError

# How far beyond the outcomes the inverse is explored, in units of their range.
_REACH = 1000
_GRID, _ZOOMS = 65, 12
# Of the outcomes' range. A transformer may interpolate, or work in float32.
_ROUND_TRIP_ERROR = 1e-3
_ROUNDING = 1e-6
_VARIANCES = ("covariance_floor", "floor_standard_error", "monte_carlo_variance")


def transform_column(transformer: Any, values: Floats) -> Floats:
    """Shape (n,), from shape (n,)."""
    with np.errstate(all="ignore"):
        found = np.asarray(transformer.transform(values.reshape(-1, 1).copy()), dtype=np.float64)
    if found.size != len(values) or not np.isfinite(found).all():
        raise ValueError(
            "The TransformedTargetRegressor must turn each y into one finite number. If y has "
            "zeros, use np.log1p and np.expm1 in place of np.log and np.exp."
        )
    return found.ravel()


def _invert(transformers: tuple[Any, ...], values: Floats) -> Floats:
    column = values.reshape(-1, 1).copy()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for transformer in reversed(transformers):
            column = np.asarray(transformer.inverse_transform(column)).reshape(-1, 1)
    return column.astype(np.float64).reshape(values.shape)


@pickled
@dataclass(frozen=True, eq=False)
class TargetScale:
    """Maps values from the scale that the forest is grown on to that of y.

    Attributes
    ----------
    transformers : tuple
        Fitted, and outermost first.
    domain : pair of float
        The transformed values between which the inverse is finite and keeps to one direction.
    is_linear : bool
        Whether the map takes means to means.
    limits : Limits
        Of y itself.
    """

    transformers: tuple[Any, ...]
    domain: tuple[float, float]
    is_linear: bool
    limits: Limits

    @classmethod
    def fit(cls, transformers: tuple[Any, ...], y: Floats, transformed: Floats) -> TargetScale:
        order = np.argsort(transformed)
        y, transformed = y[order], transformed[order]
        back, low, high = _invert(transformers, transformed), transformed[0], transformed[-1]
        direction = 1.0 if y[-1] >= y[0] else -1.0
        slack = _ROUND_TRIP_ERROR * np.ptp(y) + _ROUNDING * np.abs(y)
        if not np.all(
            (np.abs(back - y) <= slack) & (direction * np.diff(y, prepend=y[0]) >= -slack)
        ):
            raise UnsupportedForestError(
                "Intervals map back only through a transformation that keeps or reverses the order "
                "of y, and whose inverse returns y. This TransformedTargetRegressor's does not. "
                "Transform y yourself, and pass the forest alone."
            )
        reach = _REACH * ((high - low) or 1.0)
        domain = (
            _last_monotone(transformers, low, low - reach, -direction),
            _last_monotone(transformers, high, high + reach, direction),
        )
        grid = _invert(transformers, np.linspace(low, high, _GRID))
        bend = np.abs(grid - np.linspace(grid[0], grid[-1], _GRID)).max()
        is_linear = bool(bend <= _ROUNDING * np.ptp(grid))
        return cls(transformers, domain, is_linear, Limits.of(y))

    def predictions(self, values: Floats) -> Floats:
        """Just as the `TransformedTargetRegressor` maps them."""
        return _invert(self.transformers, values)

    def require(self, target: str | None) -> None:
        """Refuse what does not map back. A `target` of None is anything but a row's interval."""
        if target == "outcome" or (target == "mean" and self.is_linear):
            return
        why = "only each row's predictions and intervals map back to the scale of y"
        if not self.is_linear:
            why = "a mean of transformed values, mapped back, is not the mean of y"
        raise ValueError(
            f"The forest is inside a TransformedTargetRegressor, and {why}. For this result on the "
            "transformed scale, use model.on_transformed_scale(). For one on the scale of y, pass "
            "the forest alone."
        )

    def results(self, arrays: dict[str, Floats]) -> dict[str, Floats]:
        """Arrays named as in `Uncertainty`, of shape (m,), and "bounds", (m, 2, n_levels)."""
        bounds = self.limits.clip(np.sort(self._within_domain(arrays["bounds"]), axis=1))
        point = self.predictions(arrays["prediction"])
        ends = np.minimum(bounds[:, 0], point[:, None]), np.maximum(bounds[:, 1], point[:, None])
        found = {"prediction": point, "bounds": np.stack(ends, axis=1)}
        if "standard_error" not in arrays:
            return found
        slope = self._slope(arrays["prediction"], arrays["standard_error"])
        factors = dict.fromkeys(_VARIANCES, slope**2) | {"standard_error": np.abs(slope)}
        if self.is_linear:  # these two are measured from the mean
            factors |= {"noise_variance": slope**2, "bias": slope}
        return found | {name: arrays[name] * factors[name] for name in factors if name in arrays}

    def _slope(self, centres: Floats, reach: Floats) -> Floats:
        """The map's slope across `reach` on each side of `centres`."""
        reach = np.where(reach > 0, reach, _ROUNDING * (np.abs(centres) + 1))
        rise = self._within_domain(centres + reach) - self._within_domain(centres - reach)
        return rise / (2 * reach)

    def _within_domain(self, values: Floats) -> Floats:
        return self.predictions(np.clip(values, *self.domain))


def _last_monotone(transformers: tuple[Any, ...], start: float, end: float, sign: float) -> float:
    """The furthest value toward `end` up to which the inverse is finite and moves with `sign`.

    Beyond it, a square would turn back, a reciprocal would change sign and Box-Cox would give NaN.
    """
    for _ in range(_ZOOMS):
        grid = np.linspace(start, end, _GRID)
        try:
            values = _invert(transformers, grid)
        except ValueError:  # one transformer has refused what another gave it
            end = grid[_GRID // 8]
            continue
        with np.errstate(all="ignore"):
            is_sound = np.isfinite(values[1:]) & (sign * np.diff(values) >= 0)
        if is_sound.all():
            return float(end)
        first = int(np.argmin(is_sound))
        start, end = grid[max(first - 1, 0)], grid[first + 1]
    return float(start)
