"""Joint inference and diagnostics against brute force: ``python -m bench.joint``.

X is one draw of the paper's predictors. The forest's target and covariance come from refitting the
whole forest on fresh outcomes from the true law. The exit status is 1 if any check fails.
"""

from __future__ import annotations

import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from bench.common import describe_machine, print_table
from gpu_pasr import ForestDesign, PASRRegressor, PASRWarning, compare_designs
from gpu_pasr._core.keys import derive_each
from gpu_pasr._core.run import Run
from gpu_pasr.datasets import make_paper_data
from gpu_pasr.laws.gaussian import GaussianLaw

N_ROWS, N_QUERIES, N_REFITS, RTOL = 200, 20, 1000, 0.2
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


def refit(model: PASRRegressor, Y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The predictions of a whole new forest on each row of Y."""
    keys = derive_each(1, range(len(Y)))[:, None]
    backend = model._fitted.backend
    return backend.predict_forests(Y, keys, backend.traits.n_estimators, queries, Run()).mean[
        :, 0, :, 0
    ]


def fit(seed: int, y: np.ndarray, **options: object):
    return PASRRegressor(**{"rtol": RTOL, "n_jobs": 1, "random_state": seed} | options).fit(
        DATA.X, y
    )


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
    with threadpool_limits(1):
        figures = [figure for study in (against_refits(), designs()) for figure in study]
    n_failed = sum(figure.fails for figure in figures)
    print(f"{n_failed} checks failed." if n_failed else "Every check passed.")
    print_table("Figures", ("Figure", "Value", "Check"), [figure.cells() for figure in figures])
    print(f"\n{time.process_time():.0f} s of one core. {describe_machine()}.")
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
