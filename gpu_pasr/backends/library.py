"""What the backends for other libraries' forests share."""

from __future__ import annotations

from typing import Any

from sklearn.base import is_classifier

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Backend, Problem, UnsupportedForestError
from gpu_pasr.backends.boosting import Booster
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.native.booster import NativeBooster


class LibraryBackend(Backend):
    """Helper models need not follow the library's procedure, so the native engine grows them."""

    def helper(self, problem: Problem) -> Backend:
        return NativeBackend(problem.on_host)

    def booster(self, X: Floats, run: Run) -> Booster:
        return NativeBooster(X, run)


def check_outcome_kind(forest: Any, problem: Problem) -> None:
    """Refuse a library's classifier for a numeric outcome, and its regressor for classes."""
    if is_classifier(forest) != (problem.task.kind == "classes"):
        estimator = "PASRClassifier" if is_classifier(forest) else "PASRRegressor"
        raise UnsupportedForestError(f"{type(forest).__name__} goes with {estimator}.")
