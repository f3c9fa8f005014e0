"""A feature's average effect, adjusted for the others.

Both estimators use a model of the outcome and a model of the feature, each cross-fitted. Their
bias is about the product of the two models' errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_choice, check_level
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr._inference.effects.averages import (
    Average,
    equality_p_value,
    has_enough,
    require_enough,
    t_tests,
)
from gpu_pasr._inference.effects.blend import Rows
from gpu_pasr._inference.effects.feature_model import (
    draw_donors,
    fit_category_model,
    fit_number_model,
)
from gpu_pasr._inference.effects.results import Effect
from gpu_pasr._inference.effects.study import Study
from gpu_pasr._inference.effects.subgroups import read_subgroups
from gpu_pasr._tables.columns import CATEGORY, DATE, DURATION, quoted_list
from gpu_pasr._tables.decoding import label_of

SCALES = ("difference", "risk_ratio", "odds_ratio")
_DRAWS = 16
_MOST_LEVELS, _FEWEST_IN_LEVEL = 30, 5
_SECONDS_PER_DAY = 86_400
# Overlap is poor if many rows have under a tenth of a level's usual chance,
_RARE_CHANCE, _TOLERATED_SHARE = 0.1, 0.05
# or if the other features leave less than this share of a number's variance.
_LEAST_VARIANCE_LEFT = 0.05
_LARGEST_LOG = 700


@dataclass(frozen=True, eq=False)
class _Levels:
    """Augmented inverse-probability weighting.

    A level's mean is that of the outcome model with every row set to it, plus the mean residual of
    the rows that are at it, each weighted by the inverse of its chance of being there.

    Attributes
    ----------
    is_at, chances : ndarray of shape (k, n)
    means : ndarray of shape (k, n, width)
    """

    rows: Rows
    labels: list[Any]
    is_at: np.ndarray
    chances: Floats
    means: Floats
    targets: Floats
    feature_error: float

    @classmethod
    def fit(cls, study: Study, rows: Rows, column: int, name: str, run: Run) -> _Levels:
        values, coding = study.X[:, column], study.codings[column]
        levels = np.unique(values[rows.weights > 0])
        counts = np.bincount(np.searchsorted(levels, values[rows.weights > 0]))
        if not 2 <= (n_common := np.sum(counts >= _FEWEST_IN_LEVEL)) <= _MOST_LEVELS:
            raise ValueError(
                f"An effect needs from 2 to {_MOST_LEVELS} levels of at least {_FEWEST_IN_LEVEL} "
                f"rows, but {name} has {n_common}. Merge levels, or use importance()."
            )
        if rare := [label_of(level, coding) for level in levels[counts < _FEWEST_IN_LEVEL]]:
            warn(
                f"Levels of {name} with fewer than {_FEWEST_IN_LEVEL} rows are left out: "
                f"{quoted_list(rare)}."
            )
        levels = levels[counts >= _FEWEST_IN_LEVEL]
        rows = rows.where(np.isin(values, levels))
        require_enough(rows, f"The effect of {name}")
        model = fit_category_model(study, values, [column], run, rows)
        chances, is_at = model.probabilities.T, values == levels[:, None]
        settings = np.broadcast_to(levels[:, None], (1, *chances.shape))
        means = study.outcome_model(run).with_values([column], settings, run)
        labels = [label_of(level, coding) for level in levels]
        return cls(rows, labels, is_at, chances, means, study.targets, model.relative_error())

    def is_possible(self, rows: Rows) -> bool:
        """Each level needs several rows, and more than one group to show their noise."""
        return all(
            np.count_nonzero(rows.weights * is_at) >= _FEWEST_IN_LEVEL
            and rows.where(is_at).n_groups > 1
            for is_at in self.is_at
        )

    def overlap_fault(self, rows: Rows) -> str | None:
        usual = rows.mean(self.is_at.T)
        shares = rows.mean(_RARE_CHANCE * usual > self.chances.T)
        if shares.max() <= _TOLERATED_SHARE:
            return None
        label = self.labels[int(shares.argmax())]
        return f"{shares.max():.0%} of the rows had almost no chance of the level {label!r}"

    def effects(self, rows: Rows, scale: str) -> list[Average]:
        n_rows, found = np.count_nonzero(rows.weights), []
        # No row may stand for too many others. The limit loosens as the sample grows.
        least = rows.mean(self.is_at.T) * min(0.5, 10 / (math.sqrt(n_rows) * math.log(n_rows)))
        chances = np.maximum(self.chances, least[:, None])
        for is_at, chance, means in zip(self.is_at, chances, self.means, strict=True):
            mean = Average.of(rows, means) + Average.of(rows, self.targets - means, is_at / chance)
            if scale != "difference":
                _check_risk(rows.where(is_at).mean(self.targets), scale)
            found.append(mean.mapped(*_link(mean.value, scale)[:2]))
        return [level - found[0] for level in found[1:]]


@dataclass(frozen=True, eq=False)
class _Slope:
    """The slope of the outcome on the part of the feature that the others do not predict.

    That part is the instrument. `steps` is the feature less the mean of some values drawn for it,
    and `rises` is the outcome less the model's mean at those values. So the slope is right if the
    feature's model is, and also if the outcome's model is right and straight in the feature.

    Attributes
    ----------
    values, instrument, steps : ndarray of shape (n,)
        In units of `span`.
    rises : ndarray of shape (n, width)
    """

    rows: Rows
    span: float
    values: Floats
    instrument: Floats
    steps: Floats
    rises: Floats
    targets: Floats
    feature_error: float

    @classmethod
    def fit(cls, study: Study, rows: Rows, column: int, run: Run) -> _Slope:
        values = study.X[:, column]
        model = fit_number_model(study, values, [column], run)
        draws = model.draw(draw_donors(rows, model.mean, _DRAWS, derive(study.key, 3, column), run))
        means = study.outcome_model(run).with_values([column], draws[None], run).mean(axis=0)
        span = model.values[-1] / 2 - model.values[0] / 2
        steps = values / span - np.mean(draws / span, axis=0)
        own, instrument, steps = np.nan_to_num([values / span, model.residuals / span, steps])
        if study.codings[column].kind in (DATE, DURATION):
            span /= _SECONDS_PER_DAY
        rises, error = study.targets - means, model.relative_error()
        return cls(rows, span, own, instrument, steps, rises, study.targets, error)

    def is_possible(self, rows: Rows) -> bool:
        varies = np.ptp(self.values[rows.weights > 0]) > 0
        return bool(varies and rows.mean(self.instrument * self.steps) > 0)

    def overlap_fault(self, rows: Rows) -> str | None:
        left = rows.mean(self.instrument**2) / rows.mean(
            (self.values - rows.mean(self.values)) ** 2
        )
        if left >= _LEAST_VARIANCE_LEFT:
            return None
        return f"the other features explain {1 - left:.1%} of its variance"

    def effects(self, rows: Rows, scale: str) -> list[Average]:
        slope = Average.of(rows, self.rises, self.instrument, self.steps)
        risk = Average.of(rows, self.targets)
        _, first, second = _link(risk.value, scale)
        influence = slope.influence * first + risk.influence * slope.value * second
        return [Average(slope.value * first, influence, slope.load)]


def _link(risk: Floats, scale: str) -> tuple[Floats, Any, Any]:
    """The function whose differences are on `scale`, and its first two derivatives."""
    if scale == "difference":
        return risk, 1.0, 0.0
    _check_risk(risk, scale)
    if scale == "risk_ratio":
        return np.log(risk), 1 / risk, -1 / risk**2
    variance = risk * (1 - risk)
    return np.log(risk / (1 - risk)), 1 / variance, (2 * risk - 1) / variance**2


def _check_risk(risk: Floats, scale: str) -> None:
    if risk[0] <= 0 or (risk[0] >= 1 and scale == "odds_ratio"):
        raise ValueError(
            f"There is no {scale.replace('_', ' ')}, because a level or subgroup has too few rows "
            "of one class. Use scale='difference', or merge levels."
        )


def effect(
    study: Study, feature: Any, by: Any, scale: str, level: float, labels: Any, run: Run
) -> Effect:
    """`labels` names the columns of the study's targets, if there are several."""
    found = study.find(feature, "feature")
    if not found.is_own:
        raise ValueError(
            f"Column {found.name!r} is neither a number nor a category, so it has no effect to "
            "report. Use importance()."
        )
    return effect_of_column(study, found.columns[0], found.name, by, scale, level, labels, run)


