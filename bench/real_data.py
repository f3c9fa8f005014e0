"""Outcome intervals on real tables, beside a tuned quantile forest and tuned quantile boosting.

Every method gets the same splits, and the peers' bounds are cut to the same limits as ours. The
score is the interval score at 95% over the standard deviation of y; lower is better.

CLEAR is not among the peers. clear-uq 0.3.1 requires NumPy 1.26.4, which gpu_pasr cannot run on,
and does not import without PyTorch.
"""

from __future__ import annotations

from importlib import metadata

import joblib
import numpy as np
from matplotlib.figure import Figure

from bench.common import IMAGES, RESULTS, Resumable, make_parser, print_table, require, verdict
from bench.interval_peers import TREES, quantile_boosting, quantile_forest
from bench.real_tables import DEVELOPMENT, REPORTED, interval_score, split
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._core.limits import Limits

LEVEL, N_SPLITS = 0.95, 2
# Each peer's name is that of its package.
PEERS = {"quantile-forest": quantile_forest, "lightgbm": quantile_boosting}


def judge(bounds: np.ndarray, y: np.ndarray) -> list[float]:
    """The score and the coverage."""
    lower, upper = bounds.T
    require(np.all(lower <= upper), "an interval is out of order")
    return [interval_score(bounds, y, LEVEL) / y.std(), np.mean((lower <= y) & (y <= upper))]


def ours(name: str, seed: int, backend: str) -> list[float]:
    X, y, X_new, y_new = split(name, seed)
    # Outcome intervals do not depend on the replicates, so the fewest will do.
    budget = {"n_replicates": 2, "trees_per_forest": 1, "n_jobs": 1}
    model = PASRRegressor(ForestDesign(TREES), backend=backend, random_state=seed, **budget)
    return judge(model.fit(X, y).predict_interval(X_new, LEVEL), y_new)


def theirs(name: str, seed: int, peer: str) -> list[float]:
    """A peer's bounds are kept until its function, its release or the split changes."""
    X, y, X_new, y_new = split(name, seed)
    memory = joblib.Memory(RESULTS / f"{peer}-{metadata.version(peer)}", verbose=0)
    bounds = memory.cache(PEERS[peer])(X, y, X_new, LEVEL, seed)
    return judge(Limits.of(y).clip(np.sort(bounds, axis=1)), y_new)


def draw(names: list[str], gains: list[float]) -> None:
    order = np.argsort(gains)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(np.take(names, order), 100 * np.take(gains, order), 0.6, color="#0072B2")
    ax.bar_label(bars, fmt="%+.1f", padding=3, fontsize=9)
    ax.margins(x=0.1)
    ax.set_xlabel("Gain in interval score over the best peer, %")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "real-data.png", dpi=110)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--development", action="store_true", help="use the development tables")
    args = parser.parse_args()
    saved, seeds = Resumable("real_data", args), range(1 if args.quick else N_SPLITS)
    rows, gains = [], []
    for name, table in (DEVELOPMENT if args.development else REPORTED).items():
        results = [[saved.get(ours, name, seed, args.backend) for seed in seeds]]
        results += [[theirs(name, seed, peer) for seed in seeds] for peer in PEERS]
        means = np.mean(results, axis=1)
        gains.append(1 - means[0, 0] / means[1:, 0].min())
        cells = (f"{score:.3f} ({coverage:.1%})" for score, coverage in means)
        label = name + " (bounded)" * table.is_bounded
        rows.append([label, f"{len(split(name, 0)[1]):,}", *cells, f"{gains[-1]:+.1%}"])
    header = ["Table", "n", "gpu_pasr", *PEERS, "Gain over the best"]
    print_table("Interval score (coverage)", header, rows)
    print()
    verdict("Mean gain", f"{np.mean(gains):.1%}", "6%", np.mean(gains) >= 0.06)
    verdict("Least gain", f"{min(gains):.1%}", "-3%", min(gains) > -0.03)
    if not (args.quick or args.development):
        draw([row[0] for row in rows], gains)


if __name__ == "__main__":
    main()
