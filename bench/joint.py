"""Joint inference and diagnostics against brute force: ``python -m bench.joint``.

X is one draw of the paper's predictors. The forest's target and covariance come from refitting the
whole forest on fresh outcomes from the true law. The exit status is 1 if any check fails.
"""

from __future__ import annotations

import dataclasses
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from bench.common import describe_machine, print_table
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning, compare_designs
from gpu_pasr._core.keys import derive_each
from gpu_pasr._core.run import Run
from gpu_pasr.datasets import make_paper_data
from gpu_pasr.laws.gaussian import GaussianLaw

N_ROWS, N_QUERIES, N_REFITS, N_SETS, RTOL = 200, 20, 1000, 120, 0.2
GRID = np.linspace(-1.5, 1.5, 10)
INERT = (6, 8, 9)  # the columns that the continuous outcome does not depend on
# The paper's mean true floors at n = 400, p = 10, by q and then by sampling scheme.
PAPER_FLOORS = {1: (0.046, 0.071, 0.082), 4: (0.168, 0.285, 0.373), 10: (0.204, 0.321, 0.450)}
SCHEMES = {
    "50%": {"bootstrap": False, "max_samples": 0.5},
    "bootstrap": {},
    "80%": {"bootstrap": False, "max_samples": 0.8},
}

DATA = make_paper_data(N_ROWS, 10, n_queries=N_QUERIES, random_state=0)
ROWS = DATA.X_query


@dataclass(frozen=True)
class Figure:
    """A measured value, and the range it must be in if it is checked."""

    name: str
    value: float
    error: float | None = None
    allowed: tuple[float, float] | None = None

    @property
    def fails(self) -> bool:
        return self.allowed is not None and not self.allowed[0] <= self.value <= self.allowed[1]

    def cells(self) -> tuple[str, str, str]:
        error = "" if self.error is None else f" ± {self.error:.3f}"
        verdict = "" if self.allowed is None else "FAILS" if self.fails else "passes"
        return self.name, f"{self.value:.3f}{error}", verdict


def averaged(name: str, values: list, allowed: tuple[float, float] | None = None) -> Figure:
    """The mean over independent data sets, with its standard error."""
    return Figure(name, np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)), allowed)


def set_column(rows: np.ndarray, column: int, values: np.ndarray | list) -> np.ndarray:
    stacked = np.tile(rows, (len(values), 1))
    stacked[:, column] = np.repeat(values, len(rows))
    return stacked


def covers(lower: np.ndarray, upper: np.ndarray, target: np.ndarray) -> np.ndarray:
    return (lower <= target) & (target <= upper)


