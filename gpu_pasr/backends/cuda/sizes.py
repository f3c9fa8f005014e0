"""How many trees go into a batch, and the device arrays that they need."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

from gpu_pasr._core.run import describe_bytes
from gpu_pasr._gpu.memory import DeviceMemoryError
from gpu_pasr._gpu.source import dtype_of

#: kThreads in kernels/cuda/grower/teams.cuh.
BLOCK_SIZE = 256
# Over its rows, whatever the features, that a depth is taken to cost.
_FEWEST_PASSES = 8


@dataclass(frozen=True)
class Tuning:
    """Limits that change the work done, and never a tree. Tests lower them to force each path.

    Attributes
    ----------
    small_tree_rows : int
        A tree of at most this many rows is grown by one block. At most kMostSubtreeRows.
    subtree_rows : int
        In a larger tree, a node of at most this many rows is finished by one block. Likewise.
    bucket_bits : int
        A large node's search has up to 2 ** bucket_bits buckets. From 4 to kMostBucketBits.
    most_searchers : int
        Blocks that share a large node's features.
    most_fused_cells : int
        The most queries, times classes, that the block of a small tree adds up for its forest.
    depths_per_wait : int
        Depths launched before the host looks whether any large node is left.
    most_trees, most_visits : int
        Of a batch, and of one of its launches, in rows times features. They keep the progress bar
        moving, and a large card from being filled for no gain.
    blocks_per_processor : int
        Of a launch whose amount of work is known only to the device.
    """

    small_tree_rows: int = 512
    subtree_rows: int = 384
    bucket_bits: int = 10
    most_searchers: int = 32
    most_fused_cells: int = 2**13
    depths_per_wait: int = 4
    most_trees: int = 2**15
    most_visits: int = 2**31
    blocks_per_processor: int = 32


@dataclass(frozen=True)
class Sizes:
    """What a batch's memory depends on. With no queries, trees are grown whole."""

    n_rows: int
    n_places: int
    max_features: int
    max_channels: int
    leaf_width: int
    n_queries: int
    trees_per_forest: int
    tuning: Tuning
    n_delegates: int = 0

    @property
    def is_small(self) -> bool:
        return self.n_places <= self.tuning.small_tree_rows

    @property
    def n_searchers(self) -> int:
        return min(self.max_features, self.tuning.most_searchers)

    def most_large(self, n_trees: int) -> int:
        """Large nodes at one depth. A root counts as one whatever its size."""
        each = max(1, self.n_places // (self.tuning.subtree_rows + 1))
        return 0 if self.is_small else n_trees * each

    def most_forests(self, n_trees: int) -> int:
        """Forests that a batch touches. Toward queries, it starts one or stays within one."""
        return math.ceil(n_trees / self.trees_per_forest) + (self.n_queries == 0)

    def arrays(self, n_trees: int) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The type and shape of each array that the kernels write, by its name in their Job."""
        n_large, cells = self.most_large(n_trees), (self.n_queries, self.leaf_width)
        whole = (n_trees, 0 if self.n_queries else self.n_places)
        return {
            "times_drawn": ("i32", (n_trees, self.n_rows)),
            "rows": ("i32", (n_trees, 2, self.n_places)),
            "counts": ("i32", (n_trees, 2, self.n_places)),
            "labels": ("float", (n_trees, 2, self.n_places)),
            "query_lists": ("u32", (n_trees, 2, self.n_queries)),
            "answers": ("double", (n_trees, *cells)),
            "delegates": ("u32", (n_trees, self.n_queries, self.n_delegates)),
            "moments": ("double", (4 * self.most_forests(n_trees) * math.prod(cells),)),
            "members": ("MemberRecord", whole),
            "splits": ("SplitRecord", whole),
            "list_sizes": ("u32", (3,)),
            "large_nodes": ("Node", (2, n_large)),
            "subtrees": ("Node", (2 * n_large,)),
            "searches": ("Search", (n_large,)),
            "channels": ("Channel", (n_large, self.max_channels)),
            "cuts": ("Cut", (n_large, self.n_searchers)),
        }

    def n_bytes(self, n_trees: int) -> int:
        written = self.arrays(n_trees).values()
        # An outcome, a key and a counter.
        inputs = self.most_forests(n_trees) * (8 * self.n_rows + 20)
        return inputs + sum(dtype_of(kind).itemsize * math.prod(shape) for kind, shape in written)

    def trees_per_batch(self, n_trees: int, room: int) -> int:
        """The size of the batches for `n_trees`, each within `room` bytes."""
        visits = max(self.n_rows, self.n_queries) * max(self.max_features, _FEWEST_PASSES)
        most = min(n_trees, self.tuning.most_trees, max(1, self.tuning.most_visits // visits))
        if (size := bisect.bisect_right(range(1, most + 1), room, key=self.n_bytes)) == 0:
            raise DeviceMemoryError(
                f"One tree on {self.n_rows:,} rows and {self.n_queries:,} queries needs "
                f"{describe_bytes(self.n_bytes(1))} on the GPU, which has room for "
                f"{describe_bytes(room)}. Close other work on it, lower memory_limit so that fewer "
                "queries are taken at once, or use backend='native'."
            )
        if self.n_queries and size >= self.trees_per_forest:
            return size - size % self.trees_per_forest
        # Equal batches, since a small last one would leave most of the device idle.
        span = self.trees_per_forest if self.n_queries else n_trees
        return math.ceil(span / math.ceil(span / size))
