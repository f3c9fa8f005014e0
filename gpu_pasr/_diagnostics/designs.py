"""Several forest designs on the same synthetic outcomes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from gpu_pasr._arrays import Floats, to_host
from gpu_pasr._checks import check_count
from gpu_pasr._design import ForestDesign
from gpu_pasr._diagnostics.sources import outcome_variance, paired_weights
from gpu_pasr._diagnostics.weights import effective_neighbors
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._keys import Purpose, derive, shuffled
from gpu_pasr._methods.base import Training
from gpu_pasr._run import Run
from gpu_pasr._task import read_classes, read_numbers
from gpu_pasr.backends.base import PairPlan, Problem
from gpu_pasr.backends.native import NativeBackend
from gpu_pasr.laws.base import normal_draws

_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 250


def compare_designs(
    estimator: PASRRegressor | PASRClassifier,
    X: Any,
    y: Any,
    designs: Mapping[Any, ForestDesign | tuple[ForestDesign, int]],
    *,
    X_query: Any = None,
) -> pd.DataFrame:
    """Tabulate the floor, the resolution and the out-of-bag error of several designs.

    Every design is grown by the native backend on the same synthetic outcomes, so differences
    between the rows of the table are more precise than the rows themselves.

    Parameters
    ----------
    estimator : PASRRegressor or PASRClassifier
        A copy is fitted on `X` and `y`. It supplies the outcome's law, the numbers of replicates
        and of trees in each, the seed and the resources.
    X : array-like or data frame of shape (n, p)
    y : array-like of shape (n,)
    designs : dict
        From a name to a `ForestDesign`, or to a pair of a design and a number of noise columns to
        add to X (augmented bagging). `max_features` counts the noise columns too.
    X_query : array-like or data frame of shape (m, p), optional
        The rows to average over. By default a tenth of X, at most 250 rows, is held out for this.

    Returns
    -------
    pandas.DataFrame
        A row for each design. "covariance_floor" with its "floor_standard_error", "reuse",
        "alignment" and "monte_carlo_variance" are means over the query rows, and
        "effective_neighbors" is their median. "oob_error" is the mean squared out-of-bag error on
        `y`. For classes, each is a mean over the classes' probabilities.
    """
    if not isinstance(estimator, PASRRegressor | PASRClassifier):
        raise TypeError(
            "estimator must be a PASRRegressor or a PASRClassifier, such as "
            f"PASRRegressor(random_state=0); got {type(estimator).__name__}."
        )
    entries = _read_designs(designs)
    model = clone(estimator).set_params(prefit=False, keep_forests=False, checkpoint=None).fit(X, y)
    fitted = model._fitted
    problem = dataclasses.replace(fitted.backend.problem, X=fitted.backend.host_X)
    n_rows, task, plan = len(problem.X), fitted.task, fitted.plan
    y = (
        read_classes(y, n_rows)[1]
        if task.n_classes
        else task.to_working_units(read_numbers(y, n_rows))
    )
    given = None if X_query is None else to_host(model._prepare(X_query)[0])
    key = derive(plan.key, Purpose.DIAGNOSTICS, 2**32)
    order = shuffled(derive(key, 0), n_rows)
    held, kept = np.split(order, [max(1, min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * n_rows)))])

    run = model._run(fitted.backend)
    backends = {
        name: _backend_for(name, problem, design, n_noise, derive(key, 1), run)
        for name, (design, n_noise) in entries.items()
    }
    table = []
    for name in entries:
        backend = backends.pop(name)
        run = model._run(backend)
        forest = backend.fit(y, derive(plan.key, Purpose.DEPLOYED), backend.n_estimators, run)
        held_out = Training(backend, forest, y, plan.key, run).held_out.mean
        if given is None:
            queries = backend.problem.X[held]
            backend = cast(NativeBackend, backend.restricted(kept))
            forest = backend.fit(y[kept], forest.key, backend.n_estimators, run)
            replicates = dataclasses.replace(plan, law=plan.law.take(kept))
        else:
            queries, replicates = _with_noise(given, entries[name][1], derive(key, 2), run), plan
        row = _mean_variances(backend, replicates, queries, run)
        row["oob_error"] = np.mean((task.targets(y) - held_out) ** 2)
        row = {column: value * task.scale**2 for column, value in row.items()}
        row["effective_neighbors"] = np.median(effective_neighbors(backend, forest, queries, run))
        table.append(row)
    return pd.DataFrame(table, index=pd.Index(list(entries), name="design", tupleize_cols=False))


def _read_designs(designs: Any) -> dict[Any, tuple[ForestDesign, int]]:
    if not isinstance(designs, Mapping) or not designs:
        raise ValueError(
            "designs must be a dict from names to designs, such as "
            f"{{'all features': ForestDesign(max_features=None)}}; got {designs!r}."
        )
    entries = {}
    for name, entry in designs.items():
        design, n_noise = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, 0)
        if not isinstance(design, ForestDesign):
            raise TypeError(
                f"designs[{name!r}] must be a ForestDesign, or a pair of one and a number of noise "
                f"columns; got {type(design).__name__}."
            )
        entries[name] = design, check_count(f"The noise columns of designs[{name!r}]", n_noise, 0)
    return entries


def _backend_for(
    name: Any, problem: Problem, design: ForestDesign, n_noise: int, key: int, run: Run
) -> NativeBackend:
    X = _with_noise(problem.X, n_noise, key, run)
    try:
        return NativeBackend(dataclasses.replace(problem, X=X, forest=design))
    except ValueError as error:
        raise ValueError(f"In designs[{name!r}]: {error}") from None


def _with_noise(X: Floats, n_columns: int, key: int, run: Run) -> Floats:
    if n_columns == 0:
        return X
    run.reserve(16 * len(X) * (X.shape[1] + n_columns), f"Adding {n_columns:,} noise columns")
    return np.hstack([X, normal_draws(key, range(n_columns), len(X), run).T])


def _mean_variances(
    backend: NativeBackend, plan: PairPlan, queries: Floats, run: Run
) -> dict[str, Any]:
    """Means over the queries and columns. One pass gives the weights, and they the predictions."""
    task, n_replicates = backend.problem.task, plan.n_replicates
    shape = (2, n_replicates, len(queries), task.width)
    run = run.reserve(24 * int(np.prod(shape)), f"Comparing designs at {len(queries):,} rows")
    pairs, reuse, variance = np.empty(shape), 0.0, outcome_variance(plan.law)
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
        "monte_carlo_variance": forest_noise * plan.n_trees / backend.n_estimators,
    }
