"""Harrell's concordance index for right-censored times."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats


def concordance(risk: Floats, time: Floats, event: Floats) -> float:
    """The share of comparable pairs in which the row that failed first has the higher risk.

    A pair is comparable if one row's event came before the other's time, or at its censoring. Equal
    risks count half. All three arrays have shape (m,), and the cost is O(m log^2 m).
    """
    n_rows, failed = len(risk), event > 0
    ranks = np.unique(risk, return_inverse=True)[1]
    turns = 2 * np.unique(time, return_inverse=True)[1] + ~failed
    score, n_pairs = 0.0, 0
    # Two different turns are in neighbouring blocks, an even one and the next, at just one size.
    for shift in range(int(turns.max()).bit_length()):
        blocks = turns >> shift
        by_block_and_risk = np.sort(blocks * n_rows + ranks)
        earlier = failed & (blocks % 2 == 0)
        next_block = (blocks[earlier] + 1) * n_rows
        start, lower, not_higher, end = (
            int(np.searchsorted(by_block_and_risk, next_block + offset).sum())
            for offset in (0, ranks[earlier], ranks[earlier] + 1, n_rows)
        )
        score += (lower + not_higher) / 2 - start
        n_pairs += end - start
    if not n_pairs:
        raise ValueError(
            "No row outlasts another row's event, so no two can be compared. Score more rows."
        )
    return score / n_pairs
