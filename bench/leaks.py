"""Coverage after steps that have seen y, and under weights that follow y."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from bench.common import make_parser, print_table, verdict
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor

N_QUERIES = 400
#: Draws a table of a given size, with the mean outcome at each row.
Draw = Callable[[int], tuple[Any, np.ndarray]]


class MeanEncoder(TransformerMixin, BaseEstimator):
    """Replaces the first column's levels by their mean outcomes, each row's own included."""

    def fit(self, X: pd.DataFrame, y: Any) -> MeanEncoder:
        outcomes = pd.Series(np.asarray(y, dtype=float))
        self.means_ = outcomes.groupby(X.iloc[:, 0].to_numpy()).mean()
        self.overall_ = outcomes.mean()
        return self

    def transform(self, X: pd.DataFrame) -> np.ndarray:
        return X.iloc[:, 0].map(self.means_).fillna(self.overall_).to_numpy(float)[:, None]


class Projection(TransformerMixin, BaseEstimator):
    """Three partial least squares scores."""

    def fit(self, X: np.ndarray, y: Any) -> Projection:
        self.model_ = PLSRegression(3).fit(X, y)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.model_.transform(X)


def encode_postcodes(encoder: Any) -> Any:
    return make_column_transformer((encoder, ["postcode"]), remainder="passthrough")


def draw_postcodes(rng: Any, n_rows: int, effects: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    codes, (a, b) = rng.integers(len(effects), size=n_rows), rng.random((2, n_rows))
    table = pd.DataFrame({"postcode": [f"p{code}" for code in codes], "a": a, "b": b})
    return table, 2 * a + effects[codes]


def postcodes(n_levels: int, size: float) -> Callable[[Any], Draw]:
    def start(rng: Any) -> Draw:
        effects = size * rng.normal(size=n_levels)
        return lambda n_rows: draw_postcodes(rng, n_rows, effects)

    return start


def linear(n_features: int, slopes: Any) -> Callable[[Any], Draw]:
    def draw(rng: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        X = rng.normal(size=(n_rows, n_features))
        return X, X[:, : len(slopes)] @ slopes

    return lambda rng: lambda n_rows: draw(rng, n_rows)


OWN_MEANS = encode_postcodes(MeanEncoder())
TARGET_ENCODER = encode_postcodes(TargetEncoder(target_type="continuous"))
BEST_20 = SelectKBest(f_regression, k=20)
#: The step, the mechanism, the number of rows, and whether the outcome is a class.
PIPELINES = {
    "Mean encoder, 500 levels": (OWN_MEANS, postcodes(500, 0.5), 1000, False),
    "Mean encoder, 100 strong levels": (OWN_MEANS, postcodes(100, 1.0), 1000, False),
    "Mean encoder, 500 levels of no effect": (OWN_MEANS, postcodes(500, 0.0), 1000, False),
    "TargetEncoder, 500 levels": (TARGET_ENCODER, postcodes(500, 0.5), 1000, False),
    "TargetEncoder, 300 strong levels": (TARGET_ENCODER, postcodes(300, 1.0), 1000, False),
    "20 of 500 features, 3 strong": (BEST_20, linear(500, [1, 0.7, 0.5]), 300, False),
    "20 of 500 features, fading": (BEST_20, linear(500, 0.7 / np.arange(1, 31)), 300, False),
    "Partial least squares of 100": (Projection(), linear(100, np.full(10, 0.3)), 400, False),
    "Classes, mean encoder, 300 levels": (OWN_MEANS, postcodes(300, 0.8), 1000, True),
    "Classes, 20 of 500 features": (BEST_20, linear(500, [1.5, 1]), 400, True),
}


def score(bounds: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Coverage and mean width."""
    low, high = bounds.T
    return float(np.mean((low <= truth) & (truth <= high))), float(np.mean(high - low))


def run_pipeline(name: str, seed: int, options: dict[str, Any]) -> list[float]:
    """Coverage and relative width, for means and then for outcomes.

    A width is relative to that of the shortest interval of one width about the forest's predictions
    that covers 95%, which takes the truth to find.
    """
    step, mechanism, n_rows, is_class = PIPELINES[name]
    rng = np.random.default_rng(seed)
    draw = mechanism(rng)
    (X, mean), (new, truth) = draw(n_rows), draw(N_QUERIES)
    pipeline = make_pipeline(step, ForestDesign(200))

    def judge(bounds: np.ndarray, predictions: np.ndarray, values: np.ndarray) -> list[float]:
        coverage, width = score(bounds, values)
        return [coverage, width / (2 * np.quantile(np.abs(values - predictions), 0.95))]

    if is_class:
        model = PASRClassifier(pipeline, random_state=seed, **options)
        model.fit(X, rng.random(n_rows) < expit(mean - 1))
        found = judge(
            model.predict_interval(new)[:, 1], model.predict_proba(new)[:, 1], expit(truth - 1)
        )
        return [*found, np.nan, np.nan]
    model = PASRRegressor(pipeline, random_state=seed, **options)
    predictions = model.fit(X, mean + rng.normal(size=n_rows)).predict(new)
    return [
        *judge(model.predict_interval(new, target="mean"), predictions, truth),
        *judge(model.predict_interval(new), predictions, truth + rng.normal(size=N_QUERIES)),
    ]


