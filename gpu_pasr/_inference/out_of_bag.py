"""The training rows, each judged by models that did not see it.

Predictions come from the deployed forest's held-out trees, and a method's own models from the
values that it kept. Replicate forests see every row too, so they are grown in folds.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.checks import check_level
from gpu_pasr._core.design import count_design
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._inference.fitted import Call
from gpu_pasr._inference.pointwise import Piece, as_uncertainty, assemble
from gpu_pasr._inference.record import TrainingRecord
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._methods.base import Parts
from gpu_pasr._nuisance.training import CROSS_FIT_TREES, Training
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import BLOCK, Backend, PairPlan, Predictions

_FOLDS = 5


def uncertainty(call: Call, confidence_level: Any, target: str) -> Uncertainty:
    level, record = check_level(confidence_level), call.fitted.require_training("oob_uncertainty")
    n_rows = len(record.held_out)
    pieces = _in_folds(call, record, call.fitted.plan.n_replicates)
    found = assemble(call, pieces, n_rows, [level], target, whole=True)
    return as_uncertainty(call, found, level, target, np.zeros(n_rows, bool), record.index)


def bounds(
    call: Call, record: TrainingRecord, levels: list[float], target: str
) -> dict[str, Floats]:
    """Predictions and bounds that are to be averaged over rows, and so need fewer replicates."""
    fitted, n_rows = call.fitted, len(record.held_out)
    if fitted.method.needs_replicates(target):
        planned = fitted.plan.n_replicates
        pieces = _in_folds(call, record, max(planned // _FOLDS, min(planned, 2 * BLOCK)))
    else:
        X, every = record.queries(fitted.backend.problem), np.arange(n_rows)
        chunks = call.job.query_chunks(n_rows, call.run)
        pieces = (Piece(chunk, fitted.method, _parts(X, record, every[chunk])) for chunk in chunks)
    return assemble(call, pieces, n_rows, levels, target, whole=False, warns=False).arrays


def _parts(X: Floats, record: TrainingRecord, rows: Indices) -> Parts:
    variance = record.held_out_variance
    held_out = Predictions(record.held_out[rows], None if variance is None else variance[rows])
    return Parts(X[rows], held_out, training_rows=rows)


def _in_folds(call: Call, record: TrainingRecord, n_replicates: int) -> Iterator[Piece]:
    fitted, problem = call.fitted, call.fitted.backend.problem
    X, share = record.queries(problem), _held_out_share(fitted.backend)
    key = derive(fitted.plan.key, Purpose.HELD_OUT, _FOLDS)
    folds = shuffled_places(key, len(X), problem.groups) % _FOLDS
    for fold in np.unique(folds):
        kept, wanted = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        backend, own_key = fitted.backend.like(problem.take(kept)), derive(key, fold)
        others = functools.partial(Training.grow, backend, record.y[..., kept], own_key, call.run)
        method, law = fitted.method.for_fold(kept, others)
        plan = PairPlan(law, n_replicates, fitted.plan.n_trees, own_key)
        job = Job(backend, plan, client=call.job.client)
        for chunk, moments in job.moments(X[wanted], call.run):
            parts, floors = _parts(X, record, wanted[chunk]), moments.floors(plan.n_trees)
            trees = parts.deployed
            if trees.tree_variance is None:
                trees = dataclasses.replace(trees, tree_variance=floors.tree_variance)
            monte_carlo = fitted.monte_carlo_variance(trees, floors) / share
            yield Piece(wanted[chunk], method, parts, floors, monte_carlo)


def _held_out_share(backend: Backend) -> float:
    """About what share of the deployed forest's trees a held-out prediction averages."""
    problem, n_trees = backend.problem, backend.traits.n_estimators
    share = math.exp(-1)
    if backend.traits.is_open:
        drawn = count_design(problem.forest, problem.X.shape, problem.task).n_samples
        drawn_share = drawn / len(problem.X)
        share = math.exp(-drawn_share) if problem.forest.bootstrap else 1 - drawn_share
    # Where every tree draws every row, the rows were cross-fitted.
    return max(share, 1 / n_trees) if share > 0 else min(1, CROSS_FIT_TREES / n_trees)
