"""Survival forests on mechanisms whose S(t | x) is known, beside scikit-survival and ranger.

Each mechanism has one X of 2,000 rows and one set of fresh rows; its times are drawn again for
every fit. Curves are judged at three times.

The peers keep a curve at every distinct time, so their cost grows with the number of those. In the
race, all three get times rounded up to one grid, and predict the whole curve on it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import stats
from sksurv.ensemble import RandomSurvivalForest
from sksurv.util import Surv

from bench.common import describe_machine, make_parser, print_table, require
from bench.mechanisms import _friedman, _paper, _steps
from bench.other_forests import cpu_timed, report
from bench.peers import Case, has_ranger, run_ranger
from gpu_pasr import ForestDesign, PASRSurvival
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend

N_ROWS, N_QUERIES, N_TREES, N_TIMES = 2000, 300, 200, 40
SETTINGS = {"n_estimators": N_TREES, "max_features": "sqrt", "min_samples_leaf": 10}
BUDGET = {"n_replicates": 48, "trees_per_forest": 16, "n_jobs": 1}
EVENT_SHARES = [0.15, 0.5, 0.85]


def mechanisms(rng: np.random.Generator) -> dict[str, tuple]:
    """X, and the laws of the event and censoring times at each row."""
    paper, mean, _, _ = _paper(rng, N_ROWS, N_QUERIES)
    mean = (mean - mean.mean()) / mean.std()
    (friedman, wave), (steps, level) = _friedman(rng, len(paper)), _steps(rng, len(paper))
    wave = (wave - 14.4) / 8
    return {
        "paper, Weibull": (
            paper, stats.weibull_min(1.5, scale=np.exp(-0.5 * mean)), stats.uniform(0, 3),
        ),
        "friedman, log-normal": (
            friedman, stats.lognorm(0.5 + friedman[:, 5], scale=np.exp(wave)), stats.expon(0, 3),
        ),
        "steps, censored by x": (
            steps, stats.expon(0, np.exp(-level)), stats.uniform(0, 1.5 + 1.5 * (steps[:, 1] > 0)),
        ),
        "no signal, heavily censored": (steps, stats.gamma(2, scale=1.5), stats.uniform(0, 3.5)),
    }  # fmt: skip


def draw(event: Any, censoring: Any, rng: np.random.Generator) -> np.ndarray:
    """The training rows' times and events, of shape (2, n)."""
    times = [law.rvs(N_ROWS + N_QUERIES, random_state=rng)[:N_ROWS] for law in (event, censoring)]
    return np.stack([np.minimum(*times), times[0] <= times[1]])


def ours(case: Case, grid: np.ndarray, n_trees: int) -> tuple[float, np.ndarray]:
    """CPU seconds to grow a forest and predict, and the curves at `grid`. So too for each peer."""
    task, run = Task("survival", points=tuple(grid.tolist())), Run()

    def work() -> np.ndarray:
        backend = choose_backend(Problem(case.X, ForestDesign(**SETTINGS), task), "native").backend
        return backend.fit(case.y, 0, n_trees, run).predict(case.queries, run).mean

    return cpu_timed(work)


def scikit_survival(case: Case, grid: np.ndarray, n_trees: int) -> tuple[float, np.ndarray]:
    peer = RandomSurvivalForest(n_jobs=1, random_state=0, **SETTINGS | {"n_estimators": n_trees})
    y = Surv.from_arrays(case.y[1] == 1, case.y[0])
    seconds, curves = cpu_timed(
        lambda: peer.fit(case.X, y).predict_survival_function(case.queries, return_array=True)
    )
    return seconds, curves[:, np.searchsorted(peer.unique_times_, grid, side="right") - 1]


_RANGER_SCRIPT = """
outcome <- matrix(read("y"), ncol = 2); y <- survival::Surv(outcome[, 1], outcome[, 2])
spent <- system.time({
  forest <- ranger(x = x, y = y, num.trees = sizes[2], mtry = sizes[3], min.node.size = sizes[4],
                   oob.error = FALSE, num.threads = 1, verbose = FALSE, seed = 1)
  found <- predict(forest, queries, num.threads = 1, verbose = FALSE)
})
curves <- rbind(found$unique.death.times, found$survival)
writeBin(c(spent[["user.self"]] + spent[["sys.self"]], curves), "out")
"""


def ranger(case: Case, grid: np.ndarray, n_trees: int) -> tuple[float, np.ndarray]:
    # Its least leaf counts bootstrap draws, where the others count distinct rows.
    leaf = round(SETTINGS["min_samples_leaf"] / (1 - math.exp(-1)))
    out = run_ranger(_RANGER_SCRIPT, case, n_trees, leaf)
    curves = out[1:].reshape(-1, len(case.queries) + 1).T
    return out[0], curves[1:, np.searchsorted(curves[0], grid, side="right") - 1]


