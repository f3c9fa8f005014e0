"""Other libraries' forests, on one core, as near to the same procedure as each allows.

Each function fits `n_trees` trees, predicts, and returns (seconds, predictions). Binary outcomes
use the library's probability forest where it has one.
"""

from __future__ import annotations

import importlib.util
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn import ensemble

from bench.common import timed

# YDF's fast inference engine cannot hold the trees of larger data sets.
_YDF_FAST_ROWS = 40_000


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    max_features: int
    is_binary: bool = False


def _scikit_learn_style(module, case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    kind = module.RandomForestClassifier if case.is_binary else module.RandomForestRegressor
    forest = kind(n_trees, max_features=case.max_features, n_jobs=1, random_state=0)

    def work() -> np.ndarray:
        forest.fit(case.X, case.y)
        if case.is_binary:
            return forest.predict_proba(case.queries)[:, 1]
        return forest.predict(case.queries)

    return timed(work)


def scikit_learn(case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    return _scikit_learn_style(ensemble, case, n_trees)


def intelex(case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    """With its default of 256 bins, which is faster than exact splits."""
    import sklearnex.ensemble

    return _scikit_learn_style(sklearnex.ensemble, case, n_trees)


def xgboost(case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    """Binned, and on a 63% subsample, since it has no bootstrap."""
    import xgboost as xgb

    settings = {
        "tree_method": "hist", "num_parallel_tree": n_trees, "eta": 1, "reg_lambda": 0,
        "max_depth": 0, "subsample": 0.632, "nthread": 1,
        "colsample_bynode": min(1, (case.max_features + 0.5) / case.X.shape[1]),
    }  # fmt: skip
    y = (case.y - case.y.mean()) / case.y.std()

    def work() -> np.ndarray:
        booster = xgb.train(settings, xgb.QuantileDMatrix(case.X, y, nthread=1), 1)
        return booster.inplace_predict(case.queries) * case.y.std() + case.y.mean()

    return timed(work)


def ydf(case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    import ydf as library

    library.verbose(0)
    learner = library.RandomForestLearner(
        label="y",
        task=library.Task.CLASSIFICATION if case.is_binary else library.Task.REGRESSION,
        num_trees=n_trees,
        num_candidate_attributes=case.max_features,
        max_depth=-1,
        min_examples=1,
        winner_take_all=False,
        compute_oob_performances=False,
        num_threads=1,
    )
    train, queries = (
        {f"x{j}": column.astype(np.float32) for j, column in enumerate(X.T)}
        for X in (case.X, case.queries)
    )
    train["y"] = case.y.astype(int) if case.is_binary else case.y
    options = {"num_threads": 1, "use_slow_engine": len(case.X) > _YDF_FAST_ROWS}
    return timed(lambda: learner.train(train).predict(queries, **options))


_R_PRELUDE = """
args <- commandArgs(TRUE); setwd(args[1]); sizes <- as.integer(args[-1])
read <- function(name) readBin(name, "double", file.size(name) / 8)
table <- function(name) matrix(read(name), ncol = sizes[1], dimnames = list(NULL, 1:sizes[1]))
x <- table("X"); queries <- table("queries")
library(ranger)
"""
_RANGER_SCRIPT = """
binary <- sizes[4] == 1; y <- if (binary) factor(read("y")) else read("y")
seconds <- system.time({
  forest <- ranger(x = x, y = y, num.trees = sizes[2], mtry = sizes[3], min.node.size = 1,
                   probability = binary, oob.error = FALSE, num.threads = 1, verbose = FALSE)
  found <- predict(forest, queries, num.threads = 1, verbose = FALSE)$predictions
})[["elapsed"]]
writeBin(c(seconds, if (binary) found[, "1"] else found), "out")
"""


def run_ranger(script: str, case: Case, n_trees: int, option: int) -> np.ndarray:
    """What `script` writes to "out". It is given x, queries, the file "y" and four `sizes`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, array in (("X", case.X.T), ("queries", case.queries.T), ("y", case.y)):
            np.ascontiguousarray(array, dtype=float).tofile(folder / file)
        (folder / "run.R").write_text(_R_PRELUDE + script)
        sizes = case.X.shape[1], n_trees, case.max_features, option
        subprocess.run(["Rscript", folder / "run.R", folder, *map(str, sizes)], check=True)
        return np.fromfile(folder / "out")


def ranger(case: Case, n_trees: int) -> tuple[float, np.ndarray]:
    """Timed inside R, so that starting R and reading the data do not count."""
    out = run_ranger(_RANGER_SCRIPT, case, n_trees, int(case.is_binary))
    return out[0], out[1:]


def has_ranger() -> bool:
    command = ["Rscript", "-e", "library(ranger)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command)


def installed_peers() -> dict:
    """The peers that can run here, by name. The others are listed on standard output."""
    peers = {
        "scikit-learn": (scikit_learn, True),
        "intelex": (intelex, importlib.util.find_spec("sklearnex")),
        "ranger": (ranger, has_ranger()),
        "YDF": (ydf, importlib.util.find_spec("ydf")),
        "XGBoost": (xgboost, importlib.util.find_spec("xgboost")),
    }
    for name, (_, is_installed) in peers.items():
        if not is_installed:
            print(f"{name} is not installed, and is left out.")
    if peers["YDF"][1]:
        print(
            f"YDF predicts with its fast engine up to {_YDF_FAST_ROWS:,} training rows, and with "
            "its slow engine (use_slow_engine=True) above that. Its time includes training."
        )
    return {name: run for name, (run, is_installed) in peers.items() if is_installed}
