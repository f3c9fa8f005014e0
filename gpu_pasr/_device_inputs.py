"""Inputs that are already on a GPU."""

from __future__ import annotations

from typing import Any

from gpu_pasr._tables import TableEncoder


def device_matrix(X: Any, encoder: TableEncoder | None = None) -> tuple[Any, TableEncoder] | None:
    """Return `X` as a checked device array with its encoder, or None if it is not on a device.

    `encoder` is the training table's, when `X` holds queries.
    """
    return None
