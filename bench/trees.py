"""Time per tree on one core, fit and predict, beside other libraries.

Trees are fully grown on bootstrap samples. Our time includes ranking X. Each time is the best of a
few rounds in which the libraries take turns. Every library's accuracy is checked first.
"""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from bench.common import describe_machine, make_parser, print_table, require, timed, verdict
from bench.peers import Case, installed_peers
from gpu_pasr import ForestDesign, _kernels
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import classes_task, mean_task
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.datasets import make_paper_data

# name: (n, p, q, queries, trees, targets against scikit-learn and against the fastest peer)
CASES = {
    "small": (400, 10, 4, 400, 500, (25, 6)),
    "medium": (10_000, 30, 6, 1000, 50, (11, 5)),
    "large": (100_000, 30, 6, 1000, 16, (8, 5)),
    "small, binary": (400, 10, 4, 400, 500, None),
    "medium, binary": (10_000, 30, 6, 1000, 50, None),
    "diamonds": (52_940, 9, 3, 1000, 20, None),
    "wide": (200, 200, 15, 400, 500, None),
    "many queries": (400, 10, 4, 100_000, 100, (10,)),
}


def make_case(name: str) -> tuple[Case, np.ndarray]:
    """The case, and what its predictions should be near."""
    n, p, q, m, _, _ = CASES[name]
    if name == "diamonds":
        from bench.real_tables import load

        X, y = load("diamonds")
        train, test = np.split(np.random.default_rng(0).permutation(len(X)), [n])
        return Case(X[train], y[train], X[test], q), y[test]
    data = make_paper_data(n, p, n_queries=m, random_state=0)
    if "binary" in name:
        y = data.draw_binary(random_state=1)
        return Case(data.X, y, data.X_query, q, is_binary=True), data.query_probability
    return Case(data.X, data.draw_continuous(random_state=1), data.X_query, q), data.query_mean


def ours(case: Case, n_trees: int, backend: str, n_threads: int = 1) -> tuple[float, np.ndarray]:
    def work() -> np.ndarray:
        task = classes_task(2) if case.is_binary else mean_task(case.y)
        problem = Problem(case.X, ForestDesign(max_features=case.max_features), task)
        grower = choose_backend(problem, backend)[0]
        found = grower.predict_forests(
            task.to_working_units(case.y)[None], np.zeros((1, 1), np.uint64), n_trees,
            case.queries, Run(n_threads),
        )  # fmt: skip
        return task.to_original_units(found.mean[0, 0, :, 0])

    return timed(work)


def nanoseconds_per_visit(case: Case, n_trees: int) -> float:
    """The engine's time over the row-feature pairs that its split searches examine."""
    task = classes_task(2) if case.is_binary else mean_task(case.y)
    design = ForestDesign(max_features=case.max_features)
    grower = choose_backend(Problem(case.X, design, task), "native")[0].grower
    keys = np.zeros((1, 1), np.uint64)
    y = task.to_working_units(case.y)
    forest = grower.forests(grower.procedure(y), y[None], keys, n_trees, Run())
    columns = grower.columns(case.queries)
    rounds = [timed(forest.tree_moments, columns, None, _kernels.Run(1)) for _ in range(3)]
    return min(1e9 * seconds / found[-1] for seconds, found in rounds)


def measure(name: str, contenders: dict, quick: bool) -> tuple[dict, float]:
    """Each library's seconds per tree, and our nanoseconds per visit."""
    case, truth = make_case(name)
    n_trees = CASES[name][4] // (4 if quick else 1)
    best, errors = dict.fromkeys(contenders, np.inf), {}
    for round_number in range(2 if quick else 5):
        for library, run in contenders.items():
            # A peer that is far behind and slow to run cannot become the fastest by luck.
            peers_best = min(time for peer, time in best.items() if peer != "gpu_pasr")
            if round_number and best[library] > 1.5 * peers_best and library != "scikit-learn":
                continue
            if round_number > 1 and best[library] * n_trees > 4:
                continue
            seconds, predictions = run(case, n_trees)
            best[library] = min(best[library], seconds / n_trees)
            errors[library] = np.sqrt(np.mean((predictions - truth) ** 2))
    ratio = errors["gpu_pasr"] / errors["scikit-learn"]
    require(abs(ratio - 1) < 0.12, f"our error on {name} is {ratio:.2f} times scikit-learn's")
    for library, error in errors.items():
        require(error < 1.5 * errors["scikit-learn"], f"{library} is far off on {name}")
    return best, nanoseconds_per_visit(case, n_trees)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of: {'; '.join(CASES)}")
    args = parser.parse_args()
    print(describe_machine())
    peers = installed_peers()
    contenders = {"gpu_pasr": lambda case, n_trees: ours(case, n_trees, args.backend)} | peers
    rows = []
    for name in args.cases or CASES:
        with threadpool_limits(1):
            times, per_visit = measure(name, contenders, args.quick)
        ratios = {peer: times[peer] / times["gpu_pasr"] for peer in peers}
        shape = "; ".join(f"{size:,}" for size in CASES[name][:4])
        ratio_cells = (f"{ratio:.1f}x" for ratio in ratios.values())
        rows.append(
            [name, shape, f"{1e3 * times['gpu_pasr']:.3g}", f"{per_visit:.1f}", *ratio_cells]
        )
        if targets := CASES[name][5]:
            fastest = min(ratios, key=ratios.get)
            for peer, target in zip(("scikit-learn", fastest), targets, strict=False):
                value = f"{ratios[peer]:.1f}x"
                verdict(f"{name}, against {peer}", value, f"{target}x", ratios[peer] >= target)
    header = ["Case", "n; p; q; queries", "ms a tree", "ns a visit", *peers]
    print_table("One core: our time, and how many times longer each peer takes", header, rows)

    print()
    for name, n_trees in (("small", 10_000), ("medium", 400)):
        case, _ = make_case(name)
        rounds = [
            [ours(case, n_trees, args.backend, threads) for threads in (1, 2)] for _ in range(4)
        ]
        require(np.allclose(rounds[0][0][1], rounds[0][1][1]), "threads changed the answer")
        one, two = np.min([[seconds for seconds, _ in pair] for pair in rounds], axis=0)
        verdict(f"{name}, two threads", f"{one / two:.2f}x", "1.8x", one / two >= 1.8)


if __name__ == "__main__":
    main()
