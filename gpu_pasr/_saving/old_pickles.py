"""Opens the first release's pickles, which name each class by the module that held it.

Later pickles use bare names (see _core/stored.py), so this table never grows.
"""

from __future__ import annotations

import importlib.machinery
import importlib.util
import sys
from typing import Any

from gpu_pasr._core.stored import PICKLED, register_all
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
    # Python and other libraries probe modules for names, which must not load the whole package.
    if not name.lstrip("_")[:1].isupper():
        raise AttributeError(name)
    register_all()
    answer_to_old_names()
    if (found := (PICKLED | {"PASRWarning": PASRWarning}).get(name)) is None:
        raise AttributeError(name)
    return found


def answer_to_old_names() -> None:
    """Let each old module find any class, importing nothing but the folders, which are empty.

    A file that still exists is reached by a later call, since every pickle that holds its classes
    first names a module that is gone.
    """
    for folder, names in _OLD_MODULES.items():
        for name in ("", *names.split()):
            path = ".".join(filter(None, ("gpu_pasr", folder, name)))
            if path not in sys.modules:
                _provide(path)
            if name and path in sys.modules:
                vars(sys.modules[path]).setdefault("__getattr__", _by_bare_name)


def _provide(path: str) -> None:
    spec = importlib.util.find_spec(path)
    # A folder without __init__.py is what an old checkout leaves behind.
    if spec is None or spec.origin is None:
        stand_in = importlib.machinery.ModuleSpec(path, None, is_package=True)
        sys.modules[path] = importlib.util.module_from_spec(stand_in)
    elif spec.submodule_search_locations is not None:
        importlib.import_module(path)
