"""Survival forests beside scikit-survival's, on mechanisms whose S(t | x) is known.

Each mechanism has one X of 2,000 rows and one set of fresh rows; its times are drawn again for
every fit. Curves are compared at three times. The peer takes about a quarter of a second a tree, so
errors and CPU times are compared on one outcome, with 50 trees on both sides.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from sksurv.ensemble import RandomSurvivalForest
from sksurv.util import Surv

from bench.common import describe_machine, make_parser, print_table, require
from bench.mechanisms import _friedman, _paper, _steps
from bench.other_forests import cpu_timed, regrow, report
from gpu_pasr import ForestDesign, PASRSurvival
from gpu_pasr._core.run import Run

N_ROWS, N_QUERIES, N_TREES = 2000, 300, 200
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


def compare(X: Any, outcome: Any, queries: Any, times: Any, truth: Any, n_trees: int) -> dict:
    """Errors and times a tree, ours and the peer's, for forests of `n_trees` on one outcome."""
    settings = SETTINGS | {"n_estimators": n_trees}
    model = PASRSurvival(ForestDesign(**settings), times=times, random_state=0, **BUDGET)
    model.fit(X, *outcome)
    seconds, point = cpu_timed(lambda: regrow(model, queries))
    require(np.allclose(point, model.predict(queries)), "the timed forest is another one")
    peer = RandomSurvivalForest(n_jobs=1, random_state=0, **settings)
    y = Surv.from_arrays(outcome[1] == 1, outcome[0])
    peer_seconds, curves = cpu_timed(
        lambda: peer.fit(X, y).predict_survival_function(queries, return_array=True)
    )
    peer_point = curves[:, np.searchsorted(peer.unique_times_, times, side="right") - 1]
    return {
        "error": np.array([np.mean((each - truth) ** 2) for each in (point, peer_point)]),
        "seconds": np.array([seconds, peer_seconds]) / n_trees,
    }


def true_floor(model: Any, outcomes: list[np.ndarray], queries: np.ndarray) -> float:
    """The mean covariance of two forests, over outcomes drawn from the mechanism."""
    keys = np.arange(2 * len(outcomes), dtype=np.uint64).reshape(-1, 2)
    pairs = model._fitted.backend.predict_forests(np.array(outcomes), keys, 12, queries, Run()).mean
    return np.mean(np.prod(pairs - pairs.mean(axis=0), axis=1).sum(axis=0)) / (len(outcomes) - 1)


def measure(X: Any, event: Any, censoring: Any, sizes: tuple[int, int, int], rng: Any) -> dict:
    n_fits, n_compared_trees, n_redraws = sizes
    time, happened = draw(event, censoring, rng)
    times = np.quantile(time[happened == 1], EVENT_SHARES)
    truth = np.column_stack([np.broadcast_to(event.sf(t), len(X))[N_ROWS:] for t in times])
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
    cell |= compare(X, outcome, queries, times, truth, n_compared_trees)
    return cell | {"censored": 1 - happened.mean()}


def main() -> None:
    sizes = (
        (1, 5, 30) if make_parser(__doc__, any_backend=False).parse_args().quick else (10, 50, 200)
    )
    rng = np.random.default_rng(0)
    cells = {name: measure(*parts, sizes, rng) for name, parts in mechanisms(rng).items()}
    rows = [
        [
            name,
            f"{cell['censored']:.0%}",
            "{:.4f} / {:.4f}".format(*np.sqrt(cell["error"])),
            "{:.2f} / {:.1f}".format(*cell["seconds"] * 1000),
            f"{cell['floor']:.2f}",
            ", ".join(f"{share:.1%}" for share in cell["covered"]),
            f"{cell['width']:.2f}",
        ]
        for name, cell in cells.items()
    ]
    header = ["Mechanism", "Censored", "RMSE", "ms a tree", "Floor over true", "Coverage", "Width"]
    print_table(f"gpu_pasr / scikit-survival ({describe_machine()})", header, rows)
    error, seconds, floors, covered = (
        np.array([cell[key] for cell in cells.values()])
        for key in ("error", "seconds", "floor", "covered")
    )
    print()
    report(np.sqrt(error[:, 0] / error[:, 1]), seconds[:, 1] / seconds[:, 0], floors, covered)


if __name__ == "__main__":
    main()