def refit(model: PASRRegressor | PASRClassifier, Y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The predictions of a whole new forest on each row of Y."""
    keys = derive_each(1, range(len(Y)))[:, None]
    backend = model._fitted.backend
    return backend.predict_forests(Y, keys, backend.traits.n_estimators, queries, Run()).mean[
        :, 0, :, 0
    ]


def fit(seed: int, y: np.ndarray, estimator: type = PASRRegressor, **options: object):
    return estimator(**{"rtol": RTOL, "n_jobs": 1, "random_state": seed} | options).fit(DATA.X, y)


def with_true_law(model: PASRRegressor) -> PASRRegressor:
    fitted, task = model._fitted, model._fitted.task
    law = GaussianLaw(task.to_working_units(DATA.mean), np.sqrt(DATA.variance) / task.scale)
    model._fitted = dataclasses.replace(fitted, plan=dataclasses.replace(fitted.plan, law=law))
    return model


def against_refits() -> Iterator[Figure]:
    near = ROWS + 0.01 * np.eye(10)[0]
    queries, one = np.vstack([ROWS, near, set_column(ROWS, 0, [-1, 1])]), np.eye(N_QUERIES)
    kinds = {
        "two rows": np.kron([1, 0, 0, 0], one - np.roll(one, 1, axis=0)),
        "one row at two values of x1": np.kron([0, 0, -1, 1], one),
        "mean of 20 rows": np.kron([1, 0, 0, 0], one.mean(axis=0, keepdims=True)),
        "nearly identical rows": np.kron([1, -1, 0, 0], one),
    }
    weights = np.vstack(list(kinds.values()))
    kind_of = np.repeat(list(kinds), [len(rows) for rows in kinds.values()])
    Y = DATA.draw_continuous(N_REFITS, random_state=1)
    truth = np.cov(refit(fit(0, Y[0]), Y, queries).T)
    true_errors = np.sqrt(np.diag(weights @ truth @ weights.T))
    off_diagonal = np.triu_indices(len(queries), 1)

    for law, allowed in (("true law", (0.85, 1.15)), ("fitted law", None)):
        models = [fit(seed, Y[seed], rtol=0.1) for seed in range(6)]
        models = [with_true_law(model) for model in models] if allowed else models
        matrices = [model.predict_covariance(queries) for model in models]
        errors = np.array([model.contrast(queries, weights).standard_error for model in models])
        traces = [np.trace(matrix) / np.trace(truth) for matrix in matrices]
        yield averaged(f"{law}: variances over the refits'", traces, allowed)
        agreement = [np.corrcoef(C[off_diagonal], truth[off_diagonal])[0, 1] for C in matrices]
        yield averaged(f"{law}: covariances' correlation with the refits'", agreement, allowed)
        for kind in kinds:
            ratios = np.sqrt(np.mean((errors / true_errors)[:, kind_of == kind] ** 2, axis=1))
            is_checked = kind != "nearly identical rows"
            yield averaged(
                f"{law}: standard error over the refits', {kind}",
                ratios,
                allowed if is_checked else None,
            )
    alone = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)[:, :N_QUERIES])
    shares = np.mean(errors[:, kind_of == "nearly identical rows"] / alone, axis=1)
    yield averaged(
        "standard error of nearly identical rows' difference over one's", shares, (0, 0.2)
    )


def true_nulls() -> Iterator[Figure]:
    """Each feature that has no effect is moved from its 15th to its 85th percentile."""
    rng, ends = np.random.default_rng(2), np.quantile(DATA.X, [0.15, 0.85], axis=0).T
    cases = {
        "no signal": (rng.normal(size=(N_SETS, N_ROWS)), range(10)),
        "inert features": (DATA.draw_continuous(N_SETS, random_state=rng), INERT),
    }
    for name, (Y, columns) in cases.items():
        queries = np.vstack([set_column(ROWS, column, ends[column]) for column in columns])
        single = np.kron(np.eye(len(columns)), np.kron([-1, 1], np.eye(N_QUERIES)))
        weights = np.vstack([single, single.reshape(len(columns), N_QUERIES, -1).mean(axis=1)])
        p_values = [fit(seed, y).contrast(queries, weights).p_value for seed, y in enumerate(Y)]
        parts = np.split(np.less(p_values, 0.05), [len(single)], axis=1)
        for kind, rejected in zip(("one row", "mean of 20 rows"), parts, strict=True):
            yield averaged(f"nulls rejected, {name}: {kind}", rejected.mean(axis=1), (0, 0.07))


def true_curve() -> np.ndarray:
    """The continuous outcome's true partial dependence on x1."""

    def terms(x1: np.ndarray) -> np.ndarray:
        return 0.9 * np.sin(1.1 * x1) + 0.18 * x1 * ROWS[:, 1]

    return np.mean(DATA.query_mean - terms(ROWS[:, 0]) + terms(GRID[:, None]), axis=1)


def bands(is_binary: bool) -> Iterator[Figure]:
    kind, estimator = ("binary", PASRClassifier) if is_binary else ("continuous", PASRRegressor)
    draw = DATA.draw_binary if is_binary else DATA.draw_continuous
    Y = draw(N_REFITS // 2, random_state=3)
    profile = set_column(ROWS[:1], 0, GRID)
    expected = refit(fit(0, Y[0], estimator), Y, set_column(ROWS, 0, GRID)).mean(axis=0)
    expected = expected.reshape(len(GRID), N_QUERIES)
    curve = expected.mean(axis=1)
    found = defaultdict(list)
    for seed, y in enumerate(draw(N_SETS, random_state=4)):
        model = fit(seed, y, estimator)
        result = model.partial_dependence(ROWS, 0, grid=GRID)
        band = result.simultaneous_lower, result.simultaneous_upper
        found["pointwise band"].append(covers(result.lower, result.upper, curve).mean())
        found["simultaneous band"].append(covers(*band, curve).all())
        if is_binary:
            bounds = model.predict_interval(profile, simultaneous=True)[:, 1]
        else:
            bounds = model.predict_interval(profile, target="mean", simultaneous=True)
            found["truth"].append(covers(*band, true_curve()).all())
        found["predict_interval along one row"].append(covers(*bounds.T, expected[:, 0]).all())
    if truth := found.pop("truth", None):
        yield averaged(f"true curve covered, {kind}: simultaneous band", truth)
    for name, values in found.items():
        yield averaged(f"expected curve covered, {kind}: {name}", values, (0.93, 1))


def designs() -> Iterator[Figure]:
    data = make_paper_data(400, 10, n_queries=200, queries="jittered", random_state=0)
    y = data.draw_continuous(random_state=5)
    grid = {
        (q, scheme): ForestDesign(100, q, min_samples_split=6, rules="ranger", **settings)
        for q in PAPER_FLOORS
        for scheme, settings in SCHEMES.items()
    }
    blind = {"blind": ForestDesign(100, max_features=1, splitter="random")}
    estimator = PASRRegressor(n_replicates=200, trees_per_forest=10, n_jobs=1, random_state=0)
    table = compare_designs(estimator, data.X, y, grid | blind, X_query=data.X_query)
    floors = table["covariance_floor"].to_numpy()[:-1].reshape(3, 3)
    for (q, scheme), floor, error, published in zip(
        grid,
        floors.ravel(),
        table["floor_standard_error"],
        np.ravel(list(PAPER_FLOORS.values())),
        strict=False,
    ):
        yield Figure(
            f"fitted law: floor, q = {q}, {scheme} (true in the paper: {published:.3f})",
            floor,
            error,
        )
    steps = min((floors[1:] / floors[:-1]).min(), (floors[:, 1:] / floors[:, :-1]).min())
    yield Figure("smallest ratio of floors as q or the sample grows", steps, None, (1, np.inf))
    for name, place in (("splits ignore y", -1), ("q = 4, bootstrap", 4)):
        row = table.iloc[place]
        error = row["floor_standard_error"] / row["covariance_floor"]
        allowed = (-3 * error, 3 * error) if place == -1 else (3 * error, 1)
        share = row["alignment"] / row["covariance_floor"]
        yield Figure(f"alignment over the floor, {name}", share, error, allowed)


def main() -> int:
    warnings.simplefilter("ignore", PASRWarning)
    studies = (against_refits(), true_nulls(), bands(is_binary=False), bands(is_binary=True))
    with threadpool_limits(1):
        figures = [figure for study in (*studies, designs()) for figure in study]
    n_failed = sum(figure.fails for figure in figures)
    print(f"{n_failed} checks failed." if n_failed else "Every check passed.")
    print_table("Figures", ("Figure", "Value", "Check"), [figure.cells() for figure in figures])
    print(f"\n{time.process_time():.0f} s of one core. {describe_machine()}.")
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
