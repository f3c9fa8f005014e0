"""Partial dependence and contrasts against the truth: coverage, width, and true nulls.

X and the mean come from a known mechanism. The plain band is built as in version 0.1.0: the
forest's own curve, widened for its bias and for a plain estimate in the feature's deciles.
`--development` runs the mechanisms and seeds on which the correction's two constants were chosen.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.special import expit

from bench.common import Resumable, make_parser, print_table, verdict
from gpu_pasr import PASRClassifier, PASRRegressor
from gpu_pasr._methods import strata

N_ROWS, N_VALUES, N_FEATURES, IDLE = 100, 10, 8, 7


class Mechanism(NamedTuple):
    """Feature j and feature j + 1 have the `correlation`. The last two features are idle."""

    mean: Callable[[np.ndarray], np.ndarray]
    correlation: float
    is_binary: bool = False
    group_size: int = 1


DEVELOPMENT = {
    "smooth": Mechanism(lambda x: np.sin(x[0]) + 0.3 * x[1] ** 2 + 0.15 * x[2] + x[5], 0.5),
    "stepped": Mechanism(lambda x: 1.0 * (x[0] > 0.3) + (x[1] > 0) * x[2] - 0.5 * x[4], 0),
    "logit": Mechanism(lambda x: 0.8 * x[0] + np.abs(x[1]) - 1 + 0.5 * x[2] * x[5], 0.3, True),
}
REPORTED = {
    "weak and confounded": Mechanism(
        lambda x: 0.12 * x[0] + x[1] + np.sin(2 * x[2]) + 0.5 * x[3] * x[4], 0.5
    ),
    "kinks and a step": Mechanism(
        lambda x: np.maximum(x[0], 0) - 0.8 * (x[1] < -0.4) + np.tanh(x[2] + x[5]), 0.2
    ),
    "two classes": Mechanism(lambda x: np.cos(x[0]) - 0.7 * x[1] + 0.3 * x[2] - 1, 0.4, True),
    "groups of five": Mechanism(
        lambda x: 0.5 * x[0] + np.exp(0.5 * x[1]) - x[2] * x[3], 0.3, False, 5
    ),
}
DATA_SETS = {1000: 16, 5000: 2}


def _features(rng: np.random.Generator, n: int, mechanism: Mechanism) -> np.ndarray:
    """Rows of one group share the first and the last feature."""
    X, size, rho = rng.normal(size=(n, N_FEATURES)), mechanism.group_size, mechanism.correlation
    X[:, [0, IDLE]] = X[::size, [0, IDLE]].repeat(size, axis=0)
    for column in range(1, N_FEATURES):
        X[:, column] = rho * X[:, column - 1] + np.sqrt(1 - rho**2) * X[:, column]
    return X


def _with(rows: np.ndarray, column: int, value: float) -> np.ndarray:
    return np.where(np.arange(N_FEATURES) == column, value, rows)


def _whole_deciles(values: np.ndarray, cuts: np.ndarray) -> sparse.csr_array:
    return sparse.eye_array(len(cuts) + 2, format="csr")[np.searchsorted(cuts, values)]


def one_data_set(name: str, n: int, seed: int, backend: str) -> dict:
    mechanism, rng = (DEVELOPMENT | REPORTED)[name], np.random.default_rng([n, seed, len(name)])
    link, size = (expit if mechanism.is_binary else np.asarray), mechanism.group_size

    def truth(rows: np.ndarray) -> np.ndarray:
        return link(mechanism.mean(rows.T))

    X, rows = _features(rng, n, mechanism), _features(rng, N_ROWS, mechanism._replace(group_size=1))
    noise = (rng.normal(size=n) + rng.normal(size=n // size).repeat(size)) / np.sqrt(2)
    y = rng.random(n) < truth(X) if mechanism.is_binary else truth(X) + noise
    estimator = PASRClassifier if mechanism.is_binary else PASRRegressor
    model = estimator(
        n_replicates=32, trees_per_forest=4, backend=backend, n_jobs=1, random_state=seed
    ).fit(X, y, groups=np.arange(n) // size if size > 1 else None)
    fitted = model._fitted
    plain = dataclasses.replace(fitted, method=dataclasses.replace(fitted.method, held_out=None))

    found: dict[str, list] = {"pointwise": [], "simultaneous": [], "width": []}
    for column in (0, 1, 2, IDLE):
        curve = model.partial_dependence(rows, column, grid=N_VALUES)
        true = np.array([truth(_with(rows, column, value)).mean() for value in curve.grid])
        found["pointwise"].append(np.mean((curve.lower <= true) & (true <= curve.upper)))
        inside = (curve.simultaneous_lower <= true) & (true <= curve.simultaneous_upper)
        found["simultaneous"].append(inside.all())
        if column == seed % 3:
            model._fitted = plain
            with mock.patch.object(strata, "_memberships", _whole_deciles):
                before = model.partial_dependence(rows, column, grid=N_VALUES)
            model._fitted = fitted
            found["width"].append(
                np.mean(curve.upper - curve.lower) / np.mean(before.upper - before.lower)
            )

    queries = np.vstack(
        [_with(rows, column, x) for column in (IDLE - 1, IDLE) for x in (-1, 1)] + [rows]
    )
    one, mean = np.eye(N_ROWS), np.full((1, N_ROWS), 1 / N_ROWS)
    moves = np.array([[-1, 1, 0, 0, 0], [0, 0, -1, 1, 0]])
    kinds = {
        "null average": np.kron(moves, mean),
        "null row": np.kron(moves, one[:20]),
        "two rows": np.kron([0, 0, 0, 0, 1], one[:40] - one[40:80]),
    }
    weights = np.vstack(list(kinds.values()))
    result, true = model.contrast(queries, weights), weights @ truth(queries)
    is_missed = (true < result.lower) | (result.upper < true)
    ends = np.cumsum([len(part) for part in kinds.values()])[:-1]
    found |= dict(zip(kinds, np.split(is_missed, ends), strict=True))
    return {key: float(np.mean(values)) for key, values in found.items()}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--development", action="store_true")
    args = parser.parse_args()
    saved, runs, rows = Resumable("dependence", args), [], []

    def summary(cell: list[dict]) -> list[str]:
        values = np.array([list(run.values()) for run in cell])
        errors = values.std(axis=0, ddof=1) / np.sqrt(len(cell))
        return [f"{a:.3f} ± {b:.3f}" for a, b in zip(values.mean(axis=0), errors, strict=True)]

    for name in DEVELOPMENT if args.development else REPORTED:
        sizes = {1000: 8} if args.quick else DATA_SETS
        cell = [
            saved.get(one_data_set, name, n, seed, args.backend)
            for n, count in sizes.items()
            for seed in range(count)
        ]
        rows.append([name, *summary(cell)])
        runs += cell
    header = ["Mechanism", "Curve covered", "Whole curve covered", "Width over the plain band's"]
    header += ["Null rejected: average", "Null rejected: one row", "Two rows' difference missed"]
    print_table("At a nominal 95%", header, [*rows, ["All", *summary(runs)]])
    covered, width = (np.mean([run[key] for run in runs]) for key in ("pointwise", "width"))
    verdict("Curve covered", f"{covered:.1%}", "92% to 98%", 0.92 <= covered <= 0.98)
    verdict("Width", f"{width:.2f}", "0.6", width <= 0.6)


if __name__ == "__main__":
    main()
