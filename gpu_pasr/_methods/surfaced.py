"""Methods whose reference is one surface, fitted to values whose mean is the truth."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtrit

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._methods.base import Margins, Parts, normal_margin
from gpu_pasr._methods.bias import BiasAwareMethod, bias_aware_margins
from gpu_pasr._nuisance.surface import Reading, Surface
from gpu_pasr._nuisance.surface_error import SurfaceError


class SurfaceMethod(BiasAwareMethod):
    """`targets` are those values, (n, width), and `held_out` is the surface at their rows.

    Models from the first release have neither.
    """

    surface: Surface
    surface_error: SurfaceError
    held_out: Floats | None
    targets: Floats | None

    def read(self, parts: Parts, run: Run) -> Reading:
        reading = self.surface.read(parts.queries, parts.deployed.mean, run)
        if parts.training_rows is None or self.held_out is None:
            return reading
        return reading._replace(value=self.held_out[parts.training_rows])

    def truth_margins(
        self, parts: Parts, reading: Reading, allowance: Floats, levels: Floats
    ) -> Margins:
        """Intervals centred halfway between the surface and the forest less its bias."""
        if self.held_out is None:
            return bias_aware_margins(parts, reading.value, allowance, levels)
        variance, multiples = parts.variance + allowance, normal_margin(1.0, levels)
        if self.surface_error.measured_share is not None:
            # The centre holds half of the forest's luck, and more as far as the surface has it too.
            of_forest = (0.5 + self.surface.forest_share) ** 2 * parts.variance
            variance = of_forest + allowance + self.surface.balance * reading.doubt**2
            degrees = tuned.ERROR_DEGREES
            # That is right on average over rows, so the errors have heavier tails than normal.
            multiples = -stdtrit(degrees, (1 - levels) / 2) * math.sqrt(1 - 2 / degrees)
        deviation, forest = np.sqrt(variance), parts.deployed.mean
        # Only a wild outcome pulls the forest far past this limit, and the centre must not follow.
        centre = reading.value + np.clip((forest - parts.replicate_mean) / 2, -deviation, deviation)
        if self.surface_error.of_steps is not None:
            # The replicates lack the leak that the forest has learned, so the gap is not its luck.
            centre = reading.value
        shift, half_width = (forest - centre)[..., None], deviation[..., None] * multiples
        below, above = np.maximum(half_width + shift, 0), np.maximum(half_width - shift, 0)
        return Margins(below, above, bias=parts.replicate_mean - reading.value)
