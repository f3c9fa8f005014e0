"""XGBoost's trees once they are grown."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, as_float32
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import Cache, saved
from gpu_pasr._core.task import Task
from gpu_pasr.backends.base import Forest, Predictions
from gpu_pasr.backends.xgboost.settings import import_xgboost

_LEAVES_AT_ONCE = 2**21
# In UBJSON: the key, then an array of big-endian float32 with a 64-bit length.
_NODE_VALUES = re.compile(rb"\x10split_conditions\[\$d#L(.{8})", re.DOTALL)


class Trees:
    """A booster's one round: `n_forests` forests of equal size, one after another.

    XGBoost predicts by round and not by tree, so each tree's value is looked up from its leaf.
    """

    def __init__(self, booster: Any, n_forests: int, is_logistic: bool, missing: float) -> None:
        self.booster, self.n_forests = booster, n_forests
        self.is_logistic, self.missing = is_logistic, missing
        # Parsing the JSON form instead would add a quarter to the time that the trees took to grow.
        model = booster.save_raw("ubj")
        values = [
            np.frombuffer(model, ">f4", int.from_bytes(match[1]), match.end())
            for match in _NODE_VALUES.finditer(model)
        ]
        if not values:
            raise RuntimeError(
                f"The model format of XGBoost {import_xgboost().__version__} is not understood. "
                "Install XGBoost 3.2, and please report this."
            )
        self.node_values = np.concatenate(values, dtype=np.float32)
        self.roots = np.cumsum([0] + [len(tree) for tree in values[:-1]])

    def predict(self, queries: Floats, run: Run) -> tuple[Floats, Floats]:
        """Each forest's prediction and between-tree variance, as grown: (n_forests, m, 1)."""
        xgboost, n_trees = import_xgboost(), len(self.roots) // self.n_forests
        mean, variance = np.zeros((2, len(queries), self.n_forests))
        step = max(1, min(_LEAVES_AT_ONCE, run.memory // 64) // len(self.roots))
        for start in range(0, len(queries), step):
            part = slice(start, start + step)
            rows = xgboost.DMatrix(
                as_float32(queries[part]), missing=self.missing, nthread=run.n_threads
            )
            found = self.booster.predict(rows, validate_features=False)
            mean[part] = found.reshape(-1, self.n_forests)
            if n_trees > 1:
                leaves = self.booster.predict(rows, pred_leaf=True, validate_features=False)
                nodes = leaves.reshape(-1, len(self.roots)).astype(np.intp) + self.roots
                shares = self.node_values[nodes].reshape(-1, self.n_forests, n_trees)
                # A leaf holds its share of the forest's sum.
                variance[part] = n_trees**2 * shares.var(axis=2, ddof=1, dtype=np.float64)
        if self.is_logistic:
            # The trees are averaged as logits; the delta method carries their variance over.
            variance *= (mean * (1 - mean)) ** 2
        return mean.T[..., None], variance.T[..., None]


def in_working_units(mean: Floats, variance: Floats, units: Task) -> tuple[Floats, Floats]:
    return units.to_working_units(mean), variance / units.scale**2


@saved
@dataclass(frozen=True, eq=False)
class XGBoostForest(Forest):
    """A forest as XGBoost's UBJSON bytes, with leaves in `units`. It predicts on the CPU."""

    model: bytes
    units: Task
    is_logistic: bool
    missing: float
    is_adopted: bool = False
    cache: Cache = field(default_factory=Cache)

    def predict(self, queries: Floats, run: Run) -> Predictions:
        # Changing a booster's threads is unsafe while another thread predicts with it.
        n_threads, trees = self.cache.value or (0, None)
        if trees is None or n_threads != run.n_threads:
            booster = import_xgboost().Booster(model_file=bytearray(self.model))
            booster.set_param("nthread", run.n_threads)
            trees = Trees(booster, 1, self.is_logistic, self.missing)
            self.cache.value = run.n_threads, trees
        (mean,), (variance,) = trees.predict(queries, run)
        own = None
        if self.is_adopted:
            own = np.hstack([1 - mean.astype(np.float32), mean]) if self.is_logistic else mean
        return Predictions(*in_working_units(mean, variance, self.units), own)
