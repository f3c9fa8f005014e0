"""The package's warnings."""

import sys
import warnings


class PASRWarning(UserWarning):
    """A result was returned, but something about it deserves the user's attention."""

    __module__ = "gpu_pasr"  # the name that pickles and messages use


def warn(message: str) -> None:
    """Warn, pointing at the line of the user's code that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpu_pasr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PASRWarning, stacklevel=level)
