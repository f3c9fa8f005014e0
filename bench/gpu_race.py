"""Races the cuda, cuml and native backends on a machine with a GPU.

Each grows the same design: replicate forests toward 1,000 queries, a deployed forest, and then a
whole default fit with one call. cuda must first give native's bits, and cuML its accuracy. A
backend that cannot run, or that refuses a size, is shown with its reason.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.common import describe_machine, make_parser, print_table, require, timed
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import mean_task
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.datasets import make_paper_data

BACKENDS = ("native", "cuda", "cuml")
#: Rows, and then the replicates and the trees of a forest in the first two jobs.
SIZES = {400: (64, 50), 10_000: (16, 50), 100_000: (8, 25), 1_000_000: (4, 25)}
MOST_ROWS_FOR_A_FIT = 100_000


def jobs(data: Any, n_replicates: int, n_trees: int) -> dict[str, Callable[[str], Any]]:
    """Each job returns the seconds that a backend took, and its predictions."""
    y = data.draw_continuous(random_state=1)
    task, run = mean_task(y), Run.from_options(-1, progress=False)
    working = task.to_working_units(y)
    keys = np.arange(2 * n_replicates, dtype=np.uint64).reshape(-1, 2)

    def warmed_up(name: str) -> Any:
        backend = choose_backend(Problem(data.X, ForestDesign(n_trees), task), name).backend
        backend.predict_forests(working[None], keys[:1, :1], 2, data.X_query, run)
        return backend

    def replicates(name: str) -> Any:
        arguments = np.tile(working, (n_replicates, 1)), keys, n_trees, data.X_query, run
        seconds, found = timed(warmed_up(name).predict_forests, *arguments)
        return seconds, task.to_original_units(found.mean[0, 0, :, 0])

    def deployed(name: str) -> Any:
        backend = warmed_up(name)
        seconds, found = timed(
            lambda: backend.fit(working, 0, 4 * n_trees, run).predict(data.X_query, run)
        )
        return seconds, task.to_original_units(found.mean[:, 0])

    def default_fit(name: str) -> Any:
        model = PASRRegressor(backend=name, progress=False, random_state=0)
        seconds, found = timed(lambda: model.fit(data.X, y).predict_uncertainty(data.X_query))
        return seconds, found.prediction

    chosen = {f"{keys.size * n_trees:,} replicate trees": replicates}
    chosen[f"{4 * n_trees} deployed trees"] = deployed
    if len(y) <= MOST_ROWS_FOR_A_FIT:
        chosen["default fit and call"] = default_fit
    return chosen


def race(job: Callable[[str], Any], truth: np.ndarray, refusals: dict[str, str]) -> list[str]:
    cells = []
    for name in BACKENDS:
        try:
            seconds, found = job(name)
        except (RuntimeError, MemoryError) as error:
            if name == "native":
                raise
            refusals[name] = str(error)
            cells.append("did not run")
            continue
        if name == "native":
            native_seconds, expected = seconds, found
        require(name == "cuml" or np.array_equal(found, expected), "cuda differs from native")
        errors = [np.mean((values - truth) ** 2) for values in (found, expected)]
        require(errors[0] < 1.5 * errors[1], f"{name}'s forest is far less accurate")
        cells.append(f"{seconds:.2f} ({native_seconds / seconds:.1f}x)")
    return cells


def main() -> None:
    args = make_parser(__doc__, any_backend=False).parse_args()
    rows, refusals = [], {}
    for n_rows, budget in ({400: (4, 25)} if args.quick else SIZES).items():
        data = make_paper_data(n_rows, 30, n_queries=1000, random_state=0)
        for label, job in list(jobs(data, *budget).items())[: 2 if args.quick else None]:
            rows.append([f"{n_rows:,}", label, *race(job, data.query_mean, refusals)])
    print_table(
        f"Seconds, and speed against native: {describe_machine()}", ["n", "Job", *BACKENDS], rows
    )
    for name, reason in refusals.items():
        print(f"- {name}: {reason}")


if __name__ == "__main__":
    main()
