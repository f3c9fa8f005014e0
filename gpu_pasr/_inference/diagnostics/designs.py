"""Several forest designs on the same synthetic outcomes."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import hold_out
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import read_classes, read_numbers
from gpu_pasr._inference.diagnostics.sources import paired_weights
from gpu_pasr._inference.diagnostics.weights import effective_neighbors
from gpu_pasr._inference.fitted import Call, reserve_working_memory
from gpu_pasr._intake.cross_fitting import CrossFit
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Backend, PairPlan, Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.laws.base import normal_draws

_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 250


def tabulate_designs(
    call: Call,
    y: Any,
    designs: dict[Any, tuple[ForestDesign, int]],
    X_query: Any,
    resources: Run,
    cross_fit: CrossFit | None,
) -> pd.DataFrame:
    """`y` is the model's own outcome, and each design comes with its number of noise columns."""
    fitted, problem = call.fitted, call.fitted.backend.problem.on_host
    n_rows, task, plan = len(problem.X), fitted.task, fitted.plan
    y = (
        read_classes(y, n_rows)[1]
        if task.n_classes
        else task.to_working_units(read_numbers(y, n_rows))
    )
    given = None if X_query is None else call.queries(X_query)
    key = derive(plan.key, Purpose.DIAGNOSTICS, 2**32)
    held, kept = hold_out(derive(key, 0), n_rows, problem.groups, _HELD_OUT_SHARE, _MOST_HELD_OUT)

    backends = {
        name: _backend_for(name, problem, design, n_noise, derive(key, 1), call.run)
        for name, (design, n_noise) in designs.items()
    }
    table, losses, forest_key = [], [], derive(plan.key, Purpose.DEPLOYED)
    for name in designs:
        backend = backends.pop(name)
        run = reserve_working_memory(backend, resources)
        forest = backend.fit(y, forest_key, backend.traits.n_estimators, run)
        noise = backend.problem.X[:, problem.X.shape[1] :]
        refitted = cross_fit and cross_fit.with_columns(noise)
        held_out = Training(backend, forest, y, plan.key, run, refitted).held_out.mean
        if given is None:
            queries = backend.problem.X[held]
            backend = backend.like(backend.problem.take(kept))
            forest = backend.fit(y[kept], forest_key, backend.traits.n_estimators, run)
            replicates = dataclasses.replace(plan, law=plan.law.take(kept))
        else:
            queries, replicates = _with_noise(given, designs[name][1], derive(key, 2), run), plan
        row = _mean_variances(backend, replicates, queries, run)
        losses.append(np.mean((task.targets(y) - held_out) ** 2, axis=1) * task.scale**2)
        row = {column: value * task.scale**2 for column, value in row.items()}
        row["effective_neighbors"] = np.median(effective_neighbors(forest, queries, run))
        table.append(row)
    index = pd.Index(list(designs), name="design", tupleize_cols=False)
    frame = pd.DataFrame(table, index=index).assign(**_out_of_bag_columns(np.array(losses)))
    frame.insert(len(table[0]) - 1, "oob_error", frame.pop("oob_error"))  # its released place
    return frame


def _out_of_bag_columns(losses: Floats) -> dict[str, Floats]:
    """From each design's loss at each row. Designs share the rows, so their gaps vary less."""
    errors = losses.mean(axis=1)
    unit = errors.max() or 1.0  # the square of a squared error could overflow
    relative = losses / unit
    return {
        "oob_error": errors,
        "oob_standard_error": unit * stats.sem(relative, axis=1),
        "oob_gap_standard_error": unit * stats.sem(relative - relative[errors.argmin()], axis=1),
    }


def _backend_for(
    name: Any, problem: Problem, design: ForestDesign, n_noise: int, key: int, run: Run
) -> Backend:
    X = _with_noise(problem.X, n_noise, key, run)
    try:
        return choose_backend(
            dataclasses.replace(problem, X=X, forest=design, draws_rows=None), "auto", True, run
        ).backend
    except ValueError as error:
        raise ValueError(f"In designs[{name!r}]: {error}") from None


def _with_noise(X: Floats, n_columns: int, key: int, run: Run) -> Floats:
    if n_columns == 0:
        return X
    run.reserve(16 * len(X) * (X.shape[1] + n_columns), f"Adding {n_columns:,} noise columns")
    return np.hstack([X, normal_draws(key, range(n_columns), len(X), run).T])


def _mean_variances(backend: Backend, plan: PairPlan, queries: Floats, run: Run) -> dict[str, Any]:
    """Means over the queries and columns. One pass gives the weights, and they the predictions."""
    task, n_replicates = backend.problem.task, plan.n_replicates
    shape = (2, n_replicates, len(queries), task.width)
    run = run.reserve(24 * int(np.prod(shape)), f"Comparing designs at {len(queries):,} rows")
    pairs, reuse, variance = np.empty(shape), 0.0, plan.law.variance
    for chunk, replicate, y, first, second in paired_weights(backend, plan, queries, run):
        pairs[:, replicate, chunk] = first @ task.targets(y), second @ task.targets(y)
        reuse += np.sum(first.multiply(second) @ variance) / pairs[0].size
    forest_noise = np.mean((pairs[0] - pairs[1]) ** 2) / 2
    pairs -= pairs.mean(axis=1, keepdims=True)
    products = np.mean(pairs[0] * pairs[1], axis=(1, 2)) * n_replicates / (n_replicates - 1)
    # Two centred replicates are mirror images, so their spread says nothing.
    error = products.std(ddof=1) / np.sqrt(n_replicates) if n_replicates > 2 else np.inf
    floor = max(products.mean(), 0)
    return {
        "covariance_floor": floor,
        "floor_standard_error": error,
        "reuse": reuse,
        "alignment": floor - reuse,
        "monte_carlo_variance": forest_noise * plan.n_trees / backend.traits.n_estimators,
    }
