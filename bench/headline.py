"""A run of replicates against the paper's recipe on scikit-learn, at equal error of the floor.

Ours is `fit` plus `predict_uncertainty` with ``floor="replicates"``. The baseline grows
R = 150 pairs of 500-tree scikit-learn forests, a replicate to each core. It is timed on a few
replicates and scaled, and it is not charged for its nuisance forests.

Both budgets' errors are measured under one law, our fitted one, as the relative spread of
independent estimates at a median fresh row. Those runs use the native engine, which grows the same
trees in law. The baseline's R is then scaled to our error, which falls as 1 / sqrt(R).
"""

from __future__ import annotations

import dataclasses

import joblib
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from bench.common import describe_machine, make_parser, print_table, require, timed
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import predict_pairs
from gpu_pasr.datasets import make_paper_data

PAPER_REPLICATES, PAPER_TREES = 150, 500
# n: (p, q, queries, rtol, queries at which error is measured, baseline trees timed per forest)
CASES = {400: (10, 4, 400, 0.1, 400, 500), 10_000: (30, 6, 1000, 0.1, 60, 40)}


def baseline_seconds_per_tree(data, q: int, n_trees: int) -> tuple[float, np.ndarray]:
    """Wall time for each tree with all cores busy, and the mean prediction."""

    def replicate(seed: int, size: int) -> np.ndarray:
        y = data.draw_continuous(random_state=seed)
        forests = (
            RandomForestRegressor(size, max_features=q, random_state=2 * seed + side)
            for side in range(2)
        )
        return np.array([forest.fit(data.X, y).predict(data.X_query) for forest in forests])

    n_cores = joblib.cpu_count()
    with joblib.Parallel(n_cores) as parallel:

        def run(size: int) -> list:
            return parallel(joblib.delayed(replicate)(seed, size) for seed in range(n_cores))

        run(1)  # starts the workers
        seconds, pairs = min((timed(run, n_trees) for _ in range(2)), key=lambda pair: pair[0])
    return seconds / (2 * n_cores * n_trees), np.mean(pairs, axis=(0, 1))


def floor_errors(model: PASRRegressor, queries: np.ndarray, quick: bool) -> tuple[float, float]:
    """The relative error of our budget and of the paper's, under the model's law."""
    fitted, run = model._fitted, Run.from_options(-1, progress=False)

    def plan(**changes):
        return dataclasses.replace(fitted.plan, **changes)

    def floor(key: int, n_replicates: int) -> np.ndarray:
        job = Job(fitted.backend, plan(key=key, n_replicates=n_replicates))
        return next(job.moments(queries, run))[1].floor[:, 0]

    # Runs of a fraction of each budget give more degrees of freedom for the same work.
    n_runs, part = (8 if quick else 16), model.n_replicates_ // 8
    ours = np.array([floor(key, part) for key in range(n_runs)])
    ours_variance = ours.var(axis=0, ddof=1) * (part - 1) / (model.n_replicates_ - 1)

    size = 32 if quick else 64
    pairs = predict_pairs(
        fitted.backend, plan(key=99, n_trees=PAPER_TREES), range(size), queries, run
    )
    a, b = np.moveaxis(pairs.mean[..., 0] - pairs.mean[..., 0].mean(axis=0), 1, 0)
    products = a * b * size / (size - 1)
    truth = ours.mean(axis=0)
    require(abs(products.mean() / truth.mean() - 1) < 0.2, "the two budgets disagree on the floor")
    paper_variance = products.var(axis=0, ddof=1) / (PAPER_REPLICATES - 1)
    # Each variance is divided by its own run's squared floor, and averaged over the middle rows.
    return typical(ours_variance / truth**2), typical(paper_variance / products.mean(axis=0) ** 2)


def typical(relative_variances: np.ndarray) -> float:
    trimmed = np.sort(relative_variances)[: round(0.95 * len(relative_variances))]
    return float(np.sqrt(trimmed.mean()))


def measure(n: int, backend: str, quick: bool) -> dict[str, str]:
    p, q, m, rtol, n_measured, n_timed = CASES[n]
    data = make_paper_data(n, p, n_queries=m, random_state=0)
    y = data.draw_continuous(random_state=1)
    model = PASRRegressor(
        ForestDesign(max_features=q), floor="replicates", rtol=rtol, backend=backend, random_state=0
    )

    rounds = []
    for _ in range(5 if n < 1000 else 1):
        fitting, _ = timed(model.fit, data.X, y)
        predicting, found = timed(model.predict_uncertainty, data.X_query)
        rounds.append((fitting + predicting, fitting, predicting))
    total, fitting, predicting = min(rounds)
    per_tree, their_prediction = baseline_seconds_per_tree(data, q, n_timed)
    require(np.corrcoef(found.prediction, their_prediction)[0, 1] > 0.85, "predictions differ")

    our_error, paper_error = floor_errors(model, data.X_query[:n_measured], quick)
    our_trees = 2 * model.n_replicates_ * model.trees_per_forest_
    paper_trees = 2 * PAPER_REPLICATES * PAPER_TREES
    matched_trees = paper_trees * (paper_error / our_error) ** 2
    ratio = matched_trees * per_tree / total
    share = fitting / total
    return {
        "Our run": f"{total:.2f} s",
        "Of which `fit`: deployed forest, law, calibration, pilot": f"{share:.0%}",
        "Our R, B_mc": f"{model.n_replicates_}, {model.trees_per_forest_}",
        "Error of the floor: ours, the paper's budget": f"{our_error:.1%}, {paper_error:.1%}",
        "Baseline at R = 150 (scaled)": f"{paper_trees * per_tree:,.0f} s",
        "**Speed-up at equal error**": f"**{ratio:.0f}x**",
        "The engine's share: time a tree": f"{per_tree / (predicting / our_trees):.1f}x",
        "The budget's share: trees at equal error": f"{matched_trees / our_trees:.1f}x",
        "**Speed-up at equal budget**": f"**{our_trees * per_tree / total:.1f}x**",
    }


def main() -> None:
    args = make_parser(__doc__).parse_args()
    print(describe_machine())
    sizes = [400] if args.quick else list(CASES)
    results = [measure(n, args.backend, args.quick) for n in sizes]
    rows = [[label, *(result[label] for result in results)] for label in results[0]]
    print_table("A whole run of replicates", ["", *(f"n = {n:,}" for n in sizes)], rows)


if __name__ == "__main__":
    main()