#: A row's chance of being sampled, from X and y, and whether y is a class.
SAMPLES: dict[str, tuple[Callable[[Any, Any], Any], bool]] = {
    "Cases, and a tenth of controls": (lambda X, y: np.where(y, 1, 0.1), True),
    "Controls matched on a feature": (lambda X, y: np.where(y, 1, 0.04 + 0.2 * X[:, 1]), True),
    "High outcomes, and a fifth of others": (lambda X, y: np.where(y > 2, 1, 0.2), False),
    "Chance rising with y": (lambda X, y: 0.05 + 0.95 * expit(1.5 * (y - 2.5)), False),
    "Both tails, given a feature": (
        lambda X, y: np.where(np.abs(y - 2 * X[:, 0]) > 1.3, 1, 0.25),
        False,
    ),
    "A tenth of the lower half": (lambda X, y: np.where(y > 1, 1, 0.1), False),
}


def population_mean(X: np.ndarray, is_class: bool) -> np.ndarray:
    return expit(2.5 * X[:, 0] - 4) if is_class else 2 * X[:, 0] + np.sin(6 * X[:, 2]) / 2


def draw_outcomes(rng: Any, X: np.ndarray, is_class: bool) -> np.ndarray:
    mean = population_mean(X, is_class)
    return rng.random(len(X)) < mean if is_class else mean + rng.normal(size=len(X))


def draw_sample(rng: Any, name: str, n_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and the inverse of each row's chance of being sampled."""
    chance_of, is_class = SAMPLES[name]
    X = rng.random((12 * n_rows, 4))
    y = draw_outcomes(rng, X, is_class)
    chance = chance_of(X, y)
    rows = np.flatnonzero(rng.random(len(y)) < chance)[:n_rows]
    return X[rows], y[rows], 1 / chance[rows]


def run_sample(name: str, n_seeds: int, options: dict[str, Any]) -> list[float]:
    """The standard error over the real spread, then coverage and width for means and outcomes."""
    is_class, new = SAMPLES[name][1], np.random.default_rng(99).random((N_QUERIES, 4))
    kind, truth = PASRClassifier if is_class else PASRRegressor, population_mean(new, is_class)
    predictions, rows = [], []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        design = ForestDesign(200, min_samples_leaf=10)
        model = kind(design, population="weighted", random_state=seed, **options)
        model.fit(*draw_sample(rng, name, 1000))
        found = model.predict_uncertainty(new, **({} if is_class else {"target": "mean"}))
        arrays = (found.prediction, found.standard_error, found.lower, found.upper)
        prediction, error, *bounds = (array[:, 1] if is_class else array for array in arrays)
        of_outcomes = (np.nan, np.nan)
        if not is_class:
            of_outcomes = score(model.predict_interval(new), draw_outcomes(rng, new, False))
        predictions.append(prediction)
        rows.append([np.mean(error**2), *score(np.column_stack(bounds), truth), *of_outcomes])
    variance, *others = np.mean(rows, axis=0)
    return [np.sqrt(variance / np.var(predictions, axis=0, ddof=1).mean()), *others]


def show(values: Any, formats: tuple[str, ...]) -> list[str]:
    pairs = zip(values, formats, strict=True)
    return ["" if np.isnan(value) else format(value, form) for value, form in pairs]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=("steps", "weights"))
    parser.add_argument("--match", default="", help="run only the steps whose name has this text")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    options = {"backend": args.backend, "n_jobs": args.n_jobs}
    options |= {"n_replicates": 32, "trees_per_forest": 6} if args.quick else {}
    if args.only != "weights":
        names = [name for name in PIPELINES if args.match in name]
        found = np.array([
            np.mean([run_pipeline(name, seed, options) for seed in range(args.seeds)], axis=0)
            for name in names
        ])  # fmt: skip
        rows = [
            [name, *show(row, (".1%", ".2f") * 2)] for name, row in zip(names, found, strict=True)
        ]
        print_table("Steps that have seen y", ["Step", "Means", "Width", "Outcomes", "Width"], rows)
        means, _, outcomes, _ = np.fmin.reduce(found)
        widest = np.nanmax(found[:, [1, 3]])
        verdict("Least coverage of means", f"{means:.1%}", "90%", means >= 0.9)
        verdict("Least coverage of outcomes", f"{outcomes:.1%}", "93.5%", outcomes >= 0.935)
        verdict("Largest relative width", f"{widest:.2f}", "1.5", widest <= 1.5)
    if args.only != "steps":
        found = np.array([run_sample(name, args.seeds, options) for name in SAMPLES])
        formats = (".2f", ".1%", ".3f", ".1%", ".2f")
        rows = [[name, *show(row, formats)] for name, row in zip(SAMPLES, found, strict=True)]
        header = ["Sample", "Error / spread", "Means", "Width", "Outcomes", "Width"]
        print_table("Weights that follow y", header, rows)
        gap = np.abs(found[:, 0] - 1).max()
        verdict("Largest gap of a standard error", f"{gap:.0%}", "25%", gap <= 0.25)


if __name__ == "__main__":
    main()
