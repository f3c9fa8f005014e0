"""A batch of the engine's forests."""

from __future__ import annotations

import dataclasses
from typing import Any

from scipy import sparse

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import OpenForests, Predictions
from gpu_pasr.backends.native.grower import Grower, kernel_run
from gpu_pasr.backends.native.kinds import KINDS

#: Forests that share a procedure, and the number of their trees.
Group = tuple[_kernels.Forests, int]


@dataclasses.dataclass(eq=False)
class NativeForests(OpenForests):
    grower: Grower
    outcomes: Floats
    keys: Keys
    n_trees: int
    split_stream: int = 0
    stored: list[Group] | None = None

    def predict(self, queries: Floats, run: Run, rows: Any = None) -> Predictions:
        """Out of bag, if the queries' `rows` in X are given."""
        task, columns, parts = self.grower.problem.task, self.grower.columns(queries), []
        if self.stored:
            run = dataclasses.replace(run, bar=None)  # only growing counts as progress
        for forests, size in self.stored or self._groups(run):
            with kernel_run(run, size) as native_run:
                parts.append(KINDS[task.kind].predict(forests, task, (columns, rows, native_run)))
        found = Predictions.concatenate(parts, axis=0)
        assert found.tree_variance is not None
        shape = self.keys.shape + found.mean.shape[1:]
        return Predictions(found.mean.reshape(shape), found.tree_variance.reshape(shape))

    def weights(self, queries: Floats, run: Run) -> sparse.csr_array:
        columns, parts = self.grower.columns(queries), []
        for forests, size in self._groups(run, _kernels.LeafKind.rows):
            with kernel_run(run, size) as native_run:
                data, indices, starts = forests.weights(columns, None, native_run)
            shape = (len(starts) - 1, len(self.grower.problem.X))
            parts.append(sparse.csr_array((data, indices, starts), shape=shape))
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def store(self, room: int, run: Run) -> bool:
        groups, total = self._groups(run), self.keys.size * self.n_trees
        for forests, size in groups:
            with kernel_run(run, size) as native_run:
                if not forests.store(room * size // total, native_run):
                    return False
        self.stored = groups
        return True

    def count_bytes(self, run: Run) -> int:
        one = NativeForests(self.grower, self.outcomes[:1], self.keys[:1, :1], 1)
        one.store(2**62, dataclasses.replace(run, bar=None))
        assert one.stored is not None
        return one.stored[0][0].n_bytes * self.keys.size * self.n_trees

    def _groups(self, run: Run, leaf_kind: _kernels.LeafKind | None = None) -> list[Group]:
        """One group, unless class weights give each outcome a procedure of its own."""
        step = len(self.outcomes) if self.grower.problem.class_weight is None else 1
        groups = []
        for start in range(0, len(self.outcomes), step):
            outcomes, keys = self.outcomes[start : start + step], self.keys[start : start + step]
            procedure = self.grower.procedure(outcomes[0])
            procedure.split_stream = self.split_stream
            if leaf_kind is not None:
                procedure.leaf_kind = leaf_kind
            forests = self.grower.forests(procedure, outcomes, keys, self.n_trees, run)
            groups.append((forests, keys.size * self.n_trees))
        return groups
