"""Coverage of the default method at fresh rows, on the mechanisms in bench/mechanisms.py.

A cell is a mechanism, a size and a leaf limit, averaged over independent data sets. Width is given
relative to the narrowest constant-width interval around the predictions that covers 95% of the
cell. The deployed forest has 300 trees, and the replicate budget is a small one.
"""

from __future__ import annotations

import forestci
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from bench.common import Resumable, make_parser, print_table, require, verdict
from bench.mechanisms import CLASSIFICATION, REGRESSION
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor

LEVELS = [0.8, 0.95, 0.99]
LEAVES = (1, 20)
DATA_SETS = {200: 60, 1000: 8, 4000: 3, 20_000: 1}
N_QUERIES, N_OUTCOME_QUERIES = 400, 3000
BUDGET = {"n_replicates": 64, "trees_per_forest": 8, "n_jobs": 1}


def _covers(bounds: np.ndarray, truth: np.ndarray) -> list[float]:
    """Coverage at each level, from bounds of shape (*truth.shape, 2, n_levels)."""
    require(np.isfinite(bounds).all(), "a bound is not finite")
    inside = (bounds[..., 0, :] <= truth[..., None]) & (truth[..., None] <= bounds[..., 1, :])
    return inside.reshape(-1, bounds.shape[-1]).mean(axis=0).tolist()


def _draw(name: str, n: int, seed: int):
    return (REGRESSION | CLASSIFICATION)[name](
        np.random.default_rng([n, seed]), n, N_OUTCOME_QUERIES
    )


def one_data_set(name: str, n: int, leaf: int, seed: int, backend: str) -> dict:
    sample = _draw(name, n, seed)
    queries, truth = sample.X_new[:N_QUERIES], sample.truth[:N_QUERIES]
    estimator = PASRRegressor if name in REGRESSION else PASRClassifier
    design = ForestDesign(300, min_samples_leaf=leaf)
    model = estimator(design, backend=backend, random_state=seed, **BUDGET).fit(sample.X, sample.y)
    result = {}
    if name in REGRESSION:
        result["outcome"] = _covers(model.predict_interval(sample.X_new, LEVELS), sample.y_new)
        bounds = model.predict_interval(queries, LEVELS, target="mean")
        prediction = model.predict(queries)
    else:
        bounds, prediction = model.predict_interval(queries, LEVELS), model.predict_proba(queries)
    return result | {
        "truth": _covers(bounds, truth),
        "width": np.diff(bounds[..., 1], axis=-1).mean(),
        "errors": np.abs(prediction - truth).ravel().round(5).tolist(),
    }


def rivals(name: str, seed: int, backend: str) -> list[float]:
    """Coverage of p(x) at n = 1,000 by the paper's method and by forestci."""
    sample = _draw(name, 1000, seed)
    queries, truth = sample.X_new[:N_QUERIES], sample.truth[:N_QUERIES]
    model = PASRClassifier(
        ForestDesign(300), method="paper", backend=backend, random_state=seed, **BUDGET
    )
    paper = _covers(model.fit(sample.X, sample.y).predict_interval(queries, [0.95]), truth)[0]
    forest = RandomForestRegressor(1000, max_features="sqrt", random_state=seed)
    forest.fit(sample.X, sample.y)
    variance = np.maximum(forestci.random_forest_error(forest, sample.X.shape, queries), 0)
    return [paper, np.mean(np.abs(forest.predict(queries) - truth[:, 1]) <= 1.96 * variance**0.5)]


def summarise(runs: list[dict]) -> dict:
    cell = {key: np.mean([run[key] for run in runs], axis=0) for key in runs[0] if key != "errors"}
    narrowest = 2 * np.quantile(np.concatenate([run["errors"] for run in runs]), 0.95)
    return cell | {"width": cell["width"] / narrowest}


def report(cells: dict, sizes: list[int]) -> None:
    header = ["Mechanism", "Leaf", *(f"n = {n:,}" for n in sizes)]
    for title, names, show in (
        ("Outcomes: coverage, %", REGRESSION, lambda c: f"{100 * c['outcome'][1]:.1f}"),
        (
            "Means and probabilities: coverage, % (relative width)",
            REGRESSION | CLASSIFICATION,
            lambda c: f"{100 * c['truth'][1]:.1f} ({c['width']:.2f})",
        ),
    ):
        rows = [
            [name, leaf, *(show(cells[name, n, leaf]) for n in sizes)]
            for name in names
            for leaf in LEAVES
        ]
        print_table(title, header, rows)

    outcome = np.array([cell["outcome"] for cell in cells.values() if "outcome" in cell])
    truth = np.array([cell["truth"] for cell in cells.values()])
    is_large = np.array([n >= 1000 for _, n, _ in cells])
    widths = np.array([cell["width"] for cell in cells.values()])
    print()
    low, high = outcome[:, 1].min(), outcome[:, 1].max()
    verdict("Outcomes", f"{low:.1%} to {high:.1%}", "93.5% to 96.5%", 0.935 <= low <= high <= 0.965)
    for label, rows, least in (("n >= 1,000", is_large, 0.92), ("n < 1,000", ~is_large, 0.88)):
        shares = truth[rows, 1]
        value = f"{shares.min():.1%}, with {np.sum(shares < least)} of {len(shares)} cells short"
        verdict(
            f"Lowest coverage of the truth, {label}", value, f"{least:.0%}", shares.min() >= least
        )
    verdict(
        "Its average", f"{truth[:, 1].mean():.1%}", "at most 97.5%", truth[:, 1].mean() <= 0.975
    )
    value = f"{widths.mean():.2f} on average, {widths.max():.2f} at most"
    verdict("Relative width", value, "1.3", widths.max() <= 1.3)
    rows = [
        [label, *(f"{c.mean():.1%} ({c.min():.1%} to {c.max():.1%})" for c in shares.T)]
        for label, shares in (("Outcomes", outcome), ("Means and probabilities", truth))
    ]
    print_table("By level: average (range over cells)", ["", *(f"{x:.0%}" for x in LEVELS)], rows)


def main() -> None:
    args = make_parser(__doc__).parse_args()
    saved = Resumable("calibration", args)
    data_sets = {200: 4, 1000: 2} if args.quick else DATA_SETS
    cells = {
        (name, n, leaf): summarise(
            [saved.get(one_data_set, name, n, leaf, seed, args.backend) for seed in range(count)]
        )
        for n, count in data_sets.items()
        for name in REGRESSION | CLASSIFICATION
        for leaf in LEAVES
    }
    report(cells, list(data_sets))

    rows = []
    for name in [name for name in CLASSIFICATION if name != "three classes"]:
        runs = [
            saved.get(rivals, name, seed, args.backend) for seed in range(1 if args.quick else 4)
        ]
        shares = cells[name, 1000, 1]["truth"][1], *np.mean(runs, axis=0)
        rows.append([name, *(f"{share:.1%}" for share in shares)])
    header = ["Mechanism", "calibrated", "paper", "forestci"]
    print_table("Probabilities at n = 1,000, deep trees", header, rows)


if __name__ == "__main__":
    main()
