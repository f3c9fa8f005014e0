"""One small model of each kind. Run as a module, this writes the current version's fixtures.

Fixtures of a released version are never written again.
"""

from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesClassifier, RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

import gpu_pasr
from gpu_pasr import ForestDesign
from gpu_pasr._core import tuned
from gpu_pasr._saving.model_file import VERSION

BUDGET = {"n_replicates": 8, "trees_per_forest": 4, "random_state": 0, "n_jobs": 1}
NAMES = [
    "regressor", "paper", "binary", "classes", "quantile", "survival", "causal", "xgboost",
    "learned", "groups", "population", "population_classes",
]  # fmt: skip
#: Models that hold fitted scikit-learn objects. `save` takes only the bare forests among them.
FOREIGN_NAMES = ["prefit", "pipeline", "sklearn", "user_models", "transformed"]


def table(n=60):
    """Built from arithmetic alone, so that it cannot change with a random generator."""
    row = np.arange(n)
    return pd.DataFrame(
        {
            "dose": np.where(row % 11 == 3, np.nan, row * 37 % 61 / 7),
            "site": np.array(["north", "süd", "=east"])[row % 3],
            "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(row * 53 % 97, unit="D"),
        }
    )


def make(name):
    X = table()
    row = np.arange(len(X))
    y = X.dose.fillna(2).to_numpy() + row % 3 + row**3 % 17 / 3
    design = ForestDesign(30, max_features=2, min_samples_leaf=2)
    if name == "regressor":
        return gpu_pasr.PASRRegressor(design, **BUDGET).fit(X, y, 1 + row % 2)
    if name == "learned":
        with mock.patch.object(tuned, "MOST_SURVEY_TREES", 200):
            return gpu_pasr.PASRRegressor(design, floor="learned", random_state=0).fit(X, y)
    if name == "groups":
        return gpu_pasr.PASRRegressor(design, **BUDGET).fit(X, y, groups=row // 3)
    if name.startswith("population"):
        kind = gpu_pasr.PASRRegressor if name == "population" else gpu_pasr.PASRClassifier
        model = kind(design, population="weighted", **BUDGET)
        return model.fit(X, y if name == "population" else y > 7, np.where(y > 7, 1, 3))
    if name == "paper":
        return gpu_pasr.PASRRegressor(design, method="paper", **BUDGET).fit(X, y)
    if name == "binary":
        forest = ExtraTreesClassifier(30, class_weight="balanced")
        return gpu_pasr.PASRClassifier(forest, method="paper", **BUDGET).fit(
            X.fillna({"dose": 2}), y > 7
        )
    if name == "classes":
        return gpu_pasr.PASRClassifier(design, **BUDGET).fit(
            X, np.array(["low", "süd", "=high"])[np.digitize(y, [6, 9])]
        )
    if name == "quantile":
        return gpu_pasr.PASRQuantileRegressor(design, quantiles=[0.25, 0.75], **BUDGET).fit(X, y)
    if name == "survival":
        return gpu_pasr.PASRSurvival(design, times=[4, 7], **BUDGET).fit(X, y, row % 4 > 0)
    if name == "causal":
        return gpu_pasr.PASRCausal(ForestDesign(30, honest=True), **BUDGET).fit(X, y, row % 2)
    design.set_params(n_estimators=10, bootstrap=False, max_samples=0.6)
    return gpu_pasr.PASRRegressor(design, backend="xgboost", **BUDGET).fit(X, y)


def make_foreign(name):
    X = foreign_table(name)
    y = table().dose.fillna(2).to_numpy() + np.arange(len(X)) ** 3 % 17 / 3
    forest, options = RandomForestRegressor(6, min_samples_leaf=3, random_state=0), {}
    if name == "prefit":
        forest, options = forest.fit(X, y), {"prefit": True}
    elif name == "pipeline":
        forest = make_pipeline(OrdinalEncoder(), forest)
    elif name == "transformed":
        steps = make_pipeline(SelectKBest(f_regression, k=1), forest)
        forest = TransformedTargetRegressor(steps, func=np.log1p, inverse_func=np.expm1)
    elif name == "sklearn":
        forest, options = ForestDesign(6, min_samples_leaf=3), {"backend": "sklearn"}
    else:
        options = {"mean_model": LinearRegression(), "variance_model": LinearRegression()}
    return gpu_pasr.PASRRegressor(forest, **options, **BUDGET).fit(X, y)


def foreign_table(name, n=60):
    row = np.arange(n)
    site = table(n).site if name == "pipeline" else row % 3
    return pd.DataFrame({"dose": row * 37 % 13, "site": site})


def answers(model, name=None):
    queries = foreign_table(name, 70) if name in FOREIGN_NAMES else table(70)
    return model.predict_uncertainty(queries[-12:], 0.8).to_frame()


def results(model):
    """One of each kind of result, which users pickle too."""
    queries = table(70)[-3:]
    return {
        "uncertainty": model.predict_uncertainty(queries),
        "contrast": model.contrast(queries, [1, -1, 0]),
        "dependence": model.partial_dependence(queries, "site"),
        "diagnostics": model.diagnose(queries),
        "floor": gpu_pasr.covariance_floor(table(), np.eye(60), queries, None, trees_per_forest=1),
        "data": gpu_pasr.datasets.make_paper_data(10, n_queries=1, random_state=0),
        "effect": model.effect("site"),
        "importance": model.importance("site"),
        "evaluation": model.evaluate(),
        "scorer": gpu_pasr.interval_scorer(),
        "warning": gpu_pasr.PASRWarning("text"),
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"version_{VERSION}")
    folder.mkdir(exist_ok=True)
    for name in NAMES + FOREIGN_NAMES:
        model = make(name) if name in NAMES else make_foreign(name)
        if name in (*NAMES, "prefit", "sklearn"):
            model.save(folder / f"{name}.pasr")
        joblib.dump(model, folder / f"{name}.joblib", compress=9)
        answers(model, name).to_csv(folder / f"{name}.csv", index=False)
    joblib.dump(results(make("regressor")), folder / "results.joblib", compress=9)
    (folder / "paper.checkpoint").unlink(missing_ok=True)
    answers(gpu_pasr.load(folder / "paper.pasr").set_params(checkpoint=folder / "paper.checkpoint"))
