"""The paper's simulation study: 36 scenarios and n = p = 200, for both outcome types.

For each of a few draws of X, the true floor comes from outcomes drawn from the true law. PASR is
then run with method="paper" on several data sets at each X. The focal scenarios also get coverage
beside the infinitesimal jackknife, and variance against the number of trees.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bench import paper_plots
from bench.common import Resumable, make_parser, print_table, require, verdict
from bench.paper_focal import FOCAL, design_for, report_focal
from gpu_pasr import PASRClassifier, PASRRegressor, covariance_floor
from gpu_pasr.datasets import make_paper_data

SCENARIO = ["outcome", "n", "p", "q", "sampling"]
# At the paper's test points a tree's variance is about 3.5 floors, so small forests are cheapest.
TREES_PER_FOREST = 3
TRUE_REPLICATES, REPLICATES = 400, 48


def one_x(
    outcome: str, n: int, p: int, q: int, sampling: str, seed: int, n_runs: int, backend: str
) -> dict:
    data = make_paper_data(n, p, queries="jittered", random_state=seed)
    draw = data.draw_continuous if outcome == "continuous" else data.draw_binary
    design = design_for(q, sampling, n_estimators=200)
    budget = {"trees_per_forest": TREES_PER_FOREST, "backend": backend, "n_jobs": 1}
    Y = draw(TRUE_REPLICATES, random_state=seed + 100)
    truth = covariance_floor(data.X, Y, data.X_query, design, random_state=seed, **budget).estimate

    estimates, errors = [], []
    for run, y in enumerate(draw(n_runs, random_state=seed + 200)):
        estimator = PASRRegressor if outcome == "continuous" else PASRClassifier
        model = estimator(
            design, method="paper", n_replicates=REPLICATES, random_state=run, **budget
        )
        found = model.fit(data.X, y).predict_uncertainty(data.X_query)
        estimates.append(found.covariance_floor.reshape(len(truth), -1)[:, -1])
        errors.append(found.floor_standard_error.reshape(len(truth), -1)[:, -1])
    require(np.isfinite(estimates).all(), "a floor is not finite")
    mean, between_runs = np.mean(estimates, axis=0), np.var(estimates, axis=0, ddof=1)
    # Our replicates are few; take out the share of their noise that 150 would not have had.
    excess = np.mean(np.square(errors), axis=0) * (1 - REPLICATES / 150)
    return {
        "true_floor": truth.mean(),
        "estimate": mean.mean(),
        "slope": np.polyfit(truth, mean, 1)[0],
        "correlation": np.corrcoef(truth, mean)[0, 1],
        "single_run_sd": np.sqrt(np.maximum(between_runs - excess, 0)).mean(),
    }


def report(table: pd.DataFrame) -> None:
    for outcome, rows in table.groupby("outcome", sort=False):
        header = ["n, p", "q", "Sampling", "True floor", "Estimate", "Bias", "Slope", "r", "SD"]
        formats = {"true_floor": ".3f", "estimate": ".3f", "bias": "+.3f", "slope": ".2f"}
        formats |= {"correlation": ".2f", "single_run_sd": ".3f"}
        lines = [
            [f"{row['n']}, {row['p']}", row["q"], row["sampling"]]
            + [
                f"{row[name]:{form}} ({row[name + '_paper']:{form}})"
                for name, form in formats.items()
            ]
            for row in rows.to_dict("records")
        ]
        print_table(f"{str(outcome).capitalize()} outcomes: ours (the paper's)", header, lines)

    gaps = (table.true_floor / table.true_floor_paper - 1).abs()
    continuous, binary = table[table.outcome == "continuous"], table[table.outcome == "binary"]
    n_conservative, worst = (continuous.bias > 0).sum(), binary.bias.abs().max()
    print()
    value = f"{(gaps <= 0.12).sum()} of {len(gaps)} cells, worst {gaps.max():.1%}"
    verdict("True floors within 12% of the paper's", value, "all", gaps.max() <= 0.12)
    value = f"{n_conservative} of {len(continuous)}"
    verdict("Conservative continuous estimates", value, "all", n_conservative == len(continuous))
    verdict("Largest binary bias", f"{worst:.4f}", "0.015", worst <= 0.015)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--plots", action="store_true", help="redraw the pictures in docs/images")
    args = parser.parse_args()
    saved = Resumable("paper", args)
    paper = pd.read_csv(Path(__file__).with_name("paper_figures.csv"), comment="#")
    if args.quick:
        paper = paper[[(r.n, r.p, r.q) in FOCAL for r in paper.itertuples()]].reset_index(drop=True)
    n_draws, n_runs = (1, 3) if args.quick else (4, 6)
    ours = pd.DataFrame(
        pd.DataFrame(
            saved.get(one_x, *scenario, seed, n_runs, args.backend) for seed in range(n_draws)
        ).mean()
        for scenario in paper[SCENARIO].itertuples(index=False)
    )
    table = paper.rename(columns={name: f"{name}_paper" for name in ours}).join(ours)
    for suffix in ("", "_paper"):
        table["bias" + suffix] = table["estimate" + suffix] - table["true_floor" + suffix]
    report(table)
    curves = report_focal(saved, args)
    if args.plots:
        paper_plots.draw(table, curves)


if __name__ == "__main__":
    main()
