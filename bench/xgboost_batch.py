"""The XGBoost backend against a plain loop of XGBoost fits: the same floors, and the time."""

from __future__ import annotations

import functools
import time

import numpy as np
import xgboost

from bench.common import describe_machine, make_parser, print_table, require, verdict
from gpu_pasr import ForestDesign, covariance_floor
from gpu_pasr.datasets import make_paper_data

DESIGN = ForestDesign(bootstrap=False, max_samples=0.632, max_features=4, min_samples_leaf=5)
# Rows, replicates and trees in each forest.
SIZES = [(200, 64, 10), (400, 32, 30), (5000, 16, 5)]


def plain_loop_floor(X, Y, queries, design, n_trees, n_jobs):
    """The floor from one XGBoost fit for each forest.

    Also returns the standard error of its gap from another such estimate on the same `Y`.
    """
    settings = {
        "n_estimators": 1,
        "num_parallel_tree": n_trees,
        "learning_rate": 1,
        "reg_lambda": 0,
        "max_depth": 0,
        "min_child_weight": design.min_samples_leaf,
        "subsample": design.max_samples,
        "colsample_bynode": (design.max_features + 0.5) / X.shape[1],
        "n_jobs": n_jobs,
    }
    a, b = (
        np.array(
            [
                xgboost.XGBRegressor(random_state=2 * r + side, **settings)
                .fit(X, y)
                .predict(queries)
                for r, y in enumerate(Y)
            ],
            dtype=np.float64,
        )
        for side in range(2)
    )
    floor = np.sum((a - a.mean(axis=0)) * (b - b.mean(axis=0)), axis=0) / (len(Y) - 1)
    noise = np.var(a - b, axis=0, ddof=1) / 2
    return floor, np.sqrt(2 * (2 * np.abs(floor) * noise + noise**2) / (len(Y) - 1))


def least_cpu_seconds(works, n_repeats):
    """Each work's least processor time and its result. They take turns, to share any drift."""
    seconds, results = np.empty((n_repeats, len(works))), [None] * len(works)
    for repeat, index in np.ndindex(seconds.shape):
        start = time.process_time()
        results[index] = works[index]()
        seconds[repeat, index] = time.process_time() - start
    return seconds.min(axis=0), results


def main() -> None:
    args = make_parser(__doc__, any_backend=False).parse_args()
    rows, ratios = [], []
    for n_rows, n_replicates, n_trees in SIZES[:1] if args.quick else SIZES:
        data = make_paper_data(n_rows, 10, n_queries=200, random_state=0)
        Y = np.array([data.draw_continuous(random_state=r) for r in range(n_replicates)])
        problem = data.X, Y, data.X_query, DESIGN
        options = {"trees_per_forest": n_trees, "backend": "xgboost", "n_jobs": 1}
        works = (
            functools.partial(covariance_floor, *problem, **options, random_state=0),
            functools.partial(plain_loop_floor, *problem, n_trees, 1),
        )
        seconds, (batched, (plain, gap_error)) = least_cpu_seconds(works, 3)
        gaps = (batched.estimate - plain) / gap_error
        require(np.mean(gaps**2) < 1.5 and abs(gaps.mean()) < 0.5, f"floors differ at n={n_rows}")
        ratios.append(seconds[1] / seconds[0])
        floors = f"{batched.estimate.mean():.4f}", f"{plain.mean():.4f}"
        times = (f"{value:.2f}" for value in (*seconds, ratios[-1]))
        rows.append([n_rows, n_replicates, n_trees, *floors, *times])
    header = ["n", "R", "Trees", "Batch floor", "Loop floor", "Batch (s)", "Loop (s)", "Speed-up"]
    print_table(f"XGBoost {xgboost.__version__}, one thread; {describe_machine()}", header, rows)
    verdict("Least speed-up", f"{min(ratios):.2f}", "at least 1", min(ratios) >= 1)


if __name__ == "__main__":
    main()
