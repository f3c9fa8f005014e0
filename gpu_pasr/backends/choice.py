"""Which backend grows a forest."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpu_pasr._core.checks import check_choice
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr._gpu.detect import require_gpu
from gpu_pasr.backends.base import Backend, Forest, Problem, UnsupportedForestError
from gpu_pasr.backends.cuda.backend import CudaBackend
from gpu_pasr.backends.cuda.placement import place_engine
from gpu_pasr.backends.cuml.backend import CumlBackend
from gpu_pasr.backends.cuml.bins import MOST_BINS
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.sklearn.backend import SklearnBackend
from gpu_pasr.backends.sklearn.kinds import check_is_bagged, has_own_backend
from gpu_pasr.backends.sklearn.routing import backend_for_sklearn_forest
from gpu_pasr.backends.xgboost.backend import XGBoostBackend

_LIBRARIES = {"cuml": "cuML", "xgboost": "XGBoost", "sklearn": "scikit-learn"}
_BACKENDS: dict[str, Any] = {
    "native": NativeBackend,
    "cuda": CudaBackend,
    "sklearn": SklearnBackend,
    "cuml": CumlBackend,
    "xgboost": XGBoostBackend,
}


class Choice(NamedTuple):
    backend: Backend
    name: str
    reason: str

    def explain(self) -> str:
        """The reason, whether trees ignore groups, and what a GPU has so far left to the CPU."""
        backend, notes = self.backend, [self.reason]
        if backend.problem.groups is not None and not backend.traits.draws_groups:
            notes.append("its trees draw rows, so the groups are held out by cross-fitting")
        if isinstance(backend, CudaBackend) and (parts := backend.grower.left_to_cpu):
            notes.append(f"the CPU grows {' and '.join(sorted(parts))}")
        return "; ".join(notes)


def choose_backend(
    problem: Problem, name: Any, keep_forests: bool = False, run: Run | None = None
) -> Choice:
    """The backend called `name`, or the best for the problem on `run` if that is "auto"."""
    check_choice("backend", name, ("auto", *_BACKENDS))
    run = run or Run()
    backend, reason = _choose(problem, name)
    if isinstance(backend, NativeBackend) and name != "native":
        backend, placed = place_engine(backend, name == "cuda", run)
        reason = "; ".join(filter(None, [reason, placed]))
    if isinstance(backend, CumlBackend) and run.on_a_worker is None:
        require_gpu()
    name = next(name for name, kind in _BACKENDS.items() if type(backend) is kind)
    if keep_forests and not backend.traits.is_open:
        raise UnsupportedForestError(
            f"The {name} backend cannot keep its replicate forests. Use keep_forests=False, "
            "or backend='native'."
        )
    return Choice(backend, name, reason)


def _choose(problem: Problem, name: str) -> tuple[Backend, str]:
    if isinstance(problem.forest, ForestDesign):
        if name == "auto":
            return _build("native", problem), ""
        return _build("native" if name == "cuda" else name, problem), "asked for"
    library = _library_of(problem.forest)
    is_engine = name in ("native", "cuda")
    if name not in ("auto", library) and not (is_engine and library == "sklearn"):
        raise UnsupportedForestError(
            f"The {name} backend cannot grow {_LIBRARIES[library]}'s forests: the libraries' trees "
            f"differ, and so do their floors. Use backend={library!r}, or pass a ForestDesign."
        )
    if library == "sklearn":
        return backend_for_sklearn_forest(problem.on_host, "native" if is_engine else name)
    return _build(library, problem), f"the forest is {_LIBRARIES[library]}'s"


def adopt_forest(fitted: Any, problem: Problem) -> Forest:
    """Wrap a forest that the user fitted on `problem`, whatever its library."""
    return _BACKENDS[_library_of(fitted)].adopt(fitted, problem)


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
