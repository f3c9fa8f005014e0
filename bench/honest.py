"""Honest forests beside econml's RegressionForest, for a continuous and for a 0/1 outcome.

Each mechanism has one X of 2,000 rows and one set of fresh rows; its outcomes are drawn again for
every fit. Both forests use econml's default sampling, leaf size and features. Times are CPU times.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from econml.grf import RegressionForest
from scipy.special import expit

from bench.common import describe_machine, make_parser, print_table, require
from bench.mechanisms import _friedman, _paper, _steps
from bench.other_forests import cpu_timed, regrow, report
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, covariance_floor

N_ROWS, N_QUERIES, N_TREES = 2000, 300, 200
SETTINGS = {"max_features": None, "max_samples": 0.45, "min_samples_split": 10}
SETTINGS |= {"min_samples_leaf": 5, "honest": True, "n_estimators": N_TREES}
BUDGET = {"n_replicates": 64, "trees_per_forest": 16, "n_jobs": 1}


def mechanisms(rng: np.random.Generator) -> dict[str, tuple]:
    """X, the true mean, and the noise's deviation, which is None for a 0/1 outcome."""
    paper, mean, deviation, probability = _paper(rng, N_ROWS, N_QUERIES)
    friedman, steps = _friedman(rng, len(paper)), _steps(rng, len(paper))
    return {
        "paper": (paper, mean, deviation[:N_ROWS]),
        "friedman": (*friedman, 2.0),
        "steps": (*steps, 1.0),
        "paper, 0/1": (paper, probability, None),
        "friedman, 0/1": (friedman[0], expit((friedman[1] - 14.4) / 3.5), None),
        "steps, 0/1": (steps[0], expit(steps[1]), None),
    }


def one_fit(X: np.ndarray, y: np.ndarray, truth: np.ndarray, is_binary: bool, seed: int) -> dict:
    X, queries = X[:N_ROWS], X[N_ROWS:]
    estimator = PASRClassifier if is_binary else PASRRegressor
    model = estimator(ForestDesign(bootstrap=False, **SETTINGS), random_state=seed, **BUDGET)
    found = model.fit(X, y).predict_uncertainty(queries, **{} if is_binary else {"target": "mean"})
    point, lower, upper, floor = (
        values[:, 1] if is_binary else values
        for values in (found.prediction, found.lower, found.upper, found.covariance_floor)
    )
    seconds, again = cpu_timed(lambda: regrow(model, queries))
    require(np.allclose(again[:, 0], point), "the timed forest is not the deployed one")
    require(np.all((lower <= point) & (point <= upper)), "a prediction is outside its bounds")

    peer = RegressionForest(n_jobs=1, random_state=seed, **SETTINGS)
    peer_seconds, peer_point = cpu_timed(lambda: peer.fit(X, y).predict(queries).ravel())
    _, peer_lower, peer_upper = map(np.ravel, peer.predict(queries, interval=True, alpha=0.05))

    def summary(point: Any, lower: Any, upper: Any, seconds: float) -> list[float]:
        covered = np.mean((lower <= truth) & (truth <= upper))
        return [np.mean((point - truth) ** 2), seconds, covered, np.mean(upper - lower)]

    return {
        "ours": summary(point, lower, upper, seconds),
        "peer": summary(peer_point, peer_lower, peer_upper, peer_seconds),
        "floor": floor.mean(),
    }


def measure(X: Any, mean: Any, deviation: Any, n_fits: int, n_redraws: int, rng: Any) -> dict:
    def draw(size: int) -> np.ndarray:
        if deviation is None:
            return (rng.random((size, N_ROWS)) < mean[:N_ROWS]).astype(float)
        return rng.normal(mean[:N_ROWS], deviation, (size, N_ROWS))

    fits = [
        one_fit(X, y, mean[N_ROWS:], deviation is None, seed) for seed, y in enumerate(draw(n_fits))
    ]
    design = ForestDesign(bootstrap=False, **SETTINGS)
    true_floor = covariance_floor(
        X[:N_ROWS], draw(n_redraws), X[N_ROWS:], design,
        trees_per_forest=20, n_jobs=1, random_state=0,
    )  # fmt: skip
    cell = {name: np.mean([fit[name] for fit in fits], axis=0) for name in fits[0]}
    return cell | {"floor": cell["floor"] / true_floor.estimate.mean()}


def main() -> None:
    quick = make_parser(__doc__, any_backend=False).parse_args().quick
    rng = np.random.default_rng(0)
    sizes = (1, 40) if quick else (8, 300)
    cells = {name: measure(*parts, *sizes, rng) for name, parts in mechanisms(rng).items()}
    rows = []
    for name, cell in cells.items():
        error, seconds, covered, width = zip(cell["ours"], cell["peer"], strict=True)
        rows.append([
            name,
            "{:.3f} / {:.3f}".format(*np.sqrt(error)),
            "{:.2f} / {:.2f}".format(*np.multiply(seconds, 1000 / N_TREES)),
            f"{cell['floor']:.2f}",
            "{:.1%} / {:.1%}".format(*covered),
            "{:.2f} / {:.2f}".format(*width),
        ])  # fmt: skip
    header = ["Mechanism", "RMSE", "ms a tree", "Floor over true", "Coverage", "Width"]
    print_table(f"gpu_pasr / econml ({describe_machine()})", header, rows)
    ours, peer, floors = (np.array([c[key] for c in cells.values()]) for key in cells["paper"])
    print()
    report(np.sqrt(ours[:, 0] / peer[:, 0]), peer[:, 1] / ours[:, 1], floors, ours[:, 2])


if __name__ == "__main__":
    main()
