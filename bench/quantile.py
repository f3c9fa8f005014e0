"""Quantile forests beside quantile-forest, and the bias that small replicate forests would bring.

Each mechanism has one X of 2,000 rows and one set of fresh rows; its outcomes are drawn again for
every fit. The peer keeps every row of a leaf and weighs it by the leaf's size, as we do. Times are
CPU times.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats

from bench.common import describe_machine, make_parser, print_table, require
from bench.honest import N_QUERIES, N_ROWS
from bench.mechanisms import _friedman, _paper, _steps
from bench.other_forests import cpu_timed, regrow, report
from gpu_pasr import ForestDesign, PASRQuantileRegressor
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._methods.quantile import trees_needed
from gpu_pasr.backends.base import PairPlan, Problem, predict_pairs
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.laws.base import SuppliedOutcomes

LEVELS, N_TREES, FEW_ROWS = (0.1, 0.5, 0.9), 300, 500
SETTINGS = {"n_estimators": N_TREES, "max_features": 3, "min_samples_leaf": 5}
N_REPLICATES, FEWEST_TREES = 48, 48

#: From levels of shape (k, 1) or (k, rows) to the true quantiles, (k, rows).
Inverse = Callable[[np.ndarray], np.ndarray]


def mechanisms(rng: np.random.Generator) -> dict[str, tuple[np.ndarray, Inverse]]:
    paper, mean, deviation, _ = _paper(rng, N_ROWS, N_QUERIES)
    (uniform, wave), (normal, steps) = _friedman(rng, len(paper)), _steps(rng, len(paper))
    shape = 0.7 + 4 * uniform[:, 0] * uniform[:, 1] + 2 * uniform[:, 2]
    return {
        "paper, skewed": (paper, lambda u: mean + deviation * stats.expon.ppf(u)),
        "friedman, t3": (uniform, lambda u: wave + 1.5 * stats.t.ppf(u, 3)),
        "changing skew": (uniform, lambda u: stats.gamma.ppf(u, shape, scale=1 + uniform[:, 3])),
        "counts": (normal, lambda u: stats.poisson.ppf(u, 3 * np.exp(steps / 2))),
    }


def draw(inverse: Inverse, size: int, rng: np.random.Generator) -> np.ndarray:
    return inverse(rng.random((size, N_ROWS + N_QUERIES)))[:, :N_ROWS]


def make_problem(X: np.ndarray, **settings: Any) -> Problem:
    return Problem(X, ForestDesign(**SETTINGS | settings), Task("quantiles", points=LEVELS))


def redraw(problem: Problem, outcomes: np.ndarray, n_trees: int, queries: Any) -> PairMoments:
    """The moments of two forests on each of `outcomes`."""
    plan = PairPlan(SuppliedOutcomes(outcomes), len(outcomes), n_trees, key=n_trees)
    pairs = predict_pairs(NativeBackend(problem), plan, range(len(outcomes)), queries, Run())
    return PairMoments.from_pairs(pairs.mean)


def one_fit(X: np.ndarray, y: np.ndarray, truth: np.ndarray, seed: int) -> dict:
    X, queries = X[:N_ROWS], X[N_ROWS:]
    problem = make_problem(X)
    model = PASRQuantileRegressor(
        problem.forest,
        quantiles=LEVELS,
        n_replicates=N_REPLICATES,
        trees_per_forest=max(FEWEST_TREES, trees_needed(problem, y)),
        n_jobs=1,
        random_state=seed,
    ).fit(X, y)
    found = model.predict_uncertainty(queries)
    seconds, again = cpu_timed(lambda: regrow(model, queries))
    require(np.array_equal(again, found.prediction), "the timed forest is not the deployed one")
    cube = np.stack([found.lower, found.prediction, found.upper])
    require(all(np.all(np.diff(cube, axis=a) >= 0) for a in (0, 2)), "bounds are out of order")

    peer = RandomForestQuantileRegressor(max_samples_leaf=None, random_state=seed, **SETTINGS)
    peer_seconds, peer_point = cpu_timed(
        lambda: peer.fit(X, y).predict(queries, list(LEVELS), weighted_leaves=True)
    )
    return {
        "error": [np.mean((point - truth) ** 2, axis=0) for point in (again, peer_point)],
        "seconds": [seconds, peer_seconds],
        "floor": found.covariance_floor.mean(axis=0),
        "covered": np.mean((found.lower <= truth) & (truth <= found.upper), axis=0),
        "width": np.mean(found.upper - found.lower, axis=0),
    }


def measure(X: np.ndarray, inverse: Inverse, n_fits: int, n_redraws: int, rng: Any) -> dict:
    truth = inverse(np.array(LEVELS)[:, None]).T[N_ROWS:]
    fits = [one_fit(X, y, truth, seed) for seed, y in enumerate(draw(inverse, n_fits, rng))]
    cell = {name: np.mean([fit[name] for fit in fits], axis=0) for name in fits[0]}
    true = redraw(make_problem(X[:N_ROWS]), draw(inverse, n_redraws, rng), N_TREES, X[N_ROWS:])
    return cell | {"floor": cell["floor"] / true.floor.mean(axis=0), "error": cell["error"] ** 0.5}


def small_forests(X: np.ndarray, outcomes: np.ndarray, leaf: int) -> Iterator[list]:
    """How forests of few trees differ from the deployed size, on the same outcomes."""
    problem, queries = make_problem(X[:FEW_ROWS], min_samples_leaf=leaf), X[-100:]
    outcomes = outcomes[:, :FEW_ROWS]
    whole = redraw(problem, outcomes, N_TREES, queries)
    floor, needed = whole.floor.mean(axis=0), trees_needed(problem, outcomes[0])
    for n_trees in (4, 16, needed):
        small = redraw(problem, outcomes, n_trees, queries)
        ratio = small.floor.mean(axis=0) / floor
        gap = np.mean(small.mean - whole.mean, axis=0) / np.sqrt(floor)
        size = f"{n_trees} (auto's least)" if n_trees == needed else n_trees
        yield [size, listed(ratio, ".2f"), listed(gap, "+.2f")]


def listed(values: Any, form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def main() -> None:
    quick = make_parser(__doc__, any_backend=False).parse_args().quick
    rng = np.random.default_rng(0)
    laws = mechanisms(rng)
    n_fits, n_redraws = (1, 8) if quick else (5, 40)
    cells = {name: measure(*law, n_fits, n_redraws, rng) for name, law in laws.items()}
    rows = [
        [
            name,
            " / ".join(listed(errors, ".2f") for errors in cell["error"]),
            "{:.2f} / {:.2f}".format(*cell["seconds"] * 1000 / N_TREES),
            listed(cell["floor"], ".2f"),
            listed(100 * cell["covered"], ".1f"),
            listed(cell["width"], ".2f"),
        ]
        for name, cell in cells.items()
    ]
    header = ["Mechanism", "RMSE", "ms a tree", "Floor over true", "Coverage, %", "Width"]
    print_table(f"gpu_pasr / quantile-forest at {LEVELS} ({describe_machine()})", header, rows)
    error, seconds, floor, covered = (
        np.array([cell[key] for cell in cells.values()])
        for key in ("error", "seconds", "floor", "covered")
    )
    print()
    report(error[:, 0] / error[:, 1], seconds[:, 1] / seconds[:, 0], floor, covered)

    rows = [
        [name, leaf, *row]
        for name, leaf in (("paper, skewed", 1), ("paper, skewed", 5), ("counts", 5))
        for row in small_forests(laws[name][0], draw(laws[name][1], 2 * n_redraws, rng), leaf)
    ]
    header = ["Mechanism", "Leaf", "Trees", "Floor over the full forest's", "Bias / root floor"]
    print_table(f"Small replicate forests, on {FEW_ROWS} rows", header, rows)


if __name__ == "__main__":
    main()
