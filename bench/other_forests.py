"""What the honest, quantile, survival and causal benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.common import verdict
from gpu_pasr._core.run import Run


def cpu_timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def regrow(model: Any, queries: np.ndarray) -> np.ndarray:
    """Grow a fitted model's forest again in full and predict, as a peer's fit and predict do."""
    fitted, run = model._fitted, Run()
    backend = type(fitted.backend)(fitted.backend.problem)
    forest = backend.fit(fitted.deployed.y, fitted.deployed.key, backend.traits.n_estimators, run)
    return fitted.task.to_original_units(forest.predict(queries, run).mean)


def report(errors: Any, speedups: Any, floors: Any, coverages: Any) -> None:
    """Judge ratios to the peer or the truth, and coverages, against their targets."""
    worst, least = np.max(errors), np.min(speedups)
    verdict("Largest error over the peer's", f"{worst:.3f}", "1.05", worst <= 1.05)
    verdict("Smallest speed-up a tree", f"{least:.1f}x", "1x", least > 1)
    low, high = np.min(floors), np.max(floors)
    verdict("Floor over true", f"{low:.2f} to {high:.2f}", "0.7 to 1.3", low >= 0.7 and high <= 1.3)
    verdict("Lowest coverage", f"{np.min(coverages):.1%}", "90%", np.min(coverages) >= 0.9)
