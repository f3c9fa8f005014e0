"""Coverage of the default method at fresh rows, with every default.

A cell is a mechanism and a size, averaged over independent data sets, of which every fourth has
leaves of 20 rows. Width is given relative to the narrowest constant-width interval around the
predictions that covers 95% of the cell. The mechanisms are those of bench/unseen.py, on which
no constant was fitted; `--familiar` takes those of bench/mechanisms.py, with a small budget.
"""

from __future__ import annotations

import warnings

import forestci
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from bench import mechanisms, unseen
from bench.common import Resumable, make_parser, print_table, require, verdict
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning

LEVELS = [0.8, 0.95, 0.99]
DATA_SETS = {200: 8, 1000: 4, 4000: 2}
N_QUERIES, N_OUTCOME_QUERIES = 400, 3000
BUDGET = {"n_replicates": 64, "trees_per_forest": 8}
REGRESSION = mechanisms.REGRESSION | unseen.REGRESSION
CLASSIFICATION = mechanisms.CLASSIFICATION | unseen.CLASSIFICATION
UNSEEN = [*unseen.REGRESSION, *unseen.CLASSIFICATION]


def _covers(bounds: np.ndarray, truth: np.ndarray) -> list[float]:
    """Coverage at each level, from bounds of shape (*truth.shape, 2, n_levels)."""
    require(np.isfinite(bounds).all(), "a bound is not finite")
    inside = (bounds[..., 0, :] <= truth[..., None]) & (truth[..., None] <= bounds[..., 1, :])
    return inside.reshape(-1, bounds.shape[-1]).mean(axis=0).tolist()


def _draw(name: str, n: int, seed: int):
    return (REGRESSION | CLASSIFICATION)[name](
        np.random.default_rng([n, seed]), n, N_OUTCOME_QUERIES
    )


def one_data_set(name: str, n: int, seed: int, backend: str) -> dict:
    sample = _draw(name, n, seed)
    queries, truth = sample.X_new[:N_QUERIES], sample.truth[:N_QUERIES]
    estimator = PASRRegressor if name in REGRESSION else PASRClassifier
    design = ForestDesign(min_samples_leaf=20 if seed % 4 == 3 else 1)
    budget = {} if name in UNSEEN else BUDGET
    model, result = estimator(design, backend=backend, n_jobs=1, random_state=seed, **budget), {}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", PASRWarning)
        model.fit(sample.X, sample.y)
        if name in REGRESSION:
            result["outcome"] = _covers(model.predict_interval(sample.X_new, LEVELS), sample.y_new)
            bounds = model.predict_interval(queries, LEVELS, target="mean")
            prediction = model.predict(queries)
        else:
            bounds = model.predict_interval(queries, LEVELS)
            prediction = model.predict_proba(queries)
    for warning in said:
        print(f"{name}, n = {n}: {warning.message}")
    return result | {
        "truth": _covers(bounds, truth),
        "warned": bool(said),
        "width": np.diff(bounds[..., 1], axis=-1).mean(),
        "errors": np.abs(prediction - truth).ravel().round(5).tolist(),
    }


def rivals(name: str, seed: int, backend: str) -> list[float]:
    """Coverage of p(x) at n = 1,000 by the paper's method and by forestci."""
    sample = _draw(name, 1000, seed)
    queries, truth = sample.X_new[:N_QUERIES], sample.truth[:N_QUERIES]
    model = PASRClassifier(
        ForestDesign(300), method="paper", n_jobs=1, backend=backend, random_state=seed, **BUDGET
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


def report(cells: dict, names: list[str], sizes: list[int]) -> None:
    header = ["Mechanism", *(f"n = {n:,}" for n in sizes)]
    rows = [
        [
            name,
            *(
                f"{100 * c['truth'][1]:.1f} ({c['width']:.2f})"
                for c in (cells[name, n] for n in sizes)
            ),
        ]
        for name in names
    ]
    print_table("Means and probabilities: coverage, % (relative width)", header, rows)

    outcome = np.array([cell["outcome"] for cell in cells.values() if "outcome" in cell])
    truth = np.array([cell["truth"] for cell in cells.values()])
    print()
    low, high = outcome[:, 1].min(), outcome[:, 1].max()
    verdict("Outcomes", f"{low:.1%} to {high:.1%}", "93.5% to 96.5%", 0.935 <= low <= high <= 0.965)
    at_80, at_95, _ = truth.mean(axis=0)
    verdict("The truth, on average", f"{at_95:.1%}", "94% to 96.5%", 0.94 <= at_95 <= 0.965)
    lowest = truth[[n >= 1000 for _, n in cells], 1].min()
    verdict("The lowest cell from n = 1,000", f"{lowest:.1%}", "91%", lowest >= 0.91)
    verdict("At a nominal 80%", f"{at_80:.1%}", "at most 86%", at_80 <= 0.86)
    n_warned = sum(cell["warned"] > 0 for cell in cells.values())
    verdict("Cells with a warning", str(n_warned), "0", n_warned == 0)
    rows = [
        [label, *(f"{c.mean():.1%} ({c.min():.1%} to {c.max():.1%})" for c in shares.T)]
        for label, shares in (("Outcomes", outcome), ("Means and probabilities", truth))
    ]
    print_table("By level: average (range over cells)", ["", *(f"{x:.0%}" for x in LEVELS)], rows)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--familiar", action="store_true")
    args = parser.parse_args()
    saved = Resumable("calibration", args)
    data_sets = {200: 2, 1000: 2} if args.quick else DATA_SETS
    names = [name for name in REGRESSION | CLASSIFICATION if (name in UNSEEN) != args.familiar]
    cells = {
        (name, n): summarise(
            [saved.get(one_data_set, name, n, seed, args.backend) for seed in range(count)]
        )
        for n, count in data_sets.items()
        for name in names
    }
    report(cells, names, list(data_sets))

    rows = []
    for name in [name for name in names if name.endswith("binary")]:
        runs = [saved.get(rivals, name, seed, args.backend) for seed in range(2 - args.quick)]
        shares = cells[name, 1000]["truth"][1], *np.mean(runs, axis=0)
        rows.append([name, *(f"{share:.1%}" for share in shares)])
    header = ["Mechanism", "calibrated", "paper", "forestci"]
    print_table("Probabilities at n = 1,000", header, rows)


if __name__ == "__main__":
    main()
