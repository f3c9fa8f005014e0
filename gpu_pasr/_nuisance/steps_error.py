"""The error that a pipeline's steps bring into a surface, when they have been fitted to y.

The surface takes their output as given, so its own error leaves out, say, how far a postcode's mean
of three outcomes is from that postcode's truth.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._nuisance.surface_error import FittedSurface
from gpu_pasr._nuisance.training import Training


def with_steps_error(found: FittedSurface, training: Training) -> FittedSurface:
    """`found`, which was fitted to `training`, with the steps' part added to its error."""
    if (cross_fit := training.cross_fit) is None:
        return found
    error, residuals = found.error, training.task.targets(training.y) - found.held_out
    # The steps' optimism: how far a row's own outcome moves the surface through its features.
    seen = found.surface.predict(cross_fit.seen_X, training.held_out.mean, training.run)
    optimism = np.maximum(np.mean((seen - found.fitted) * residuals, axis=0), 0)
    # A column that comes and goes is at the edge of detection, and stands for one that was missed.
    missed = cross_fit.n_unstable * math.log(1 + training.X.shape[1]) / error.n_rows
    missed = min(missed, tuned.MOST_MISSED_BY_STEPS)
    of_steps = tuned.STEPS_OPTIMISM_SHARE * optimism + missed * error.noise
    return found._replace(error=dataclasses.replace(error, of_steps=of_steps))
