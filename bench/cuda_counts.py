"""What the CUDA grower asks of a device, counted on the CPU emulator. None of it is a time.

Trees are fully grown on bootstrap samples of 30 columns, 6 at a node, either toward 1,000 queries
or whole. A visit is one row in one feature's search, as the CPU engine counts them for the same
trees. tests/gpu/emulator/counts.cpp defines the counts. Every answer is checked against the CPU's.
"""

from __future__ import annotations

import collections
import dataclasses
import sys

from bench.common import make_parser, print_table, verdict
from gpu_pasr.backends.cuda.sizes import Tuning
from gpu_pasr.datasets import make_paper_data
from tests.gpu.grower_cases import Case, compare
from tests.gpu.stand_ins import cupy
from tests.kernels.engine import RUN, columns

#: Rows, and the trees whose work is counted.
SIZES = {400: 10, 10_000: 1, 100_000: 1}
PRODUCTS = {"queries": "toward queries", "whole": "whole"}
WORK = ["Lanes at work", "Warp steps", "Sectors", "Atomics", "Conflicts"]


def make_case(n_rows: int, n_trees: int) -> Case:
    data = make_paper_data(n_rows, 30, n_queries=1000, random_state=0)
    y = data.draw_continuous(random_state=1)
    return Case(data.X, y[None], data.X_query, {"max_features": 6}, n_trees)


def emulate(case: Case, product: str, tuning: Tuning, mode: str) -> cupy.PretendDevice:
    cupy._device = cupy.PretendDevice(mode=mode)
    compare(case, tuning, [product])
    return cupy._device


def count_calls(case: Case, product: str) -> str:
    device = emulate(case, product, Tuning(), "plain")
    # One wait follows X's upload, which later batches do not repeat, and whole trees come back in
    # waves, of which only the first waits for a kernel.
    return f"{len(device.launches)}, {device.n_waits - 1}"


def count_work(case: Case, product: str, tuning: Tuning) -> list[float]:
    """The share of lanes at work, and then each count for one visit."""
    total: collections.Counter[str] = collections.Counter()
    for _, counts in emulate(case, product, tuning, "counts").launches:
        total.update(counts)
    queries = case.queries if product == "queries" else case.X
    visits = case.forests(tuning)[0].tree_moments(columns(queries), None, RUN)[3]
    names = ("warp_steps", "sectors", "atomics", "atomic_conflicts")
    return [total["lane_steps"] / (32 * total["warp_steps"]), *(total[n] / visits for n in names)]


def formatted(work: list[float]) -> list[str]:
    return [f"{work[0]:.0%}", *(f"{count:.2f}" for count in work[1:])]


def report_sizes(sizes: dict[int, int]) -> None:
    rows, lanes = [], []
    for n_rows, n_trees in sizes.items():
        case = make_case(n_rows, n_trees)
        for product, label in PRODUCTS.items():
            calls = [count_calls(dataclasses.replace(case, n_trees=k), product) for k in (1, 4)]
            work = count_work(case, product, Tuning())
            rows.append([f"{n_rows:,}", label, *calls, *formatted(work)])
            lanes.append(work[0])
    header = ["n", "Trees", "Launches, waits: 1 tree", "4 trees", *WORK]
    print_table("For a batch, and for each visit", header, rows)
    verdict("Fewest lanes at work", f"{min(lanes):.0%}", "at least 60%", min(lanes) >= 0.6)


def report_tuning() -> None:
    case = make_case(30_000, 1)
    changes = [{"subtree_rows": rows} for rows in (128, 256, 384, 512)]
    changes += [{"bucket_bits": 8}]
    rows = [
        [str(change), *formatted(count_work(case, "queries", Tuning(**change)))]
        for change in changes
    ]
    print_table("Other limits, at n = 30,000", ["Change", *WORK], rows)


def main() -> None:
    parser = make_parser(__doc__, any_backend=False)
    parser.add_argument("--tune", action="store_true", help="compare limits of the grower instead")
    args = parser.parse_args()
    sys.modules["cupy"] = cupy
    if args.tune:
        report_tuning()
    else:
        report_sizes({400: 2, 2000: 1} if args.quick else SIZES)


if __name__ == "__main__":
    main()