def effect_of_column(
    study: Study,
    column: int,
    name: str | int,
    by: Any,
    scale: str,
    level: float,
    labels: Any,
    run: Run,
) -> Effect:
    check_choice("scale", scale, SCALES)
    if scale != "difference" and not (study.is_probability and labels is None):
        raise ValueError(f"scale={scale!r} needs a PASRClassifier with two classes.")
    level, shown = check_level(level), f"column {name!r}"
    study, subgroups = (study, None) if by is None else read_subgroups(study, by, column)
    estimator = _fit_estimator(study, column, shown, run)
    members = {None: np.True_} if subgroups is None else subgroups.members
    parts = _usable_parts(estimator, members, shown)
    errors = estimator.feature_error * study.outcome_error(run)
    averages = [
        _with_allowance(estimator.effects(rows, scale), rows, errors) for rows in parts.values()
    ]

    *values, p_value = t_tests([average for own in averages for average in own], level)
    unit = study.unit / (estimator.span if isinstance(estimator, _Slope) else 1)
    estimate, error, margin = (part * unit for part in values)
    lower, upper = estimate - margin, estimate + margin
    if scale != "difference":
        estimate, lower, upper = np.exp(
            np.clip([estimate, lower, upper], -_LARGEST_LOG, _LARGEST_LOG)
        )
        error = error * estimate
    reference, *levels = estimator.labels if isinstance(estimator, _Levels) else (None, None)
    places = np.indices((len(parts), len(levels), study.targets.shape[1])).reshape(3, -1)
    return Effect(
        feature=name,
        scale=scale,
        estimate=estimate,
        standard_error=error,
        lower=lower,
        upper=upper,
        p_value=p_value,
        confidence_level=level,
        reference=reference,
        levels=None if reference is None else np.array(levels, object)[places[1]],
        by=None if subgroups is None else subgroups.name,
        subgroups=None if subgroups is None else np.array(list(parts), object)[places[0]],
        heterogeneity_p_value=None if subgroups is None else equality_p_value(averages),
        labels=None if labels is None else labels[places[2]],
    )


