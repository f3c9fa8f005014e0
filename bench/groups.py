"""Coverage at new groups, tests of effects that whole groups get, and the warning of repeats.

Half of the noise is shared within a group, and none of it is a Gaussian copula: the group effects
are skewed for a quantity, on the logit scale for classes, and a gamma frailty for survival.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestRegressor

from bench.common import Resumable, make_parser, print_table, verdict
from bench.mechanisms import CLASSIFICATION, REGRESSION, Rng
from gpu_pasr import (
    ForestDesign,
    PASRCausal,
    PASRClassifier,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRSurvival,
)
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._nuisance.repeats import warn_of_repeats
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.native.backend import NativeBackend

N_FEATURES, N_NEW = 6, 200
TIMES, LEVELS = (0.5, 1.0), (0.25, 0.9)


@dataclass(frozen=True)
class Layout:
    """The groups' sizes, and how many of the features a group's rows share."""

    sizes: tuple[int, ...]
    n_shared: int
    are_copies: bool = False

    def draw(self, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        X = rng.random((len(groups), N_FEATURES))
        shared = [0, 2, 4, 1, 3, 5][: self.n_shared]
        X[:, shared] = rng.random((len(self.sizes), len(shared)))[groups]
        return X, groups


LAYOUTS = {
    "200 sites of 5": Layout((5,) * 200, 6),
    "300 rows, 3 copies": Layout((3,) * 300, 6, are_copies=True),
    "100 of 10, half shared": Layout((10,) * 100, 3),
    "50 of 20, none shared": Layout((20,) * 50, 0),
    "150 of 1 to 40": Layout((1,) * 60 + (3,) * 40 + (8,) * 30 + (20,) * 15 + (40,) * 5, 3),
    "one of 400, 150 of 4": Layout((400,) + (4,) * 150, 3),
    "12 of 50": Layout((50,) * 12, 3),
}


def signal(X: np.ndarray) -> np.ndarray:
    return 2 * X[:, 0] + np.sin(6 * X[:, 1]) + X[:, 2] * X[:, 3] - 1.25


def noise(rng: Rng, groups: np.ndarray) -> np.ndarray:
    shared = (rng.gamma(4, size=groups.max() + 1) - 4) / 2
    return (shared[groups] + rng.normal(size=len(groups))) / np.sqrt(2)


Case = tuple[Any, tuple[np.ndarray, ...], np.ndarray]  # an estimator, its outcomes, and the truth


def _mean(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    return PASRRegressor(), (signal(X) + noise(rng, groups),), signal(new)


def _users_forest(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    return PASRRegressor(RandomForestRegressor(max_features=2)), *_mean(rng, X, groups, new)[1:]


def _learned(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    return PASRRegressor(floor="learned"), *_mean(rng, X, groups, new)[1:]


def _binary(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    y = rng.random(len(X)) < expit(1.5 * signal(X) + 1.8 * rng.normal(size=len(X))[groups])
    chance = expit(1.5 * signal(new) + 1.8 * rng.normal(size=(20_000, 1))).mean(axis=0)
    return PASRClassifier(), (y,), np.column_stack([1 - chance, chance])


def _three(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    def logits(X: np.ndarray) -> np.ndarray:
        return np.column_stack([signal(X), 2 * X[:, 4] - 1, 0 * X[:, 0]])

    own = logits(X) + 1.5 * rng.normal(size=(len(X), 3))[groups] + rng.gumbel(size=(len(X), 3))
    truth = softmax(logits(new) + 1.5 * rng.normal(size=(5000, 1, 3)), axis=2).mean(axis=0)
    return PASRClassifier(), (own.argmax(axis=1),), truth


def _quantiles(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    truth = signal(new)[:, None] + np.quantile(noise(rng, np.arange(200_000)), LEVELS)
    return PASRQuantileRegressor(quantiles=LEVELS), (signal(X) + noise(rng, groups),), truth


def _survival(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    frailty = rng.exponential(size=len(X))[groups]
    event = rng.exponential(size=len(X)) / (frailty * np.exp(signal(X) / 2))
    end = rng.uniform(0.5, 4, len(X))[groups] * rng.uniform(0.5, 1, len(X))
    truth = 1 / (1 + np.exp(signal(new) / 2)[:, None] * TIMES)
    return PASRSurvival(times=TIMES), (np.minimum(event, end), event <= end), truth


def _effect(rng: Rng, X: np.ndarray, groups: np.ndarray, new: np.ndarray) -> Case:
    treated = (rng.random(len(X)) < 0.5)[groups]
    return PASRCausal(), (signal(X) + treated * X[:, 4] + noise(rng, groups), treated), new[:, 4]


USERS_FOREST = "mean, scikit-learn's forest"
TARGETS: dict[str, Callable[..., Case]] = {
    "mean": _mean,
    "probability": _binary,
    USERS_FOREST: _users_forest,
    "mean, learned floor": _learned,
    "three classes": _three,
    "quantiles": _quantiles,
    "survival": _survival,
    "effect": _effect,
}
UNEQUAL = "150 of 1 to 40"


def _fit(target: str, layout: str, seed: int, **options: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """A fitted model, new rows, and the truth there."""
    rng, plan = np.random.default_rng([seed, 1]), LAYOUTS[layout]
    (X, groups), new = plan.draw(rng), rng.random((N_NEW, N_FEATURES))
    model, outcomes, truth = TARGETS[target](rng, X, groups, new)
    if plan.are_copies:
        outcomes = tuple(column[np.searchsorted(groups, groups)] for column in outcomes)
    model.set_params(random_state=seed, n_jobs=1, **options)
    return model.fit(X, *outcomes, groups=groups), new, truth


def cover_truth(target: str, layout: str, seed: int) -> list[float]:
    """The coverage and the width, with the default budget."""
    model, new, truth = _fit(target, layout, seed)
    options = {"target": "mean"} if isinstance(model, PASRRegressor) else {}
    bounds = model.predict_interval(new, **options)
    return [_share_inside(bounds, truth), float(np.diff(bounds).mean())]


def cover_outcomes(target: str, layout: str, seed: int) -> list[float]:
    """The same for outcomes at new groups. Their intervals use no replicates."""
    model, _, _ = _fit(target, layout, seed, n_replicates=2, trees_per_forest=1)
    rng = np.random.default_rng([seed, 4])
    new = rng.random((1000, N_FEATURES))
    bounds, y = (
        model.predict_interval(new),
        signal(new) + noise(rng, np.arange(4000)).reshape(4, -1),
    )
    return [_share_inside(bounds, y), float(np.diff(bounds).mean())]


def _share_inside(bounds: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((bounds[..., 0] <= truth) & (truth <= bounds[..., 1])))


NULL_LAYOUTS = {
    "40 of 10": Layout((10,) * 40, 3),
    "30 of 2 to 40": Layout((2,) * 10 + (8,) * 10 + (20,) * 7 + (40,) * 3, 0),
}


def null_p_values(through: str, layout: str, seed: int) -> list[float]:
    """Tests of treatments that do nothing, and that half of the groups get."""
    rng = np.random.default_rng([seed, 2])
    X, groups = NULL_LAYOUTS[layout].draw(rng)
    y, options = signal(X) + noise(rng, groups), {"random_state": seed, "n_jobs": 1}
    arms = np.column_stack([rng.permutation(groups.max() + 1)[groups] % 2 for _ in range(4)])
    if through == "PASRCausal":
        model = PASRCausal(**options).fit(X, y, arms[:, 0], groups=groups)
        return [float(model.contrast(X, np.full(len(X), 1 / len(X))).p_value)]
    table = np.hstack([arms, X])
    some = table[rng.permutation(len(X))[:50]]
    rows = np.tile(some, (4, 2, 1, 1))
    for feature in range(4):
        rows[feature, :, :, feature] = [[1], [0]]
    weights = np.kron(np.eye(4), np.repeat([1, -1], len(some)) / len(some))
    regressor = PASRRegressor(**options).fit(table, y, groups=groups)
    return regressor.contrast(rows.reshape(-1, table.shape[1]), weights).p_value.tolist()


def _sites(copies: int, n_shared: int = 6, jitter: float = 0, share: float = 1) -> Any:
    def draw(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray]:
        n_sites = int(share * n) // copies
        X, groups = Layout((copies,) * n_sites + (1,) * (n - copies * n_sites), n_shared).draw(rng)
        return X + jitter * rng.normal(size=X.shape), signal(X) + noise(rng, groups)

    return draw


def _scattered(
    features: Callable[[Rng, int], np.ndarray], deviation: float, copies: int = 1
) -> Any:
    def draw(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray]:
        X = features(rng, n // copies)
        y = rng.normal(np.sin(3 * X[:, 0]) + X[:, -1] * X[:, 0] + X.mean(axis=1), deviation)
        return np.repeat(X, copies, axis=0), np.repeat(y, copies)

    return draw


def _collinear(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=(n, 2)) @ rng.normal(size=(2, 12)) + 0.02 * rng.normal(size=(n, 12))


def _one_hot(rng: Rng, n: int) -> np.ndarray:
    return np.hstack([np.eye(k)[rng.integers(k, size=n)] for k in (12, 6, 4)])


def _ratings(rng: Rng, n: int) -> np.ndarray:
    return np.clip(rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 6)), -2, 2).round()


def _of_mechanism(mechanism: Any) -> Any:
    return lambda rng, n: ((sample := mechanism(rng, n, 1)).X, sample.y)


DEPENDENT = {
    "5 visits": _sites(5),
    "2 visits": _sites(2),
    "25 visits": _sites(25),
    "5 visits, features moved by 1% of their range": _sites(5, jitter=0.01),
    "5 visits, half of the features shared": _sites(5, n_shared=3),
    "4 visits, in a third of the rows": _sites(4, share=1 / 3),
    "every row twice": _scattered(lambda rng, n: rng.normal(size=(n, 5)), 1, 2),
    "every row twice, discrete X": _scattered(lambda rng, n: rng.integers(4, size=(n, 4)), 1, 2),
}
INDEPENDENT = {
    **{name: _of_mechanism(draw) for name, draw in (REGRESSION | CLASSIFICATION).items()},
    "8 cells": _scattered(lambda rng, n: rng.integers(2, size=(n, 3)), 1),
    "256 cells, little noise": _scattered(lambda rng, n: rng.integers(4, size=(n, 4)), 0.1),
    "one feature, no noise": _scattered(lambda rng, n: rng.random((n, 1)), 0),
    "two rounded features": _scattered(lambda rng, n: rng.normal(size=(n, 2)).round(1), 0.1),
    "collinear, little noise": _scattered(_collinear, 0.1),
    "one-hot columns": _scattered(_one_hot, 0.1),
    "correlated ratings": _scattered(_ratings, 0.1),
}


def look_for_repeats(name: str, n: int, seed: int) -> list[float]:
    """Whether `fit` would warn, and the seconds that it takes to decide."""
    X, y = (DEPENDENT | INDEPENDENT)[name](np.random.default_rng([seed, 3]), n)
    task = Task("classes", int(y.max()) + 1) if name in CLASSIFICATION else Task()
    backend = NativeBackend(Problem(X.astype(float), ForestDesign(), task))
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        warn_of_repeats(backend, y.astype(float), seed, Run())
        return [len(caught), time.process_time() - start]


def _percent(values: np.ndarray) -> str:
    return f"{values.mean():.1%} ± {100 * values.std(ddof=1) / np.sqrt(len(values)):.1f}"


def _tabulate(saved: Resumable, cover: Any, title: str, cells: list[tuple]) -> list[float]:
    """Print and return the coverage of each (target, layout, number of data sets)."""
    rows, means = [], []
    for target, layout, n_sets in cells:
        shares, widths = np.array([saved.get(cover, target, layout, s) for s in range(n_sets)]).T
        rows.append([target, layout, n_sets, _percent(shares), f"{widths.mean():.2f}"])
        means.append(shares.mean())
    print_table(title, ["Target", "Groups", "Data sets", "Coverage", "Width"], rows)
    return means


def report_outcomes(saved: Resumable, n_sets: int) -> None:
    cells = [("mean", layout, n_sets) for layout in LAYOUTS] + [(USERS_FOREST, UNEQUAL, n_sets)]
    low, *_, high = sorted(_tabulate(saved, cover_outcomes, "95% intervals for outcomes", cells))
    verdict("Outcomes", f"{low:.1%} to {high:.1%}", "93.5% to 96.5%", 0.935 <= low <= high <= 0.965)


def report_truths(saved: Resumable, n_sets: int) -> None:
    cells = [
        (target, layout, n_sets)
        for target in TARGETS
        for layout in (LAYOUTS if target in ("mean", "probability") else [UNEQUAL])
    ]
    low = min(_tabulate(saved, cover_truth, "95% intervals for true values", cells))
    verdict("At worst", f"{low:.1%}", "91%", low >= 0.91)


def report_nulls(saved: Resumable, n_sets: int) -> None:
    rows = []
    for through, multiple in (("contrast", 1), ("PASRCausal", 3)):
        for layout in NULL_LAYOUTS:
            found = [saved.get(null_p_values, through, layout, s) for s in range(multiple * n_sets)]
            rows.append([through, layout, np.size(found), np.mean(np.less(found, 0.05))])
    shown = [[*row[:3], f"{row[3]:.1%}"] for row in rows]
    print_table("Null effects, at the 5% level", ["Through", "Groups", "Tests", "Rejected"], shown)
    worst = max(row[3] for row in rows)
    verdict("Rejected, at worst", f"{worst:.1%}", "8%", worst <= 0.08)


def report_warning(saved: Resumable, n_sets: int) -> None:
    sizes, rows, alarms = (200, 1000, 10_000), [], 0
    for name in DEPENDENT | INDEPENDENT:
        counts = [
            int(sum(saved.get(look_for_repeats, name, n, seed)[0] for seed in range(n_sets)))
            for n in sizes
        ]
        rows.append([name, "yes" if name in DEPENDENT else "no", *counts])
        alarms += sum(counts) * (name in INDEPENDENT)
    header = ["Data", "Dependent", *(f"n = {n:,}" for n in sizes)]
    print_table(f"Warnings of repeats, in {n_sets} data sets", header, rows)
    verdict("False alarms", str(alarms), "0", alarms == 0)


def report_cost(saved: Resumable, n_sets: int) -> None:
    name, n = "friedman", 20_000
    X, y = INDEPENDENT[name](np.random.default_rng(0), n)
    start = time.process_time()
    PASRRegressor(random_state=0, n_jobs=1).fit(X, y)
    fitting, looking = time.process_time() - start, look_for_repeats(name, n, 0)[1]
    found = f"{looking:.2f} s of {fitting:.0f} s"
    verdict(f"Looking for repeats in {n:,} rows", found, "1%", looking < fitting / 100)


PARTS = {
    "outcomes": report_outcomes,
    "truths": report_truths,
    "nulls": report_nulls,
    "warning": report_warning,
    "cost": report_cost,
}


def main() -> None:
    parser = make_parser(__doc__, any_backend=False)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--sets", type=int, default=40, help="data sets for each of the main cells")
    args = parser.parse_args()
    for part in args.parts or PARTS:
        PARTS[part](Resumable("groups", args), 3 if args.quick else args.sets)


if __name__ == "__main__":
    main()
