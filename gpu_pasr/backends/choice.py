"""Which backend grows a forest."""

from __future__ import annotations

from typing import Any

from gpu_pasr._arrays import Floats
from gpu_pasr._checks import check_choice
from gpu_pasr._design import ForestDesign
from gpu_pasr.backends.base import Backend, Forest, Problem
from gpu_pasr.backends.native import NativeBackend
from gpu_pasr.backends.sklearn import SklearnBackend
from gpu_pasr.backends.sklearn_forests import backend_for_sklearn_forest


def choose_backend(problem: Problem, name: Any) -> tuple[Backend, str]:
    """The backend called `name`, or the best for the problem if that is "auto", and the reason."""
    check_choice("backend", name, ("auto", "native", "sklearn"))
    if not isinstance(problem.forest, ForestDesign):
        return backend_for_sklearn_forest(problem, name)
    if name == "sklearn":
        return SklearnBackend(problem), "asked for"
    return NativeBackend(problem), "asked for" if name == "native" else "the fastest on a CPU"


def adopt_forest(fitted: Any, problem: Problem, y: Floats) -> Forest:
    """Wrap a forest that the user fitted on `problem` and `y`, whatever its library."""
    return SklearnBackend.adopt(fitted, problem, y)
