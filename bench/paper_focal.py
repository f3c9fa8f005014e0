"""The paper's focal scenarios: coverage, variance against B, and the error of a single run."""

from __future__ import annotations

import argparse

import forestci
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from bench.common import Resumable, print_table, verdict
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, covariance_floor
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.datasets import make_paper_data

FOCAL = [(400, 10, 4), (200, 30, 6), (200, 200, 15)]
# The paper's coverage in percent, for PASR and the jackknife. It gives n = p = 200 only as a plot.
PAPER_COVERAGE = {
    ("continuous", 400, 10): "94.2, 89.8",
    ("binary", 400, 10): "94.9, 78.3",
    ("continuous", 200, 30): "94.5, 89.9",
    ("binary", 200, 30): "95.0, 79.1",
}
FOREST_SIZES = [1, 2, 4, 8, 16, 32, 64]
Z = 1.959964


def design_for(q: int, sampling: str = "bootstrap", n_estimators: int = 500) -> ForestDesign:
    """ranger's forest with min.node.size = 5, which is what the paper grows."""
    fraction = None if sampling == "bootstrap" else float(sampling)
    return ForestDesign(
        n_estimators, q, fraction is None, fraction, min_samples_split=6, rules="ranger"
    )


def coverage(
    outcome: str, n: int, p: int, q: int, seed: int, jackknife: bool, backend: str
) -> list:
    """PASR's coverage on one data set, then the jackknife's if it is wanted."""
    data = make_paper_data(n, p, queries="jittered", random_state=seed)
    options = {"method": "paper", "rtol": 0.12, "backend": backend, "n_jobs": 1}
    design, rng = design_for(q), np.random.default_rng([seed, 1])
    if outcome == "continuous":
        y = data.draw_continuous(random_state=rng)
        truth = rng.normal(data.query_mean, np.sqrt(data.query_variance))
        model = PASRRegressor(design, random_state=seed, **options).fit(data.X, y)
    else:
        y, truth = data.draw_binary(random_state=rng), data.query_probability
        model = PASRClassifier(design, random_state=seed, **options).fit(data.X, y)
    found = model.predict_uncertainty(data.X_query)
    lower, upper = (bound.reshape(len(truth), -1)[:, -1] for bound in (found.lower, found.upper))
    covered = [np.mean((lower <= truth) & (truth <= upper))]
    if jackknife:
        # A split limit of 4 distinct rows is the nearest that scikit-learn has to 6 draws.
        forest = RandomForestRegressor(1000, max_features=q, min_samples_split=4, random_state=seed)
        forest.fit(data.X, y)
        variance = np.maximum(forestci.random_forest_error(forest, data.X.shape, data.X_query), 0)
        variance += 0 if found.noise_variance is None else found.noise_variance
        covered.append(np.mean(np.abs(forest.predict(data.X_query) - truth) <= Z * variance**0.5))
    return covered


def variance_curve(outcome: str, backend: str) -> dict:
    """The variance of forests of each size, and Theorem 1's value from separate draws."""
    data = make_paper_data(queries="jittered", random_state=0)
    draw = data.draw_continuous if outcome == "continuous" else data.draw_binary
    grower = choose_backend(Problem(data.X, design_for(4)), backend)[0]

    def variance(n_trees: int, seed: int) -> float:
        keys = np.random.default_rng(seed).integers(2**63, size=(150, 1), dtype=np.uint64)
        queries = data.X_query
        found = grower.predict_forests(draw(150, random_state=seed), keys, n_trees, queries, Run())
        return float(found.mean.var(axis=0, ddof=1).mean())

    floor = covariance_floor(
        data.X, draw(400, random_state=0), data.X_query, design_for(4), trees_per_forest=3,
        backend=backend, random_state=0,
    ).estimate.mean()  # fmt: skip
    one_tree = variance(1, 1000)
    return {
        "floor": floor,
        "observed": [variance(size, size) for size in FOREST_SIZES],
        "theorem": [floor + (one_tree - floor) / size for size in FOREST_SIZES],
    }


def single_run_error(n: int, queries: str, seed: int, backend: str) -> list:
    """Each method's relative error against the true floor on one data set: its size, and mean."""
    data = make_paper_data(n, n_queries=200, queries=queries, random_state=seed)
    design = design_for(4)
    n_trees = 3 if queries == "jittered" else 10
    Y = data.draw_continuous(1500, random_state=seed + 1)
    options = {"trees_per_forest": n_trees, "backend": backend, "random_state": seed, "n_jobs": 1}
    truth = covariance_floor(data.X, Y, data.X_query, design, **options).estimate
    errors = []
    for method in ("paper", "calibrated"):
        model = PASRRegressor(design, method=method, n_replicates=600, **options).fit(data.X, Y[0])
        floor = model.predict_uncertainty(data.X_query).covariance_floor
        errors.append([np.sqrt(np.mean((floor / truth - 1) ** 2)), floor.mean() / truth.mean() - 1])
    return errors


def report_focal(saved: Resumable, args: argparse.Namespace) -> dict:
    """Print the three comparisons, and return the variance curves."""
    n_sets, n_jackknifes = (4, 1) if args.quick else (30, 8)
    rows, binary = [], []
    for outcome in ("continuous", "binary"):
        for n, p, q in FOCAL:
            runs = [
                saved.get(coverage, outcome, n, p, q, seed, seed < n_jackknifes, args.backend)
                for seed in range(n_sets)
            ]
            ours = 100 * np.array([run[0] for run in runs])
            jackknife = 100 * np.mean([run[1] for run in runs[:n_jackknifes]])
            error = ours.std(ddof=1) / np.sqrt(n_sets)
            paper = PAPER_COVERAGE.get((outcome, n, p), "not given")
            rows.append(
                [
                    outcome,
                    f"{n}, {p}",
                    f"{ours.mean():.1f} ± {error:.1f}",
                    f"{jackknife:.1f}",
                    paper,
                ]
            )
            binary += [ours.mean()] * (outcome == "binary")
    header = ["Outcome", "n, p", "PASR", "Jackknife", "The paper's PASR, jackknife"]
    print_table("Coverage at the paper's test points, %", header, rows)
    print()
    value = ", ".join(f"{share:.1f}%" for share in binary)
    verdict("Binary coverage", value, "95 ± 1.5", np.all(np.abs(np.subtract(binary, 95)) <= 1.5))

    curves = {o: saved.get(variance_curve, o, args.backend) for o in ("continuous", "binary")}
    gap = max(np.abs(np.divide(c["observed"], c["theorem"]) - 1).max() for c in curves.values())
    print(f"- Largest gap between variance against B and Theorem 1: {gap:.1%}")

    rows = []
    for n, n_draws in [(400, 2)] if args.quick else [(400, 6), (4000, 2)]:
        for queries, most in (("jittered", 0.5), ("fresh", 1.0)):
            runs = [
                saved.get(single_run_error, n, queries, s, args.backend) for s in range(n_draws)
            ]
            errors = np.mean(runs, axis=0)
            cells = (f"{size:.0%} ({mean:+.0%})" for size, mean in errors)
            rows.append([f"{n:,}", queries, *cells, f"{errors[1, 0] / errors[0, 0]:.2f}", most])
    header = ["n", "Queries", "paper", "calibrated", "Ratio", "Target"]
    print_table("One run's floor: root mean square error (mean error)", header, rows)
    return curves
