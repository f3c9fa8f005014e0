"""Keeps one case of a costly test in `make test`, and leaves the others to `make test-slow`."""

import pytest


def first_is_quick(cases):
    """Arguments for `parametrize`. A tuple holds several."""
    first, *others = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*first), *(pytest.param(*case, marks=pytest.mark.slow) for case in others)]
