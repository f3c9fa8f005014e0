"""Intervals on two of scikit-learn's bundled data sets. Run it with ``make demo``."""

import time

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import train_test_split

from gpu_pasr import PASRClassifier, PASRRegressor

pd.options.display.width = 120
pd.options.display.max_columns = None


def describe_run(model: PASRRegressor | PASRClassifier, start: float) -> None:
    n_trees = 2 * model.n_replicates_ * model.trees_per_forest_
    seconds = time.perf_counter() - start
    print(f"{model.n_replicates_} replicates, {n_trees:,} trees, {seconds:.1f} s")


def diabetes() -> None:
    print("Diabetes: disease progression after one year\n")
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    start = time.perf_counter()
    model = PASRRegressor(random_state=0).fit(X_train, y_train)
    found = model.predict_uncertainty(X_test)
    describe_run(model, start)
    print(found)
    table = found.to_frame()
    print(table[["prediction", "lower", "upper"]].assign(observed=y_test).head().round(1))

    print("\nAverage variance of a new outcome about its prediction, by source")
    for column, meaning in (
        ("noise_variance", "the outcome's own noise"),
        ("covariance_floor", "the covariance floor, which no number of trees removes"),
        ("monte_carlo_variance", "Monte Carlo error, which more trees would remove"),
    ):
        print(f"{table[column].mean():10.1f}  {meaning}")
    inside = (found.lower <= y_test) & (y_test <= found.upper)
    print(f"\nHeld-out coverage: {inside.sum()} of {len(inside)} outcomes ({inside.mean():.1%})")


def breast_cancer() -> None:
    print("\n\nBreast cancer: the probability that a tumour is malignant\n")
    X, is_benign = load_breast_cancer(return_X_y=True, as_frame=True)
    y = is_benign.map({0: "malignant", 1: "benign"})
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    start = time.perf_counter()
    model = PASRClassifier(random_state=0).fit(X_train, y_train)
    found = model.predict_uncertainty(X_test)
    describe_run(model, start)
    print(found)
    table = found.to_frame().filter(like="malignant")
    table.columns = table.columns.str.removesuffix("_malignant")
    shown = ["prediction", "lower", "upper", "covariance_floor", "monte_carlo_variance"]
    print(table[shown].head().round(4).assign(observed=y_test))

    print("\nA true probability is never seen, so compare held-out groups with their mean interval")
    groups = pd.cut(table.prediction, [-np.inf, 0.1, 0.9, np.inf], labels=["low", "middle", "high"])
    by_group = table[["lower", "upper"]].assign(observed=y_test == "malignant").groupby(groups)
    print(by_group.mean().round(3).assign(rows=by_group.size()))


if __name__ == "__main__":
    diabetes()
    breast_cancer()
