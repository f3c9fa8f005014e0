"""Where a scikit-learn forest runs."""

from __future__ import annotations

from gpu_pasr.backends.base import Backend, Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn import SklearnBackend


def backend_for_sklearn_forest(problem: Problem, name: str) -> tuple[Backend, str]:
    """The backend for `name` "auto", "native" or "sklearn", and the reason for the choice."""
    if name == "native":
        raise UnsupportedForestError("Use backend='sklearn' for a scikit-learn forest.")
    return SklearnBackend(problem), "the forest is scikit-learn's"
