"""Error bars for random forests, by procedure-aligned synthetic resampling (PASR)."""

# The public names are listed in _api.py. They are imported on first use, because NumPy, pandas and
# scikit-learn take seconds to load and `gpu-pasr --help` needs none of them.

import importlib as _importlib
import typing as _typing

from gpu_pasr._core.stored import blank as _blank  # noqa: F401  (pickles call it by this name)
from gpu_pasr._saving import old_pickles as _old_pickles

__version__ = "0.2.0"

_old_pickles.answer_to_old_names()

if _typing.TYPE_CHECKING:
    from gpu_pasr import datasets as datasets
    from gpu_pasr import plot as plot
    from gpu_pasr._api import *  # noqa: F403
else:
    _SUBMODULES = ("datasets", "plot")

    def _public_names() -> dict[str, object]:
        api = vars(_importlib.import_module("gpu_pasr._api"))
        return {name: value for name, value in api.items() if not name.startswith("_")}

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return _importlib.import_module(f"gpu_pasr.{name}")
        # Not for private names: the package's own modules ask for `_kernels` while they load.
        if name == "__all__" or not name.startswith("_"):
            public = _public_names()
            globals().update(public, __all__=sorted([*public, "datasets"]))
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'gpu_pasr' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*_public_names(), *_SUBMODULES, *globals()})
