"""A batch of the engine's forests."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import OpenForests, Predictions
from gpu_pasr.backends.delegates import Delegates
from gpu_pasr.backends.native.grower import Grower, kernel_run
from gpu_pasr.backends.native.kinds import KINDS

#: Forests that share a procedure, and the number of their trees.
Group = tuple[_kernels.Forests, int]
# Rows times trees in what a worker sends back at once: about 100 MB of deep trees.
_ROWS_PER_PART = 2**23


@dataclasses.dataclass(eq=False)
class NativeForests(OpenForests):
    grower: Grower
    outcomes: Floats
    keys: Keys
    n_trees: int
    split_stream: int = 0
    n_delegates: int = 0
    stored: list[Group] | None = None

    def predict(self, queries: Floats, run: Run, rows: Any = None) -> Predictions:
        """Out of bag, if the queries' `rows` in X are given."""
        return self._answer(queries, run, rows, None)

    def survey(self, queries: Floats, run: Run) -> tuple[Predictions, Delegates]:
        words = np.empty((self.keys.size * self.n_trees, len(queries), self.n_delegates), np.uint32)
        found = self._answer(queries, run, None, words)
        return found, Delegates(words, self.keys.shape[1] * self.n_trees)

    def _answer(self, queries: Floats, run: Run, rows: Any, words: Any) -> Predictions:
        task, columns = self.grower.problem.task, self.grower.columns(queries)
        if self.stored:
            run = dataclasses.replace(run, bar=None)  # only growing counts as progress
        parts: list[Predictions] = []
        for number, (forests, size) in enumerate(self.stored or self._groups(run)):
            own_words = None if words is None else words[number * size : (number + 1) * size]
            with kernel_run(run, size) as native_run:
                asked = columns, rows, native_run
                parts.append(KINDS[task.kind].predict(forests, task, asked, own_words))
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
        if run.cluster is not None:
            is_stored = self._gather(groups, room, run)
        else:
            is_stored = all(_store(*group, room * group[1] // total, run) for group in groups)
        self.stored = groups if is_stored else None
        return is_stored

    def _gather(self, groups: list[Group], room: int, run: Run) -> bool:
        """Have the cluster's workers grow the trees, a few at a time."""
        size = groups[0][1]
        most = max(1, _ROWS_PER_PART // len(self.grower.problem.X))
        step = min(most, run.cluster.portion(len(groups) * size))
        spans = [
            range(first + at, first + min(at + step, size))
            for first in range(0, len(groups) * size, size)
            for at in range(0, size, step)
        ]
        n_bytes = 0
        with contextlib.closing(run.cluster.results(_grow_part, self, spans)) as parts:
            for span, part in zip(spans, parts, strict=True):
                # Trees are alike in size, so the first few tell whether all will fit.
                if (n_bytes := n_bytes + part.nbytes) * spans[-1].stop > room * span.stop:
                    return False
                groups[span.start // size][0].take_part(part, _kernels.Run(run.n_threads))
                run.advance(len(span))
        return True

    def count_bytes(self, run: Run) -> int:
        # With all its outcomes, since their number decides how wide a stored leaf is.
        forests, _ = self._group(0, run)
        return forests.grow_part(0, 1, _kernels.Run(1)).nbytes * self.keys.size * self.n_trees

    @property
    def _outcomes_per_group(self) -> int:
        """Weights that follow the outcome give each a procedure of its own."""
        return 1 if self.grower.problem.weights_follow_outcome else len(self.outcomes)

    def _groups(self, run: Run, leaf_kind: _kernels.LeafKind | None = None) -> list[Group]:
        n_groups = len(self.outcomes) // self._outcomes_per_group
        return [self._group(number, run, leaf_kind) for number in range(n_groups)]

    def _group(self, number: int, run: Run, leaf_kind: _kernels.LeafKind | None = None) -> Group:
        own = slice(number * self._outcomes_per_group, (number + 1) * self._outcomes_per_group)
        outcomes, keys = self.outcomes[own], self.keys[own]
        procedure = self.grower.procedure(outcomes[0])
        procedure.split_stream, procedure.n_delegates = self.split_stream, self.n_delegates
        if leaf_kind is not None:
            procedure.leaf_kind = leaf_kind
        forests = self.grower.forests(procedure, outcomes, keys, self.n_trees, run)
        return forests, keys.size * self.n_trees


def _store(forests: _kernels.Forests, size: int, room: int, run: Run) -> bool:
    with kernel_run(run, size) as native_run:
        return forests.store(room, native_run)


def _grow_part(batch: NativeForests, trees: range, run: Run) -> NDArray[np.uint8]:
    """A worker's task. `trees` are numbered over the whole batch, and lie in one group."""
    size = batch._outcomes_per_group * batch.keys.shape[1] * batch.n_trees
    forests, _ = batch._group(trees.start // size, run)
    return forests.grow_part(trees.start % size, len(trees), _kernels.Run(run.n_threads))