def true_curves(event: Any, times: np.ndarray) -> np.ndarray:
    """At the fresh rows."""
    size = N_ROWS + N_QUERIES
    return np.column_stack([np.broadcast_to(event.sf(t), size)[N_ROWS:] for t in times])


def race(X: Any, event: Any, censoring: Any, contenders: dict, n_trees: int) -> np.ndarray:
    """Each contender's error and seconds a tree, (2, contenders), on one draw of the outcomes."""
    time, happened = draw(event, censoring, np.random.default_rng(1))
    grid = np.quantile(time[happened == 1], np.arange(1, N_TIMES + 1) / N_TIMES)
    rounded = grid[np.minimum(np.searchsorted(grid, time), N_TIMES - 1)]
    max_features = math.isqrt(X.shape[1])
    case = Case(X[:N_ROWS], np.stack([rounded, happened]), X[N_ROWS:], max_features)
    judged = [round(share * N_TIMES) - 1 for share in EVENT_SHARES]
    truth, found = true_curves(event, grid[judged]), []
    for contender in contenders.values():
        seconds, curves = contender(case, grid, n_trees)
        found.append([np.sqrt(np.mean((curves[:, judged] - truth) ** 2)), seconds / n_trees])
    errors, _ = results = np.transpose(found)
    require(errors.max() < 1.5 * errors.min(), "one library's curves are far from the others'")
    return results


def true_floor(model: Any, outcomes: list[np.ndarray], queries: np.ndarray) -> float:
    """The mean covariance of two forests, over outcomes drawn from the mechanism."""
    keys = np.arange(2 * len(outcomes), dtype=np.uint64).reshape(-1, 2)
    pairs = model._fitted.backend.predict_forests(np.array(outcomes), keys, 12, queries, Run()).mean
    return np.mean(np.prod(pairs - pairs.mean(axis=0), axis=1).sum(axis=0)) / (len(outcomes) - 1)


def measure(X: Any, event: Any, censoring: Any, sizes: tuple[int, int], rng: Any) -> dict:
    n_fits, n_redraws = sizes
    time, happened = draw(event, censoring, rng)
    times = np.quantile(time[happened == 1], EVENT_SHARES)
    truth = true_curves(event, times)
    X, queries = X[:N_ROWS], X[N_ROWS:]
    found: dict[str, list] = {"floor": [], "covered": [], "width": []}
    for seed in range(n_fits):
        outcome = draw(event, censoring, rng)
        model = PASRSurvival(ForestDesign(**SETTINGS), times=times, random_state=seed, **BUDGET)
        result = model.fit(X, *outcome).predict_uncertainty(queries)
        curves = np.stack([result.lower, result.prediction, result.upper])
        require(np.all(np.diff(curves, axis=0) >= 0), "a prediction is outside its bounds")
        require(np.all(np.diff(curves, axis=2) <= 0), "a curve rises")
        found["floor"].append(result.covariance_floor.mean())
        found["covered"].append(np.mean((result.lower <= truth) & (truth <= result.upper), axis=0))
        found["width"].append(np.mean(result.upper - result.lower))
    cell = {name: np.mean(values, axis=0) for name, values in found.items()}
    cell["floor"] /= true_floor(
        model, [draw(event, censoring, rng) for _ in range(n_redraws)], queries
    )
    return cell | {"censored": 1 - happened.mean()}


def main() -> None:
    parser = make_parser(__doc__, any_backend=False)
    parser.add_argument("--race", action="store_true", help="only errors and times beside peers")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    laws = mechanisms(rng)

    contenders = {"gpu_pasr": ours, "scikit-survival": scikit_survival}
    if has_ranger():
        contenders["ranger"] = ranger
    errors, seconds = np.stack(
        [race(*parts, contenders, 10 if args.quick else 50) for parts in laws.values()], axis=1
    )
    rows = [
        [name, " / ".join(f"{e:.4f}" for e in error), " / ".join(f"{1e3 * s:.2f}" for s in spent)]
        for name, error, spent in zip(laws, errors, seconds, strict=True)
    ]
    title = f"{' / '.join(contenders)} ({describe_machine()})"
    print_table(title, ["Mechanism", "RMSE", "ms a tree"], rows)
    if args.race:
        return

    sizes = (1, 30) if args.quick else (10, 200)
    cells = {name: measure(*parts, sizes, rng) for name, parts in laws.items()}
    rows = [
        [
            name,
            f"{cell['censored']:.0%}",
            f"{cell['floor']:.2f}",
            ", ".join(f"{share:.1%}" for share in cell["covered"]),
            f"{cell['width']:.2f}",
        ]
        for name, cell in cells.items()
    ]
    print_table(
        "Intervals", ["Mechanism", "Censored", "Floor over true", "Coverage", "Width"], rows
    )
    floors, covered = ([cell[key] for cell in cells.values()] for key in ("floor", "covered"))
    print()
    report(errors[:, :1] / errors[:, 1:], seconds[:, 1:] / seconds[:, :1], floors, covered)


if __name__ == "__main__":
    main()
