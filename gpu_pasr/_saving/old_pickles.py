"""Opens the first release's pickles, which name each class by the module that held it.

Later pickles use bare names (see _core/stored.py), so this table never grows.
"""

from __future__ import annotations

import sys
import types
from typing import Any

from gpu_pasr._core.stored import PICKLED
from gpu_pasr._core.warnings import PASRWarning

_OLD_MODULES = {
    "": "_columns _design _floor _intake _tables _task _uncertainty _warnings _wrappers",
    "_diagnostics": "results",
    "_estimators": "causal classifier fitted quantile regressor survival",
    "_joint": "results",
    "_methods": "bias boosting calibrated causal conformal hazards levels linear noise "
    "paper quantile shape spread strata surface survival user_models",
    "backends": "base cuml cuml_forest native sklearn sklearn_members xgboost xgboost_forest",
    "laws": "categorical causal gaussian shaped survival",
}


def _by_bare_name(name: str) -> Any:
    if (found := (PICKLED | {"PASRWarning": PASRWarning}).get(name)) is None:
        raise AttributeError(name)
    return found


def answer_to_old_names() -> None:
    """Call once every module is imported, so that no stand-in takes a real module's place."""
    for folder, names in _OLD_MODULES.items():
        package = f"gpu_pasr.{folder}".rstrip(".")
        sys.modules.setdefault(package, types.ModuleType(package))
        for path in (f"{package}.{name}" for name in names.split()):
            module = sys.modules.setdefault(path, types.ModuleType(path))
            vars(module).setdefault("__getattr__", _by_bare_name)
