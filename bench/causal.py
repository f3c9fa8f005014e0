"""Causal forests beside econml's, on mechanisms whose effects are known.

Each mechanism has one X of 2,000 rows and one set of fresh rows; its treatments and outcomes are
drawn again for every fit. econml's CausalForest is given the same centred data and settings. The
true floor is the variance over the fits, which centre afresh, less their Monte Carlo term. Times a
tree are CPU times.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from econml.grf import CausalForest
from scipy.special import expit

from bench.common import describe_machine, make_parser, print_table, require
from bench.other_forests import cpu_timed, regrow, report
from gpu_pasr import ForestDesign, PASRCausal
from gpu_pasr._core.run import Run
from gpu_pasr.laws.causal import effect_columns

N_ROWS, N_QUERIES, N_TREES = 2000, 300, 400
SETTINGS = {"max_features": None, "max_samples": 0.5, "min_samples_split": 10}
SETTINGS |= {"min_samples_leaf": 5, "honest": True, "n_estimators": N_TREES}
BUDGET = {"n_replicates": 32, "trees_per_forest": 20, "n_jobs": 1}


def mechanisms(X: np.ndarray) -> dict[str, tuple]:
    """The propensity, the controls' mean, the effect, and the treated rows' noise deviation."""
    x, ones = X.T, np.ones(len(X))
    ridges = (1 + expit(20 * (x[0] - 1 / 3))) * (1 + expit(20 * (x[1] - 1 / 3)))
    wave = np.sin(np.pi * x[0] * x[1])
    curved = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2
    return {
        "randomised, sharp": (ones / 2, 0 * ones, ridges, ones),
        "confounded, constant": (0.25 + 5 * x[2] * (1 - x[2]) ** 3, 2 * x[2] - 1, ones, ones),
        "confounded, weak": (np.clip(wave, 0.1, 0.9), curved, (x[0] + x[1]) / 2, ones),
        "uneven arms": (expit(2 * x[3] - 2), 3 * x[3] + x[4], 2 * x[0] ** 2, 0.5 + 1.5 * x[1]),
    }


def compare(model: Any, data: tuple, queries: Any, truth: Any, seed: int) -> dict:
    """The peer's figures, beside our error and time on the same centred data."""
    X, _, treatment = data
    centred = treatment - model.propensity_
    residual = model._fitted.deployed.y[0] / centred * model._fitted.task.scale
    seconds, point = cpu_timed(lambda: regrow(model, queries)[:, 0])
    require(np.allclose(point, model.predict(queries)), "the timed forest is another one")
    peer = CausalForest(n_jobs=1, random_state=seed, **SETTINGS)
    peer_seconds, peer_point = cpu_timed(lambda: peer.fit(X, centred, residual).predict(queries))
    _, lower, upper = map(np.ravel, peer.predict(queries, interval=True, alpha=0.05))
    points = point, peer_point.ravel()
    return {
        "error": [np.mean((each - truth) ** 2) for each in points],
        "seconds": [seconds, peer_seconds],
        "peer covered": np.mean((lower <= truth) & (truth <= upper)),
        "peer width": np.mean(upper - lower),
    }


def measure(X: Any, parts: tuple, n_fits: int, n_peer_fits: int, rng: Any) -> dict:
    propensity, baseline, effect, deviation = (part[:N_ROWS] for part in parts)
    X, queries, truth = X[:N_ROWS], X[N_ROWS:], parts[2][N_ROWS:]
    high = queries[:, 0] > 0.5
    weights = np.array([np.ones(N_QUERIES) / N_QUERIES, high / high.sum() - ~high / np.sum(~high)])
    found: dict[str, list] = defaultdict(list)
    for seed in range(n_fits):
        treatment = rng.random(N_ROWS) < propensity
        y = rng.normal(baseline + treatment * effect, np.where(treatment, deviation, 1))
        model = PASRCausal(ForestDesign(bootstrap=False, **SETTINGS), random_state=seed, **BUDGET)
        model.set_params(keep_forests=True).fit(X, y, treatment)
        result, sums = model.predict_uncertainty(queries), model.contrast(queries, weights)
        point, lower, upper = result.prediction, result.lower, result.upper
        require(np.all((lower <= point) & (point <= upper)), "a prediction is outside its bounds")
        known = effect_columns(treatment - propensity, y - baseline - propensity * effect)
        fixed = model._fitted.backend.fit(known, seed, N_TREES, Run()).predict(queries, Run())
        figures = {
            "refitted": (point, result.monte_carlo_variance),
            "fixed": (fixed.mean[:, 0], fixed.tree_variance[:, 0] / N_TREES),
            "floor": result.covariance_floor.mean(),
            "covered": np.mean((lower <= truth) & (truth <= upper)),
            "width": np.mean(upper - lower),
            "sums covered": (sums.lower <= weights @ truth) & (weights @ truth <= sums.upper),
            "sums width": sums.upper - sums.lower,
            "sums error": sums.estimate - weights @ truth,
        }
        if seed < n_peer_fits:
            figures |= compare(model, (X, y, treatment), queries, truth, seed)
        for name, value in figures.items():
            found[name].append(value)

    cell = {name: np.mean(values, axis=0) for name, values in found.items()}
    for name in ("refitted", "fixed"):
        points, monte_carlo = np.moveaxis(found[name], 1, 0)
        cell[name] = np.mean(points.var(axis=0, ddof=1) - monte_carlo.mean(axis=0))
    return cell | {"sums deviation": np.std(found["sums error"], axis=0, ddof=1)}


def main() -> None:
    sizes = (4, 1) if make_parser(__doc__, any_backend=False).parse_args().quick else (30, 4)
    rng = np.random.default_rng(0)
    X = rng.random((N_ROWS + N_QUERIES, 6))
    cells = {name: measure(X, parts, *sizes, rng) for name, parts in mechanisms(X).items()}
    rows = [
        [
            name,
            "{:.3f} / {:.3f}".format(*np.sqrt(cell["error"])),
            "{:.2f} / {:.2f}".format(*cell["seconds"] * 1000 / N_TREES),
            f"{cell['floor'] / cell['refitted']:.2f}",
            f"{cell['fixed'] / cell['refitted']:.2f}",
            f"{cell['covered']:.1%} / {cell['peer covered']:.1%}",
            f"{cell['width']:.2f} / {cell['peer width']:.2f}",
        ]
        for name, cell in cells.items()
    ]
    header = [
        "RMSE",
        "ms a tree",
        "Floor over true",
        "Fixed over refitted",
        "Coverage",
        "Width",
    ]
    print_table(f"gpu_pasr / econml ({describe_machine()})", ["Mechanism", *header], rows)
    formats = {"error": "+.3f", "deviation": ".3f", "covered": ".1%", "width": ".2f"}
    rows = [
        [name, *(" / ".join(format(v, f) for v in cell[f"sums {k}"]) for k, f in formats.items())]
        for name, cell in cells.items()
    ]
    header = ["Mechanism", "Bias", "Standard deviation", "Coverage", "Width"]
    print_table("contrast: the average effect / the difference between two halves", header, rows)
    error, seconds, floors, true_floors, covered = (
        np.array([cell[key] for cell in cells.values()])
        for key in ("error", "seconds", "floor", "refitted", "covered")
    )
    print()
    errors, speedups = np.sqrt(error[:, 0] / error[:, 1]), seconds[:, 1] / seconds[:, 0]
    report(errors, speedups, floors / true_floors, covered)


if __name__ == "__main__":
    main()
