"""The share of a default job's work that backend="cuda" leaves to the host. No GPU is needed.

The job is a default fit and one call at 1,000 rows, and work is processor time on one thread. It
runs on the native engine, with each batch of forests thinned to a few trees and its time scaled up.
Growing trees is the device's work, except for taking whole trees in, which is timed on a tree that
the emulator grows. All the rest is the host's. The full size takes about ten minutes.
"""

from __future__ import annotations

import collections
import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from bench.common import describe_machine, make_parser, print_table, require, verdict
from gpu_pasr import ForestDesign, PASRRegressor, _kernels
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.cuda import forests as on_device
from gpu_pasr.backends.cuda.backend import DeviceGrower
from gpu_pasr.backends.native.booster import NativeBooster
from gpu_pasr.backends.native.grower import Grower
from gpu_pasr.datasets import make_paper_data
from tests.gpu.stand_ins import cupy

#: Trees kept of a batch, and at least of each of its forests.
TREES_OF_A_BATCH, TREES_OF_A_FOREST = 16, 2
WHOLE, TOWARD, WALKS = "Growing whole trees", "Growing toward queries", "Walking stored trees"


class Ledger:
    """Seconds by kind of work, as they would be with every tree, and the seconds really spent."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.spent = 0.0

    @contextlib.contextmanager
    def timing(self, work: str, scale: float = 1) -> Iterator[None]:
        start = time.process_time()
        yield
        self.spent += (seconds := time.process_time() - start)
        self.seconds[work] += scale * seconds

    def timed(self, work: str, method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            with self.timing(work):
                return method(*arguments)

        return call


class ThinForests:
    """Stands for the engine's Forests, with fewer trees in each."""

    def __init__(self, forests: Any, n_forests: int, kept: int, asked: int, ledger: Ledger) -> None:
        self.forests, self.n_forests, self.ledger = forests, n_forests, ledger
        self.kept, self.asked = kept, asked

    def store(self, *arguments: Any) -> bool:
        with self.ledger.timing(WHOLE, self.asked / self.kept):
            return self.forests.store(*arguments)

    def tree_moments(self, queries: Any, rows: Any, run: Any, delegates: Any = None) -> Any:
        few = None if delegates is None else delegates[: self.n_forests * self.kept].copy()
        with self.ledger.timing(WALKS if self.forests.n_bytes else TOWARD, self.asked / self.kept):
            found = self.forests.tree_moments(queries, rows, run, few)
        if few is not None:
            firsts = self.kept * np.arange(self.n_forests)[:, None]
            delegates[:] = few[(firsts + np.arange(self.asked) % self.kept).ravel()]
        return found


def count_work(data: Any, y: np.ndarray) -> dict[str, float]:
    ledger, grow = Ledger(), Grower.forests

    def thinned(
        grower: Grower, procedure: Any, outcomes: Any, keys: Any, asked: int, run: Run
    ) -> Any:
        kept = min(asked, max(TREES_OF_A_FOREST, TREES_OF_A_BATCH // keys.size))
        forests = grow(grower, procedure, outcomes, keys, kept, run)
        return ThinForests(forests, keys.size, kept, asked, ledger)

    start = time.process_time()
    with (
        mock.patch.object(Grower, "forests", thinned),
        mock.patch.object(Grower, "matrix", ledger.timed("Ranking X", Grower.matrix)),
        mock.patch.object(
            NativeBooster, "advance", ledger.timed("Boosting", NativeBooster.advance)
        ),
    ):
        model = PASRRegressor(backend="native", n_jobs=1, progress=False, random_state=0)
        model.fit(data.X, y).predict_uncertainty(data.X_query)
    return ledger.seconds | {"Everything else": time.process_time() - start - ledger.spent}


def intake_share(X: np.ndarray, y: np.ndarray) -> float:
    """The host's time to take in a whole tree from the device, over its time to grow one."""
    grower, run = DeviceGrower(Problem(X, ForestDesign()), False), _kernels.Run(1)
    batch = grower.procedure(y), y[None], np.zeros((1, 1), np.uint64)
    host, device = (kind.forests(grower, *batch, 1, Run()) for kind in (Grower, DeviceGrower))
    wave = next(on_device._whole_trees(device._request, 0, 1, 1))
    device.take_trees_from(lambda *_: [wave])
    require(np.array_equal(*(f.grow_part(0, 1, run) for f in (host, device))), "the trees differ")

    def seconds_a_tree(is_supplied: bool, n_trees: int) -> float:
        """For trees after the first, which also pays for what a forest's trees share."""
        times = []
        for count in (1, 1 + n_trees):
            forests = Grower.forests(grower, *batch, count, Run())
            if is_supplied:
                forests.take_trees_from(lambda _, count, __: [wave] * count)
            start = time.process_time()
            forests.store(2**40, run)
            times.append(time.process_time() - start)
        return (times[1] - times[0]) / n_trees

    return seconds_a_tree(True, 20) / seconds_a_tree(False, 8)


def main() -> None:
    args = make_parser(__doc__, any_backend=False).parse_args()
    n_rows = 20_000 if args.quick else 1_000_000
    data = make_paper_data(n_rows, 30, n_queries=1000, random_state=0)
    y = data.draw_continuous(random_state=1)
    seconds = count_work(data, y)
    sys.modules["cupy"] = cupy
    on_host = seconds | {WHOLE: seconds[WHOLE] * intake_share(data.X, y), TOWARD: 0}
    rows = [[work, f"{seconds[work]:.1f}", f"{on_host[work]:.1f}"] for work in seconds]
    print_table(f"n = {n_rows:,}; {describe_machine()}", ["Work", "native", "cuda's host"], rows)
    share = sum(on_host.values()) / sum(seconds.values())
    verdict("Left on the host", f"{share:.1%}", "under 10% at a million rows", share < 0.1)


if __name__ == "__main__":
    main()
