"""Intervals for a true value, which allow for the forest's bias.

The replicates are drawn around a known surface, so their mean prediction less that surface
estimates the forest's bias. The interval is moved by it, widened by the surface's own error, and
then stretched, if need be, to contain the prediction. docs/method.md explains each term.
"""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._methods.base import Margins, Method, Parts, normal_margin
from gpu_pasr._methods.strata import SumAllowance


class BiasAwareMethod(Method):
    """`sum_allowance` keeps intervals for weighted sums of the truth wide enough."""

    sum_allowance: SumAllowance

    @abstractmethod
    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        """`truth` at the queries, and an allowance for its squared error there: (m, width)."""

    def with_bias(self: Any, squared_bias: Floats) -> BiasAwareMethod:
        """The method, finished with the forest's mean squared bias at held-out rows, (width,)."""
        return dataclasses.replace(self, surface_error=self.surface_error.with_bias(squared_bias))

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        return bias_aware_margins(parts, *self.reference(parts, run), levels)


def bias_aware_margins(parts: Parts, surface: Floats, allowance: Floats, levels: Floats) -> Margins:
    # The replicates' gap to the surface misses this forest's luck; its own gap has the surface's.
    shift = ((parts.replicate_mean + parts.deployed.mean) / 2 - surface)[..., None]
    half_width = normal_margin(parts.variance + allowance, levels)
    below, above = np.maximum(half_width + shift, 0), np.maximum(half_width - shift, 0)
    return Margins(below, above, bias=parts.replicate_mean - surface)
