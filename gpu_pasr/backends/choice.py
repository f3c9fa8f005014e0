"""Which backend grows a forest."""

from __future__ import annotations

from typing import Any, NamedTuple

import psutil

from gpu_pasr._core.checks import check_choice
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import describe_bytes
from gpu_pasr._gpu.detect import find_obstacle, require_gpu
from gpu_pasr.backends.base import Backend, Forest, Problem, UnsupportedForestError
from gpu_pasr.backends.cuml.backend import CumlBackend
from gpu_pasr.backends.cuml.bins import MOST_BINS
from gpu_pasr.backends.cuml.settings import peak_host_bytes
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.sklearn.backend import SklearnBackend
from gpu_pasr.backends.sklearn.kinds import check_is_bagged, has_own_backend
from gpu_pasr.backends.sklearn.routing import backend_for_sklearn_forest
from gpu_pasr.backends.xgboost.backend import XGBoostBackend

#: From this many training rows, "auto" looks for a GPU. The figure is a guess, not a timing.
LARGE_JOB_ROWS = 50_000

_LIBRARIES = {"cuml": "cuML", "xgboost": "XGBoost", "sklearn": "scikit-learn"}
_BACKENDS: dict[str, Any] = {
    "native": NativeBackend,
    "sklearn": SklearnBackend,
    "cuml": CumlBackend,
    "xgboost": XGBoostBackend,
}


class Choice(NamedTuple):
    backend: Backend
    name: str
    reason: str


def choose_backend(
    problem: Problem, name: Any, keep_forests: bool = False, has_workers: bool = False
) -> Choice:
    """The backend called `name`, or the best for the problem if that is "auto"."""
    check_choice("backend", name, ("auto", *_BACKENDS))
    backend, reason = _choose(problem, name, keep_forests)
    if isinstance(backend, CumlBackend) and not has_workers:
        require_gpu()
    name = next(name for name, kind in _BACKENDS.items() if type(backend) is kind)
    if keep_forests and not backend.traits.is_open:
        raise UnsupportedForestError(
            f"The {name} backend cannot keep its replicate forests. Use keep_forests=False, "
            "or backend='native'."
        )
    return Choice(backend, name, reason)


def _choose(problem: Problem, name: str, keep_forests: bool) -> tuple[Backend, str]:
    if isinstance(problem.forest, ForestDesign):
        if name == "auto":
            return _choose_for_design(problem, keep_forests)
        return _build(name, problem), "asked for"
    library = _library_of(problem.forest)
    if name not in ("auto", library) and (library, name) != ("sklearn", "native"):
        raise UnsupportedForestError(
            f"The {name} backend cannot grow {_LIBRARIES[library]}'s forests: the libraries' trees "
            f"differ, and so do their floors. Use backend={library!r}, or pass a ForestDesign."
        )
    if library == "sklearn":
        return backend_for_sklearn_forest(problem.on_host, name)
    return _build(library, problem), f"the forest is {_LIBRARIES[library]}'s"


def adopt_forest(fitted: Any, problem: Problem) -> Forest:
    """Wrap a forest that the user fitted on `problem`, whatever its library."""
    return _BACKENDS[_library_of(fitted)].adopt(fitted, problem)


def _choose_for_design(problem: Problem, keep_forests: bool) -> tuple[Backend, str]:
    if (reason := _why_not_cuml(problem, keep_forests)) is not None:
        return _build("native", problem), reason
    return _build("cuml", problem), "the job is large, a GPU works, and cuML can grow the design"


def _why_not_cuml(problem: Problem, keep_forests: bool) -> str | None:
    # The cheap tests come first, so that a small job never imports CuPy.
    if len(problem.X) < LARGE_JOB_ROWS:
        return f"the fastest on a CPU; a GPU is considered from {LARGE_JOB_ROWS:,} rows"
    if keep_forests:
        return "no other backend can keep its forests"
    try:
        backend = CumlBackend(problem)
    except UnsupportedForestError as refusal:
        return str(refusal).partition(". ")[0]
    # Total and not free memory, so that one machine always makes the same choice.
    n_bytes = peak_host_bytes(backend.settings, problem, backend.traits.n_estimators)
    if n_bytes > psutil.virtual_memory().total / 2:
        return f"cuML may need {describe_bytes(n_bytes)} of host memory for the forest"
    obstacle = find_obstacle()
    return obstacle and f"no GPU works. {obstacle}"


def _build(name: str, problem: Problem) -> Backend:
    if name == "cuml":
        return CumlBackend(problem, design_bins=MOST_BINS)
    backend = _BACKENDS[name](problem if name == "xgboost" else problem.on_host)
    if isinstance(backend, XGBoostBackend):
        backend.check_device()
    return backend


def _library_of(forest: Any) -> str:
    """Found from the names of the forest's classes, so that no library has to be imported."""
    modules = [f"{kind.__module__}." for kind in type(forest).__mro__]
    for prefix, library in (("xgboost.", "xgboost"), ("cuml.ensemble.randomforest", "cuml")):
        if any(module.startswith(prefix) for module in modules):
            return library
    if has_own_backend(forest):
        raise UnsupportedForestError(
            "Of cuML's models, only cuml.ensemble.RandomForestRegressor and RandomForestClassifier "
            f"are supported; got {type(forest).__module__}.{type(forest).__name__}."
        )
    check_is_bagged(forest)
    return "sklearn"
