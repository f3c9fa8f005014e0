"""Replicates at scale: time and peak memory. Each job runs in a process of its own."""

from __future__ import annotations

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from bench.common import describe_machine, make_parser, print_table, require, timed, verdict
from bench.peers import Case
from bench.trees import nanoseconds_per_visit
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.datasets import make_paper_data


def whole_job(n: int, p: int, m: int, n_estimators: int, options: dict) -> tuple[float, float]:
    """Seconds for fit and predict_uncertainty, and the process's peak gigabytes, data included."""
    make_parser(None)
    data = make_paper_data(n, p, n_queries=m, random_state=0)
    y = data.draw_continuous(random_state=1)
    design = ForestDesign(n_estimators, max_features=6 if p == 30 else 4)
    model = PASRRegressor(design, random_state=0, progress=False, **options)
    seconds, found = timed(lambda: model.fit(data.X, y).predict_uncertainty(data.X_query))
    y_new = np.random.default_rng(2).normal(data.query_mean, np.sqrt(data.query_variance))
    covered = np.mean((found.lower <= y_new) & (y_new <= found.upper))
    require(0.91 < covered < 0.99, f"the intervals cover {covered:.1%}")
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(work, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def seconds_per_tree(n: int, backend: str) -> tuple[float, float]:
    """One core's time for a replicate tree once X is ranked, and nanoseconds a visit."""
    data = make_paper_data(n, 30, n_queries=1000, random_state=0)
    y = data.draw_continuous(random_state=1)
    grower = choose_backend(Problem(data.X, ForestDesign(max_features=6)), backend)[0]
    n_trees, keys = max(16, 2_000_000 // n), np.zeros((1, 1), np.uint64)
    queries = data.X_query
    rounds = [
        timed(grower.predict_forests, y[None], keys, n_trees, queries, Run()) for _ in range(2)
    ]
    per_visit = nanoseconds_per_visit(Case(data.X, y, data.X_query, 6), 4)
    return min(seconds for seconds, _ in rounds) / n_trees, per_visit


def one_row_milliseconds() -> tuple[float, float]:
    """The median time for one row from kept forests at n = 400, and their megabytes."""
    data = make_paper_data(random_state=0)
    y = data.draw_continuous(random_state=1)
    kept, plain = (
        PASRRegressor(keep_forests=keep, random_state=0).fit(data.X, y) for keep in (True, False)
    )
    expected = plain.predict_uncertainty(data.X_query[:50]).covariance_floor
    calls = [timed(kept.predict_uncertainty, row[None]) for row in data.X_query[:50]]
    floors = np.concatenate([found.covariance_floor for _, found in calls])
    require(np.array_equal(floors, expected), "kept forests changed the answer")
    groups = kept._fitted.kept.value.stored
    n_bytes = sum(forests.n_bytes for forests, _ in groups)
    return 1e3 * np.median([seconds for seconds, _ in calls]), n_bytes / 1e6


def main() -> None:
    args = make_parser(__doc__).parse_args()
    print(describe_machine())
    large = 100_000 if args.quick else 1_000_000
    small = {"n_replicates": 16, "trees_per_forest": 2}
    # (n, p, queries, deployed trees, options)
    jobs = [
        *((20_000, 10, 1000, 2000, small | {"memory_limit": limit}) for limit in ("auto", "100MB")),
        *((20_000, 10, m, 50, small) for m in (large // 4, large)),
        *((2000, 10, 1000, 50, small | {"n_replicates": R}) for R in (200, 8000)),
    ]
    rows = []
    for n, p, m, n_estimators, options in jobs:
        options = options | {"backend": args.backend}
        seconds, peak = in_new_process(whole_job, n, p, m, n_estimators, options)
        settings = n_estimators, options["n_replicates"], options.get("memory_limit", "auto")
        rows.append([f"{n:,}", p, f"{m:,}", *settings, f"{seconds:.1f}", f"{peak:.2f}"])
    header = ["n", "p", "Queries", "Trees", "R", "memory_limit", "Seconds", "Peak GB"]
    print_table("Whole jobs with B_mc = 2", header, rows)

    print()
    (before, visit_before), (after, visit_after) = (
        in_new_process(seconds_per_tree, n, args.backend) for n in (large // 10, large)
    )
    value = f"{after / before:.1f}x: {1e3 * before:.1f} to {1e3 * after:.0f} ms"
    value += f", {visit_before:.1f} to {visit_after:.1f} ns a visit"
    verdict(f"Time a tree, n = {large // 10:,} to {large:,}", value, "14x", after / before <= 14)
    milliseconds, megabytes = one_row_milliseconds()
    value = f"{milliseconds:.1f} ms, from {megabytes:.0f} MB of trees"
    verdict("One row with keep_forests=True", value, "20 ms", milliseconds < 20)


if __name__ == "__main__":
    main()
