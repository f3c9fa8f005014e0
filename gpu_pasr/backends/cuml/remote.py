"""Running on a Dask worker's GPU when this machine has none."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpu_pasr._gpu import detect

_Method = TypeVar("_Method", bound=Callable[..., Any])


def where_a_gpu_is(method: _Method) -> _Method:
    """Decorate a method whose last argument is a `Run`, and whose others are on the host."""

    @functools.wraps(method)
    def placed(self: Any, *arguments: Any) -> Any:
        run = arguments[-1]
        if run.on_a_worker is None or detect.find_obstacle() is None:
            return method(self, *arguments)
        return run.on_a_worker(getattr(self, method.__name__), *arguments)

    return cast(_Method, placed)
