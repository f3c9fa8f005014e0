"""Rows beyond the training data, out-of-bag intervals, and the false alarms of `evaluate`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bench.common import make_parser, print_table
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._inference.evaluation import evidence, slices
from gpu_pasr._inference.evaluation.table import tabulate
from gpu_pasr._inference.evaluation.words import Findings
from gpu_pasr._inference.footprint.footprint import Footprint
from gpu_pasr._inference.footprint.outside import mark_outside
from gpu_pasr._inference.footprint.view import View
from gpu_pasr._tables.columns import ColumnCoding

LAWS: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "uniform": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "t, 3 degrees": lambda rng, n: rng.standard_t(3, n),
    "Pareto, index 1.5": lambda rng, n: rng.pareto(1.5, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "Poisson, mean 0.3": lambda rng, n: 1.0 * rng.poisson(0.3, n),
    "90% zeros": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.1),
}
SIZES = (50, 200, 1000)
N_FRESH = 100_000


def limits(n_sets: int) -> None:
    view, rows = View((0,), ("x",), (ColumnCoding(),)), []
    for name, draw in LAWS.items():
        rng, cells = np.random.default_rng(0), []
        fresh = draw(rng, N_FRESH)[:, None]
        for n in SIZES:
            found = []
            for _ in range(n_sets):
                footprint = Footprint.measure(view, draw(rng, n)[:, None], None)
                with warnings.catch_warnings(record=True, action="always") as said:
                    marked = mark_outside(footprint, fresh).sum()
                found.append((marked, len(said), footprint.limits[3, 0]))
            marked, warned, limit = np.transpose(found)
            cells.append(f"{marked.mean():.1f} / {warned.mean():.1%} / {np.median(limit):.3g}")
        rows.append([name, *cells])
    title = f"Of {N_FRESH:,} ordinary rows: mean marked / batches warned of / median upper limit"
    print_table(title, ["Feature", *(f"n = {n:,}" for n in SIZES)], rows)


def out_of_bag(n_sets: int, n: int = 400) -> None:
    found = []
    for seed in range(n_sets):
        rng = np.random.default_rng(seed)
        X = rng.random((2 * n, 5))
        mean = 2 * np.sin(4 * X[:, 0]) + 2 * X[:, 1]
        y = mean + (0.4 + X[:, 2]) * rng.normal(size=2 * n)
        chance = 1 / (1 + np.exp(1.5 - mean))
        options = {"n_replicates": 32, "trees_per_forest": 8, "random_state": seed, "n_jobs": 1}
        regressor = PASRRegressor(ForestDesign(200), **options).fit(X[:n], y[:n])
        classifier = PASRClassifier(ForestDesign(200, min_samples_leaf=5), **options)
        classifier.fit(X[:n], rng.random(n) < chance[:n])
        for name, model, truth, target in (
            ("outcome", regressor, y, {}),
            ("mean", regressor, mean, {"target": "mean"}),
            ("probability", classifier, chance, {}),
        ):
            for where, result, own in (
                ("out of bag", model.oob_uncertainty(**target), truth[:n]),
                ("fresh", model.predict_uncertainty(X[n:], **target), truth[n:]),
                ("in sample", model.predict_uncertainty(X[:n], **target), truth[:n]),
            ):
                lower, upper = (ends.reshape(n, -1)[:, -1] for ends in (result.lower, result.upper))
                inside = np.mean((lower <= own) & (own <= upper))
                found.append((name, where, inside, np.mean(upper - lower)))
    means = pd.DataFrame(found).groupby([0, 1], sort=False).mean()
    rows = [
        [*names, f"{inside:.1%}", f"{width:.3g}"] for names, inside, width in means.itertuples()
    ]
    print_table(f"95% intervals, n = {n}", ["For", "Rows", "Coverage", "Width"], rows)


def alarms(n_sets: int, m: int = 1000) -> None:
    """True intervals for normal outcomes, made too narrow in a quarter of the rows or nowhere."""
    levels, rows = [0.5, 0.8, 0.9, 0.95], []
    reach = np.array([0.6745, 1.2816, 1.6449, 1.96])
    for size, counted, stretch in ((1, 0, 1), (10, 1, 1), (10, 0, 1), (1, 0, 1.4), (10, 1, 1.8)):
        rng, groups, failed = np.random.default_rng(0), np.arange(m) // size, 0
        for _ in range(n_sets):
            X = rng.random((m // size, 10))[groups]
            y = 0.8 * rng.normal(size=m // size)[groups] + 0.6 * rng.normal(size=m)
            y[X[:, 0] > 0.75] *= stretch
            bounds = np.broadcast_to([-reach, reach], (m, 2, 4))
            found = evidence.of_outcomes(y, np.zeros(m), bounds, levels, np.ones(m))
            columns = (slices.Column(str(j), ColumnCoding(), x) for j, x in enumerate(X.T))
            table = tabulate(found, slices.by_features(columns, y * 0), groups if counted else None)
            failed += Findings("outcome", table).is_fault(table).any()
        dependence = (
            "independent" if size == 1 else f"groups of {size}, {'not ' * (not counted)}given"
        )
        rows.append([dependence, stretch, f"{failed / n_sets:.1%}"])
    print_table(
        f"{m:,} rows, 40 slices", ["Rows", "Noise in one slice", "Verdicts that fail"], rows
    )


if __name__ == "__main__":
    parser = make_parser(__doc__, any_backend=False)
    parts = {"limits": (limits, 400), "out-of-bag": (out_of_bag, 12), "alarms": (alarms, 200)}
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for part, (measure, n_sets) in parts.items():
        if args.only in (None, part):
            measure(n_sets // 4 if args.quick else n_sets)
