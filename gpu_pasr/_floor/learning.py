"""Fitting the learned floor, and measuring how well it fits."""

from __future__ import annotations

import dataclasses
import functools
import time
from typing import NamedTuple

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._floor.model import N_FEATURES, N_TERMS, LearnedFloor, Surroundings, Surveyor
from gpu_pasr._floor.regression import Basis, LogFit, Terms, fit_log_link
from gpu_pasr._floor.rows import make_rows
from gpu_pasr._floor.survey import plan_neighbours, plan_survey
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr.backends.base import Backend, Predictions
from gpu_pasr.laws.base import Law

# Rows times trees, and rows times replicates times columns: these bound the time and the memory.
_DESCENTS, _CELLS = 2**24, 2**22
_FEWEST_ROWS, _ROWS_PER_TRAINING_ROW = 1500, 8
_PILOT_ROWS = 1000
_GROUPS = 4
_LARGEST_SIGNAL = 1e15  # its square must fit in float32


class Lesson(NamedTuple):
    """A learned floor, its relative error at a typical fresh row, and a pilot at such `rows`."""

    floor: LearnedFloor
    typical_error: float
    pilot: Pilot
    rows: Floats


def learn_floor(
    backend: Backend, law: Law, signal: Floats, noise: Floats, fewest_trees: int, key: int, run: Run
) -> Lesson:
    """`signal` and `noise`, (n, width), are the forest's target and one row's variance about it."""
    key, (n_training, width) = derive(key, Purpose.SURVEY), signal.shape
    neighbours = plan_neighbours(backend, signal, noise, derive(key, 0))
    probes, _ = make_rows(neighbours, 256, derive(key, 1), run)
    survey = plan_survey(backend, law, fewest_trees, derive(key, 2), probes, run)
    start = time.perf_counter()
    survey.forests(run)
    seconds = (time.perf_counter() - start) / survey.n_trees

    units = noise.mean(axis=0)
    divisor = np.where(units > 0, units, 1)
    scaled = (signal - signal.mean(axis=0)) / np.sqrt(divisor)
    laws = np.stack([np.clip(scaled, -_LARGEST_SIGNAL, _LARGEST_SIGNAL), noise / divisor], axis=2)
    surveyor = Surveyor(survey, neighbours, laws.astype(np.float32), units)

    per_row = min(survey.n_trees * survey.n_delegates, tuned.MOST_SURVEY_TREES)
    most = min(int(_DESCENTS / per_row), _CELLS // (survey.plan.n_replicates * width))
    n_rows = max(_FEWEST_ROWS, min(most, _ROWS_PER_TRAINING_ROW * n_training))
    rows, n_fresh = make_rows(neighbours, n_rows, derive(key, 3), run)
    # A rare outcome shapes the leaves of its own trees, and features would then predict its luck.
    # So each group of replicates is measured against features from the other groups' trees.
    ends = np.linspace(0, survey.plan.n_replicates, _GROUPS + 1).astype(int)
    groups = list(map(slice, ends[:-1], ends[1:]))
    direct, parts, at_pilot = [], [], []
    n_pilot = min(n_fresh, _PILOT_ROWS)
    # One pass serves the fit, its error and the pilot, since unstored trees are regrown for each.
    for chunk in survey.chunks(n_rows, run):
        for_pilot = [slice(0, 0)] * (chunk.start < n_pilot)
        pairs, by_group = surveyor.read(rows[chunk], run, groups + for_pilot)
        direct.append(surveyor.terms(pairs)[:, 0] / divisor)
        parts.append(by_group[:_GROUPS])
        if for_pilot:
            at_pilot.append(_first(n_pilot - chunk.start, pairs, by_group[-1]))
    in_order = [part for of_group in zip(*parts, strict=True) for part in of_group]
    features = Surroundings(*(np.concatenate(part, -1) for part in zip(*in_order, strict=True)))
    basis, by_replicate = Basis.fit(features.logs), np.concatenate(direct, axis=1)
    # A probability's misfit is measured mostly where the class is common, and is larger elsewhere.
    least = tuned.USUAL_MISFIT if backend.problem.task.n_classes else tuned.LEAST_MISFIT
    columns = (
        _fit_column(basis, features, column, by_replicate[..., column], groups, n_fresh, least)
        for column in range(width)
    )
    coefficients, of_error, misfit, fit_error = map(np.array, zip(*columns, strict=True))
    floor = LearnedFloor(
        surveyor, basis, coefficients.T, of_error.T, misfit[:, None], fit_error[:, None]
    )

    errors, moments, pools_trees = [], [], backend.traits.independent_trees
    for pairs, surroundings in at_pilot:
        found = floor.estimate(pairs, surroundings)
        errors.append(found.floor_standard_error / np.where(found.floor > 0, found.floor, np.inf))
        blocks = survey.plan.reduce(range(survey.plan.n_replicates), pairs, pools_trees)
        moments.append(functools.reduce(PairMoments.merge, blocks))
    pilot = Pilot(PairMoments.side_by_side(moments), survey.plan.n_trees, pools_trees, seconds)
    return Lesson(floor, float(np.median(np.concatenate(errors))), pilot, rows[:n_pilot])


def _first(
    n_rows: int, pairs: Predictions, features: Surroundings
) -> tuple[Predictions, Surroundings]:
    assert pairs.tree_variance is not None
    mean, variance = (part[:, :, :n_rows].copy() for part in (pairs.mean, pairs.tree_variance))
    return Predictions(mean, variance), Surroundings(*(part[..., :n_rows] for part in features))


def _fit_column(
    basis: Basis,
    features: Surroundings,
    column: int,
    by_replicate: Floats,
    groups: list[slice],
    n_fresh: int,
    least_misfit: float,
) -> tuple[Floats, Floats, float, float]:
    """One column's part of each of `LearnedFloor`'s last four fields.

    `by_replicate` has shape (R, m), and `features` has the m rows once for each of the `groups`.
    """
    logs, (n_replicates, n_rows) = features.logs[:, column : column + 1], by_replicate.shape
    terms = Terms(basis.column(column), logs, N_TERMS)
    variance = by_replicate.var(axis=0, ddof=1) / n_replicates

    # A row's own error estimate rises with its measurement, so weights come from a model of it.
    errors = fit_log_link(
        dataclasses.replace(terms, size=1 + N_FEATURES),
        features.noise[column],
        np.tile(np.sqrt(variance), len(groups)),
        lambda error: error,
    )
    fit = fit_log_link(
        terms,
        features.reuse[column],
        np.concatenate([by_replicate[group].mean(axis=0) for group in groups]),
        lambda floor: np.sqrt(len(groups) * (errors.fitted**2 + (tuned.USUAL_MISFIT * floor) ** 2)),
    )

    floor, error = (
        part.fitted.reshape(-1, n_rows).mean(axis=0)[:n_fresh] for part in (fit, errors)
    )
    expected, seen = (error / floor) ** 2, variance[:n_fresh] / floor**2
    weights = (expected + tuned.USUAL_MISFIT**2) ** -2
    weights /= weights.sum()
    excess = (by_replicate[:, :n_fresh].mean(axis=0) / floor - 1) ** 2 - seen
    measured = weights @ excess
    # The features' own noise shows in how the groups' predictions differ: a jackknife.
    by_group = np.log(fit.fitted.reshape(-1, n_rows)[:, :n_fresh])
    of_features = (len(groups) - 1) * by_group.var(axis=0).mean()
    # Where the measurements are too noisy to show the misfit, it is taken to be the usual one.
    reach = 2 * np.linalg.norm(weights * (excess - measured))
    misfit = np.clip(tuned.USUAL_MISFIT**2 + of_features, measured - reach, measured + reach)

    fit_error = _fit_error(terms, fit, by_replicate, groups, n_fresh)

    # Heavy tails make a mean standard error smaller than the root of a mean variance.
    of_error = errors.coefficients.copy()
    of_error[0] += round(np.log(max((weights @ seen) / (weights @ expected), 1)) / 2, 3)
    misfit = max(misfit, least_misfit**2 + of_features)
    return fit.coefficients, of_error, round(misfit, 5), round(fit_error, 5)


def _fit_error(
    terms: Terms, fit: LogFit, by_replicate: Floats, groups: list[slice], n_fresh: int
) -> float:
    """The variance of the fitted log at a typical fresh row, over draws of the outcomes.

    The rows share their outcomes, so only whole replicates are independent.
    """
    (n_replicates, n_rows), covariance = by_replicate.shape, np.zeros_like(fit.inverse)
    for number, group in enumerate(groups):
        own = slice(number * n_rows, (number + 1) * n_rows)
        pulls = sum(
            (values * fit.influence[own][block]) @ by_replicate[group, block].T
            for block, values in terms.blocks(own)
        )
        covariance += np.cov(fit.inverse @ pulls) * len(groups) / n_replicates
    fresh = terms.blocks(slice(n_fresh))
    variances = [np.sum((covariance @ values) * values, axis=0) for _, values in fresh]
    return float(np.median(np.concatenate(variances)))
