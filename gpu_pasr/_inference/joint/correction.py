"""A weighted sum of the truth, with the smoothing bias taken out.

The estimate is the surface's own sum, plus the same sum of a ridge regression of its held-out
residuals on an additive model. Whatever bias the surface has along the sum shows in those
residuals, so this is a one-step debiased estimate, and its error is mostly that regression's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, slices
from gpu_pasr._core.groups import sum_by_group
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._inference.fitted import Fitted
from gpu_pasr._inference.joint.additive import Curves, lay_additive_model
from gpu_pasr._methods.surfaced import SurfaceMethod
from gpu_pasr.backends.base import Predictions
from gpu_pasr.laws.base import normal_draws

_MOST_COLUMNS, _MOST_READ_ROWS, N_DRAWS = 600, 5000, 256
_BLOCK_BYTES, _ROUNDING = 2**24, 1e-12


class Corrected(NamedTuple):
    """k sums in working units, (k, width). `draws`, (R, k, width), imitate their errors."""

    estimate: Floats
    variance: Floats
    degrees: Floats
    draws: Floats


@dataclass(frozen=True, eq=False)
class Corrector:
    fitted: Fitted
    method: SurfaceMethod
    X: Floats
    residuals: Floats
    features: list[Curves]

    @classmethod
    def of(cls, fitted: Fitted) -> Corrector | None:
        """None for a method that keeps no residuals of a surface."""
        method = fitted.method
        if (
            not isinstance(method, SurfaceMethod)
            or method.held_out is None
            or method.targets is None
        ):
            return None
        X = fitted.require_training("A contrast").queries(fitted.backend.problem)
        residuals, features = method.targets - method.held_out, fitted.features
        return cls(fitted, method, X, residuals, lay_additive_model(X, features.encoder))

    def totals(
        self, queries: Floats, weights: Any, deployed: Predictions, run: Run
    ) -> dict[str, Floats]:
        """What adds up over the queries, from sparse `weights`, (k, m)."""
        reading = self.method.surface.read(queries, deployed.mean, run)
        columns = (weights @ own.at(x) for own, x in zip(self.features, queries.T, strict=True))
        return {
            "surface": weights @ reading.value,
            "disagreements": np.stack([weights @ gaps for gaps in reading.disagreements]),
            "columns": np.column_stack([weights.sum(axis=1), *columns]),
        }

    def finish(self, totals: dict[str, Floats], uncancelled: Floats, run: Run) -> Corrected:
        """`uncancelled` is the share of its rows' separate tree noise that each sum keeps."""
        problem, method = self.fitted.backend.problem, self.method
        n_rows, (n_sums, width) = len(problem.X), totals["surface"].shape
        chosen, aims, penalties = self._aim(totals["columns"])
        run = run.reserve(24 * n_rows * aims.shape[1], "The correction of a contrast's bias")
        X = self.X
        design = np.column_stack([np.ones(n_rows), *(self.features[j].at(X[:, j]) for j in chosen)])

        # Row i counts in sum s with the weight design[i] @ slopes[s]. The level is not penalised.
        sizes, axes = np.linalg.eigh(design[:, 1:].T @ design[:, 1:] / n_rows)
        slopes = aims / n_rows
        slopes[:, 1:] = (slopes[:, 1:] @ axes / (sizes + penalties[:, None])) @ axes.T
        # The ridge leaves some bias, of the size that its penalty takes for granted.
        left_over = n_rows * penalties * np.sum(slopes[:, 1:] ** 2, axis=1)

        key = derive(self.fitted.plan.key, Purpose.JOINT)
        squares, fourths = np.zeros((2, n_sums, width))
        draws = np.zeros((N_DRAWS, n_sums, width))
        for column, own in enumerate(self.residuals.T):
            pulls = design * own[:, None]
            if problem.groups is not None:
                pulls = sum_by_group(pulls, problem.groups)
            for block in slices(len(pulls), 8 * (n_sums + N_DRAWS), _BLOCK_BYTES):
                parts = pulls[block] @ slopes.T
                squares[:, column] += np.sum(parts**2, axis=0)
                fourths[:, column] += np.sum(parts**4, axis=0)
                signs = normal_draws(derive(key, 1, block.start), range(N_DRAWS), len(parts), run)
                draws[..., column] += signs @ parts
        squares *= len(pulls) / max(len(pulls) - 1, 1)

        disagreements = totals["disagreements"] - slopes @ self._disagreement_products(design, run)
        disagreements *= math.sqrt(tuned.DISAGREEMENT_SHARE)
        signs = normal_draws(derive(key, 2), range(N_DRAWS), len(disagreements), run)
        draws += np.tensordot(signs, disagreements, 1)
        error = method.surface_error
        variance = squares + left_over[:, None] * error.noise
        variance += np.sum(disagreements**2, axis=0)
        variance = np.maximum(variance, uncancelled**2 * totals["allowance"])
        if self.fitted.task.is_probability:
            spread = np.sum((slopes @ (design.T @ design)) * slopes, axis=1, keepdims=True)
            variance = np.maximum(variance, spread * tuned.UNSEEN_CLASS_ROWS / error.n_rows)
        variance += aims[:, :1] ** 2 * method.sum_allowance.common
        # Satterthwaite's figure. A normal term's square has a variance of 2/3 its fourth power.
        degrees = 3 * variance**2 / np.where(fourths > 0, fourths, np.inf) - 2
        degrees = np.where(fourths > 0, np.clip(degrees, 1, max(len(pulls) - 1, 1)), len(pulls))
        estimate = totals["surface"] + slopes @ (design.T @ self.residuals)
        return Corrected(estimate, variance, degrees, draws)

    def _aim(self, columns: Floats) -> tuple[list[int], Floats, Floats]:
        """The features in use, each sum's totals of their columns, and each sum's penalty.

        A sum that concerns one feature is corrected almost in full. No data could do that for one
        that concerns many, such as the difference of two unlike rows, so it stays with the surface.
        """
        sizes = np.array([own.size for own in self.features])
        columns = np.where(np.abs(columns) > _ROUNDING, columns, 0)
        parts = np.split(columns[:, 1:], np.cumsum(sizes)[:-1], axis=1)
        shares = np.column_stack([np.sum(part**2, axis=1) for part in parts])
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        n_concerned = 1 / np.maximum(np.sum(shares**2, axis=1), 1 / len(parts))
        order = np.argsort(-shares.max(axis=0), kind="stable")
        chosen = sorted(order[np.cumsum(sizes[order]) <= _MOST_COLUMNS].tolist())
        aims = np.column_stack([columns[:, :1], *(parts[j] for j in chosen)])
        return chosen, aims, tuned.CORRECTION_PENALTY * n_concerned**2

    def _disagreement_products(self, design: Floats, run: Run) -> Floats:
        """The design's products with the surface's disagreements, (f + 1, columns, width).

        The correction takes back that part of it, so only the rest adds to the variance.
        """
        rows = slice(None, None, 1 + len(design) // _MOST_READ_ROWS)
        X, any_forest = self.X[rows], self.residuals[rows]
        disagreements = self.method.surface.read(X, any_forest, run).disagreements
        return design[rows].T @ disagreements * (len(design) / len(X))
