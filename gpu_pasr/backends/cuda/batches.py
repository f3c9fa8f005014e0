"""Launches the kernels of kernels/cuda/grow_forests.cu, a batch of trees at a time."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Keys
from gpu_pasr._gpu.launch import Struct, empty, launch_blocks
from gpu_pasr._gpu.memory import usable_bytes
from gpu_pasr.backends.cuda.matrix import DeviceMatrix
from gpu_pasr.backends.cuda.sizes import BLOCK_SIZE, Sizes, Tuning

_SETTINGS = (
    "honesty_fraction", "n_samples", "bootstrap", "max_features", "min_samples_split",
    "min_samples_leaf", "max_depth", "random_splits", "ranger_rules", "split_stream",
)  # fmt: skip
# Two threads must not both count on the same free memory.
_ALLOCATING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Request:
    """A forest on outcomes[i], of shape (n,), for each key in keys[i]."""

    matrix: DeviceMatrix
    procedure: _kernels.Procedure
    outcomes: Floats
    keys: Keys
    n_trees: int
    tuning: Tuning

    def sizes(self, n_queries: int) -> Sizes:
        procedure, n_rows = self.procedure, self.matrix.n_rows
        has_shares = procedure.leaf_kind == _kernels.LeafKind.class_shares
        return Sizes(
            n_rows=n_rows,
            n_places=min(len(procedure.pool) or n_rows, procedure.n_samples),
            max_features=procedure.max_features,
            max_channels=max(1, procedure.n_classes),
            leaf_width=procedure.n_classes if has_shares else 1,
            n_queries=n_queries,
            trees_per_forest=self.n_trees,
            tuning=self.tuning,
            n_delegates=procedure.n_delegates,
        )


class Batches:
    """Grows some of a request's trees, which are numbered forest by forest.

    They grow toward `queries`, of shape (p, m), or whole if there are none. Each batch overwrites
    the last one's `arrays`.
    """

    def __init__(
        self, request: Request, trees: range, queries: Floats | None = None, rows: Any = None
    ) -> None:
        import cupy

        self.request, self.trees = request, trees
        self.sizes = request.sizes(0 if queries is None else queries.shape[1])
        self._fields = request.matrix.fields() | self._procedure_fields()
        self._fields |= {"queries": _upload(queries), "training_rows": _upload(rows)}
        with _ALLOCATING:
            self.size = self.sizes.trees_per_batch(len(trees), usable_bytes())
            shapes = self.sizes.arrays(self.size)
            self.arrays = {name: empty(kind, *shape) for name, (kind, shape) in shapes.items()}
        n_cells = self.sizes.n_queries * self.sizes.leaf_width
        fuses = self.sizes.is_small and 0 < n_cells <= request.tuning.most_fused_cells
        n_forests = self.sizes.most_forests(self.size)
        self._arrivals = cupy.zeros(n_forests, dtype=np.uint32) if fuses else None
        self._most_blocks = request.tuning.blocks_per_processor * _count_processors()

    def __iter__(self) -> Iterator[tuple[range, range]]:
        """Queue each batch's work, and yield its trees and its forests."""
        each, forests, first = self.request.n_trees, range(0), self.trees.start
        inputs: dict[str, Any] = {}
        while first < self.trees.stop:
            end = min(first + self.size, self.trees.stop)
            if self.sizes.n_queries and self.size < each:
                end = min(end, (first // each + 1) * each)  # the running sums are one forest's
            if (touched := range(first // each, (end - 1) // each + 1)) != forests:
                inputs.clear()
                inputs |= self._forest_fields(forests := touched)
            self._grow(inputs, first - forests.start * each, end - first)
            yield range(first, end), forests
            first = end

    def _procedure_fields(self) -> dict[str, Any]:
        procedure, sizes = self.request.procedure, self.sizes
        pool = procedure.pool
        return {name: getattr(procedure, name) for name in _SETTINGS} | {
            "pool": _upload(pool),
            "draw_weights": _upload(procedure.draw_weights),
            "pool_size": len(pool) or sizes.n_rows,
            "gini": procedure.split_kind == _kernels.SplitKind.gini,
            "max_channels": sizes.max_channels,
            "leaf_width": sizes.leaf_width,
            "trees_per_forest": sizes.trees_per_forest,
            "n_queries": sizes.n_queries,
            "n_delegates": sizes.n_delegates,
            "n_places": sizes.n_places,
            "n_searchers": sizes.n_searchers,
            "subtree_rows": sizes.tuning.subtree_rows,
            "most_bucket_bits": sizes.tuning.bucket_bits,
        }

    def _forest_fields(self, forests: range) -> dict[str, Any]:
        keys, numbers = self.request.keys, np.arange(forests.start, forests.stop)
        outcomes = numbers // keys.shape[1]
        records = np.stack([keys.ravel()[numbers], (outcomes - outcomes[0]).astype(np.uint64)], 1)
        return {
            "forests": _upload(records.view(np.uint8)),
            "outcomes": _upload(self.request.outcomes[outcomes[0] : outcomes[-1] + 1]),
            "n_forests": len(forests),
        }

    def _grow(self, inputs: dict[str, Any], first_tree: int, n_trees: int) -> None:
        sizes = self.sizes
        job = Struct(
            "Job", **self._fields, **self.arrays, **inputs, arrivals=self._arrivals,
            first_tree=first_tree, n_trees=n_trees, most_large=sizes.most_large(self.size),
        )  # fmt: skip
        launch_blocks(
            "grow_small_trees" if sizes.is_small else "plant_trees", n_trees, BLOCK_SIZE, job
        )
        if not sizes.is_small:
            self._grow_large_nodes(job, n_trees)
        if self._arrivals is None:
            n_cells = inputs["n_forests"] * sizes.n_queries * sizes.leaf_width
            launch_blocks("add_up_answers", -(-n_cells // BLOCK_SIZE), BLOCK_SIZE, job)

    def _grow_large_nodes(self, job: Struct, n_trees: int) -> None:
        def launch(name: str, most_items: int, *arguments: int) -> None:
            launch_blocks(name, min(most_items, self._most_blocks), BLOCK_SIZE, job, *arguments)

        n_nodes = n_trees  # at most
        for depth in itertools.count():
            launch("open_nodes", n_nodes, depth)
            launch("search_nodes", n_nodes * self.sizes.n_searchers, depth)
            launch("divide_nodes", n_nodes, depth)
            launch("grow_subtrees", 2 * n_nodes)
            n_nodes = min(2 * n_nodes, self.sizes.most_large(n_trees))
            if (depth + 1) % self.sizes.tuning.depths_per_wait == 0:
                n_nodes = int(self.arrays["list_sizes"].get()[(depth + 1) % 2])
                if n_nodes == 0:
                    return


def _upload(array: Any) -> Any:
    """None stands for an empty array."""
    import cupy

    return None if array is None or array.size == 0 else cupy.asarray(array, order="C")


def _count_processors() -> int:
    import cupy

    return int(cupy.cuda.Device().attributes["MultiProcessorCount"])
