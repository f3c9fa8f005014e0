"""XGBoost in random-forest mode: one round of many parallel trees, on the CPU or on CUDA."""

from __future__ import annotations

import json
import threading
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, Keys, as_float32
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import (
    BLOCK,
    Predictions,
    Problem,
    Traits,
    UnsupportedForestError,
)
from gpu_pasr.backends.library import LibraryBackend
from gpu_pasr.backends.xgboost.forest import Trees, XGBoostForest, in_working_units
from gpu_pasr.backends.xgboost.settings import (
    BOOSTED,
    CATEGORICAL,
    LOGISTIC,
    find_cuda_obstacle,
    import_xgboost,
    xgboost_settings,
)

# XGBoost's CPU sampler puts the first two rows in nearly every tree. A design's matrix therefore
# starts with weightless copies. A user's forest is left as it is, to match the one they fit.
_PADDING_ROWS = 2
# Bounds the size of a model that holds several forests, counted as rows times trees.
_TREE_ROWS_AT_ONCE = 2**21


@saved
class XGBoostBackend(LibraryBackend):
    """Grows a `ForestDesign` under XGBoost's rules, or a user's XGBoost forest.

    A user's forest runs on its own `device`. A design runs on CUDA if X arrives on a GPU.
    """

    def __init__(self, problem: Problem, device: str | None = None) -> None:
        home = "cpu" if isinstance(problem.X, np.ndarray) else "cuda"
        self.problem = problem.on_host
        self.settings = xgboost_settings(problem)
        self.is_design = isinstance(problem.forest, ForestDesign)
        self.device = self.settings.pop("device", (device or home) if self.is_design else "cpu")
        self.is_logistic = self.settings["objective"] == LOGISTIC
        self.traits = Traits(
            family="xgboost",
            n_estimators=int(self.settings["num_parallel_tree"]),
            shared_bytes=3 * problem.X.nbytes + 2**25,
            independent_trees=not self.is_logistic,
            fit_overhead=1.0,
        )
        # A user's settings may be in the units of y. A design stays in working units, because
        # XGBoost stops splitting when y is small or far from zero.
        self.units = Task() if self.is_design else problem.task
        self.missing = np.nan if self.is_design else _missing_value(problem.forest)
        self._matrix = Cache()

    @staticmethod
    def adopt(fitted: Any, problem: Problem) -> XGBoostForest:
        booster, task = fitted.get_booster(), problem.task
        if booster.num_boosted_rounds() != 1:
            raise UnsupportedForestError(BOOSTED)
        if "c" in (booster.feature_types or ()):
            raise UnsupportedForestError(CATEGORICAL)
        n_features = problem.X.shape[1]
        probe = import_xgboost().DMatrix(np.zeros((1, booster.num_features())))
        n_outputs = booster.predict(probe, validate_features=False).size
        if (booster.num_features(), n_outputs) != (n_features, 1):
            raise ValueError(
                f"The forest was fitted on {booster.num_features()} features and {n_outputs} "
                f"outputs, but the data have {n_features} and 1. Pass its training data."
            )
        _check_settings_are_its_own(booster, xgboost_settings(problem))
        model = bytes(booster.save_raw("ubj"))
        return XGBoostForest(model, task, bool(task.n_classes), _missing_value(fitted), True)

    def check_device(self) -> None:
        """Raise unless XGBoost is installed and will train where it was asked to."""
        import_xgboost()
        if self.device != "cpu" and (obstacle := find_cuda_obstacle(self.device)):
            raise RuntimeError(
                f"The xgboost backend cannot use device={self.device!r}. {obstacle} To run on the "
                "CPU, use device='cpu' and data in host memory."
            )

    def like(self, problem: Problem) -> XGBoostBackend:
        return XGBoostBackend(problem, self.device)

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[[0] * _PADDING_ROWS], values]) if self.is_design else values

    def _matrix_weights(self, weights: Floats | None) -> Floats | None:
        if not self.is_design:
            return weights
        given = self.problem.sample_weight
        scaled = np.ones(len(self.problem.X)) if given is None else weights / given.mean()
        return np.r_[np.zeros(_PADDING_ROWS), scaled]

    def _quantised(self, run: Run) -> Any:
        """X, binned once for every outcome. It holds the labels, so each thread has its own."""
        own = self._matrix.value = self._matrix.value or threading.local()
        if not hasattr(own, "matrix"):
            self.check_device()
            xgboost, problem = import_xgboost(), self.problem
            weights = self._matrix_weights(problem.sample_weight)
            options: dict[str, Any] = {"missing": self.missing, "nthread": run.n_threads}
            if not self.is_design:
                options["feature_weights"] = getattr(problem.forest, "feature_weights", None)
            kind = xgboost.DMatrix
            if self.settings.get("tree_method", "hist") in ("hist", "auto"):
                kind, options["max_bin"] = xgboost.QuantileDMatrix, self.settings.get("max_bin")
            own.matrix = kind(self._padded(as_float32(problem.X)), weight=weights, **options)
        return own.matrix

    def _train(self, outcomes: Floats, key: int, n_trees: int, run: Run) -> Any:
        """A booster with one forest for each row of `outcomes`."""
        matrix = self._quantised(run)
        matrix.set_label(self._padded(self.units.to_original_units(outcomes).T))
        if self.problem.outcome_weights is not None:
            matrix.set_weight(self._matrix_weights(self.problem.sample_weight_at(outcomes[0])))
        settings = self.settings | {
            "num_parallel_tree": n_trees,
            "seed": key % 2**32,
            "nthread": run.n_threads,
            "device": self.device,
        }
        if self.is_logistic and np.ptp(outcomes) == 0:
            # The logit of the mean, which XGBoost would start from, is infinite.
            settings.setdefault("base_score", float(np.clip(outcomes[0, 0], 1e-6, 1 - 1e-6)))
        booster = import_xgboost().train(settings, matrix, num_boost_round=1)
        run.advance(len(outcomes) * n_trees)
        return booster

    def fit(self, y: Floats, key: int, n_trees: int, run: Run) -> XGBoostForest:
        model = bytes(self._train(y[None], key, n_trees, run).save_raw("ubj"))
        return XGBoostForest(model, self.units, self.is_logistic, self.missing)

    def _forests_at_once(self, n_trees: int) -> int:
        """A power of two that divides a block's forests, so no grouping of blocks changes it."""
        if not self.is_design:
            return 1  # the starting score that XGBoost estimates may be shared between outputs
        if self.problem.outcome_weights is not None:
            return 1  # outputs share their weights
        room = max(1, _TREE_ROWS_AT_ONCE // (n_trees * len(self.problem.X)))
        return min(2 * BLOCK, 1 << (room.bit_length() - 1))

    def predict_forests(
        self, outcomes: Floats, keys: Keys, n_trees: int, queries: Floats, run: Run
    ) -> Predictions:
        """Forests that are grown together all draw from the first one's key."""
        outcome_of_forest = np.repeat(np.arange(len(keys)), keys.shape[1])
        found = np.empty((2, keys.size, len(queries), 1))
        step = self._forests_at_once(n_trees)
        for start in range(0, keys.size, step):
            group = outcomes[outcome_of_forest[start : start + step]]
            booster = self._train(group, int(keys.flat[start]), n_trees, run)
            trees = Trees(booster, len(group), self.is_logistic, self.missing)
            found[:, start : start + step] = trees.predict(queries, run)
        mean, variance = found.reshape(2, *keys.shape, len(queries), 1)
        return Predictions(*in_working_units(mean, variance, self.units))


def _check_settings_are_its_own(booster: Any, settings: dict[str, Any]) -> None:
    """A model file holds the trees alone, so a loaded forest's settings are only the defaults."""
    config = json.loads(booster.save_config())["learner"]["gradient_booster"]
    grown = config["gbtree_model_param"]["num_trees"], config["tree_train_param"]["subsample"]
    stated = settings["num_parallel_tree"], settings.get("subsample", 1)
    if not np.allclose(np.array(grown, dtype=float), stated):
        raise UnsupportedForestError(
            "The forest's settings are not those that its trees were grown with, as happens after "
            "load_model. Restore them with set_params, or pass prefit=False."
        )


def _missing_value(forest: Any) -> float:
    return np.nan if forest.missing is None else float(forest.missing)
