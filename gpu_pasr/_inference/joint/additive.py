"""A small additive model of X, in which a weighted sum of the truth can be measured directly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._nuisance.terms import lay_curves, read_curves
from gpu_pasr._tables.columns import CATEGORY
from gpu_pasr._tables.encoder import TableEncoder

# The line, the parabola and the two longest waves. Finer detail is left to the surface.
_SHAPES = [0, 1, 3, 4]
_MOST_LEVELS, _FEWEST_IN_LEVEL, _MOST_ROWS = 64, 5, 20_000


@dataclass(frozen=True, eq=False)
class Curves:
    """One feature's columns, which over the training rows have mean 0 and are orthonormal.

    They mix smooth `shapes` at `knots` with indicators of `levels`, among which NaN may be.
    """

    knots: Floats
    shapes: Floats
    levels: Floats
    centre: Floats
    mixing: Floats

    @classmethod
    def fit(cls, values: Floats, is_category: bool) -> Curves:
        sample = values[:: 1 + len(values) // _MOST_ROWS]
        (knots,), (shapes,) = lay_curves(sample[:, None])
        levels, counts = np.unique(
            values if is_category else sample[np.isnan(sample)], return_counts=True
        )
        common = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        levels, shapes = levels[common[counts[common] >= _FEWEST_IN_LEVEL]], shapes[_SHAPES]
        raw = _raw(sample, knots, shapes[: 0 if is_category else None], levels)
        centre = raw.mean(axis=0)
        sizes, axes = np.linalg.eigh((raw - centre).T @ (raw - centre) / len(raw))
        is_real = sizes > 1e-6
        mixing = axes[:, is_real] / np.sqrt(sizes[is_real])
        return cls(knots, shapes[: 0 if is_category else None], levels, centre, mixing)

    @property
    def size(self) -> int:
        return self.mixing.shape[1]

    def at(self, values: Floats) -> Floats:
        """Shape (m, size)."""
        return (_raw(values, self.knots, self.shapes, self.levels) - self.centre) @ self.mixing


def _raw(values: Floats, knots: Floats, shapes: Floats, levels: Floats) -> Floats:
    is_level = (values[:, None] == levels) | (np.isnan(values)[:, None] & np.isnan(levels))
    return np.column_stack([read_curves(values, knots, shapes).T, is_level])


def lay_additive_model(X: Floats, encoder: TableEncoder) -> list[Curves]:
    return [
        Curves.fit(values, coding.kind == CATEGORY)
        for values, coding in zip(X.T, encoder.columns, strict=True)
    ]
