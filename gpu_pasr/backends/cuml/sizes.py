"""What a cuML fit takes on the host and on the device, worked out before it starts."""

from __future__ import annotations

import math
from typing import Any

from gpu_pasr._core.run import describe_bytes
from gpu_pasr._gpu.memory import DeviceMemoryError
from gpu_pasr.backends.base import Problem

# At the peak of a fit the host holds cuML's own nodes, and Treelite's as objects and as bytes.
_TREELITE_NODE_BYTES, _COPIES_DURING_FIT = 90, 6
# A tree's builder has a histogram for each node of a step, each class, and ten columns at a time.
# A bin is at most three doubles, and has a second copy for exchange between GPUs.
_COLUMNS_AT_ONCE, _BIN_BYTES = 10, 2 * 24
# Generous bounds on its smaller arrays: by node, by drawn row, and for the leaves' values.
_NODE_BYTES, _ROW_BYTES, _MOST_LEAVES_AT_ONCE = 256, 64, 100_000
# Below this many nodes in a step, fewer streams cost less than still smaller steps.
_FEW_NODES = 256


def most_leaves(settings: dict[str, Any], n_rows: int) -> float:
    """In one tree. Pure nodes and tied values can make it far smaller."""
    n_draws, leaf = settings["max_samples"] * n_rows, settings["min_samples_leaf"]
    n_distinct = -n_rows * math.expm1(-n_draws / n_rows) if settings["bootstrap"] else n_rows
    n_leaves = min(n_distinct, n_draws / (leaf if isinstance(leaf, int) else leaf * n_rows))
    n_leaves = min(n_leaves, 2 ** min(settings["max_depth"] or 64, 64))
    return min(n_leaves, settings["max_leaves"]) if settings.get("max_leaves", -1) > 0 else n_leaves


def host_bytes(n_leaves: float, n_classes: int) -> int:
    """The host's peak while a forest with `n_leaves` leaves in all is fitted."""
    return int(_COPIES_DURING_FIT * n_leaves * (2 * _TREELITE_NODE_BYTES + 8 * n_classes))


def workspace_within(room: int, settings: dict[str, Any], problem: Problem) -> dict[str, int]:
    """`n_streams` and `max_batch_size`, lowered until a fit takes at most `room` on the device.

    Neither changes the trees. cuML allocates in threads that catch nothing, so running out of
    memory there would end the process.
    """
    (n_rows, n_features), n_outputs = problem.X.shape, max(1, problem.task.n_classes)
    histograms = _COLUMNS_AT_ONCE * n_outputs * settings["n_bins"] * _BIN_BYTES
    per_node = histograms + _NODE_BYTES + 8 * n_features
    leaves = min(2 * n_rows, _MOST_LEAVES_AT_ONCE) * (_NODE_BYTES + _BIN_BYTES * n_outputs)
    per_stream = _ROW_BYTES * n_rows + leaves
    for n_streams in range(settings["n_streams"], 0, -1):
        n_nodes = min(settings["max_batch_size"], (room // n_streams - per_stream) // per_node)
        if n_nodes >= (1 if n_streams == 1 else min(_FEW_NODES, settings["max_batch_size"])):
            return {"n_streams": n_streams, "max_batch_size": n_nodes}
    raise DeviceMemoryError(
        f"cuML needs {describe_bytes(per_stream + per_node, round_up=True)} on the GPU to grow one "
        f"tree, but only {describe_bytes(room)} can be spared. Close other work on it, use fewer "
        "rows, or use backend='native'."
    )