def _with_allowance(effects: list[Average], rows: Rows, errors: float) -> list[Average]:
    """Add a likely bias, squared, to the variances. `errors` is the two models' product."""
    # This is the bias, in standard errors, if the two models err alike at every row.
    largest = math.sqrt(rows.n_groups * errors)
    widening = math.hypot(1, tuned.CENTRING_ERROR_CORRELATION * largest)
    return [each.mapped(each.value, widening) for each in effects]


def _fit_estimator(study: Study, column: int, name: str, run: Run) -> _Levels | _Slope:
    values = study.X[:, column]
    rows = study.rows.where(~np.isnan(values))
    require_enough(rows, f"The effect of {name}")
    if (n_values := len(np.unique(values[rows.weights > 0]))) == 1:
        raise ValueError(f"There is no effect of {name} to estimate, because it has one value.")
    if n_values == 2 or study.codings[column].kind == CATEGORY:
        return _Levels.fit(study, rows, column, name, run)
    return _Slope.fit(study, rows, column, run)


def _usable_parts(
    estimator: _Levels | _Slope, members: dict[Any, Any], name: str
) -> dict[Any, Rows]:
    """The rows of each subgroup that can give an effect. None is the label of all rows."""
    parts = {label: estimator.rows.where(is_in) for label, is_in in members.items()}
    parts = {
        label: rows
        for label, rows in parts.items()
        if has_enough(rows) and estimator.is_possible(rows)
    }
    if None in members and not parts:
        raise ValueError(
            f"The effect of {name} cannot be told apart from those of the other features or of the "
            "groups, which determine it. Drop those features, or merge its levels."
        )
    if None not in members and len(parts) < 2:
        raise ValueError(
            f"by needs two subgroups with enough rows, in which {name} varies; found {len(parts)}. "
            "Merge subgroups, and pass a label for each row."
        )
    if lost := [label for label in members if label not in parts]:
        warn(
            f"Subgroups with too few rows, or in which {name} hardly varies, are left out: "
            f"{quoted_list(lost)}."
        )
    for label, rows in parts.items():
        if fault := estimator.overlap_fault(rows):
            where = "" if label is None else f" in subgroup {label!r}"
            warn(
                f"Poor overlap for {name}{where}: {fault}. The effect rests on extrapolation, and "
                "its interval may cover too rarely. Drop features that restate this one, or keep "
                "only rows that could have had other values of it."
            )
            break
    return parts
