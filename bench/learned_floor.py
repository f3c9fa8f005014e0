"""The learned floor against replicates, on the cases in bench/floor_cases.py.

An error is the root mean square of log(estimate / reference), with the reference's own noise taken
out. The reference is a long run of replicates under the true law.
"""

from __future__ import annotations

import joblib
import numpy as np
from matplotlib.figure import Figure

from bench.common import IMAGES, Resumable, make_parser, print_table, verdict
from bench.floor_cases import DEVELOPMENT, LARGE, UNSEEN, make_case, probe_rows
from gpu_pasr import (
    ForestDesign,
    PASRCausal,
    PASRClassifier,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRSurvival,
)
from gpu_pasr._core.run import Run
from gpu_pasr._floor.learning import learn_floor
from gpu_pasr._replicates.budget import Budget
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import PairPlan, Problem
from gpu_pasr.backends.choice import choose_backend

RUN = Run(memory=2**33, cache=2**31)
# A reference's noise is taken out only to first order, so a rough one inflates small errors. The
# large case and the other forests cannot afford a better one.
REFERENCE_RTOL, ROUGH_RTOL = 0.08, 0.14
OTHER_FORESTS = ("honest", "quantile", "survival", "causal")


def log_error(estimate, reference, noise) -> float:
    """`noise` is the reference's standard error. No floor counts as much smaller than that."""
    estimate, reference, noise = np.broadcast_arrays(estimate, reference, noise)
    least = np.maximum(noise, 1e-12)
    resolved = np.maximum(reference, least)
    squares = np.log(np.maximum(estimate, least / 3) / resolved) ** 2
    return float(np.sqrt(max(np.mean(squares - (noise / np.maximum(resolved, 2 * least)) ** 2), 0)))


def stated_error(floor: np.ndarray, standard_error: np.ndarray) -> float:
    return float(np.sqrt(np.mean((standard_error / np.maximum(floor, 1e-300)) ** 2)))


def reference(name: str, backend: str) -> dict:
    case = make_case(name)
    grower = choose_backend(Problem(case.X, case.design, case.task), backend).backend
    budget = Budget(None, None, ROUGH_RTOL if name in LARGE else REFERENCE_RTOL)
    pilot, _ = budget.run_pilot(grower, case.law, 1, 1, RUN)
    plan = PairPlan(case.law, *budget.settle(pilot, grower, 1), 2)
    rows = probe_rows(case)
    ((_, moments),) = Job(grower, plan).moments(np.vstack(list(rows.values())), RUN)
    cuts = np.cumsum([len(part) for part in rows.values()])[:-1]
    both = np.split(np.stack([moments.floor, moments.floor_standard_error]), cuts, axis=1)
    return {kind: part.tolist() for kind, part in zip(rows, both, strict=True)}


def given_the_law(name: str, backend: str) -> dict:
    case = make_case(name)
    grower = choose_backend(Problem(case.X, case.design, case.task), backend).backend
    law = case.law
    floor = learn_floor(grower, law, law.expectation, law.variance, 1, 3, RUN).floor
    found = {"trees": floor.surveyor.survey.n_trees}
    for kind, rows in probe_rows(case).items():
        ((_, floors),) = floor.floors(rows, RUN)
        found[kind] = [floors.floor.tolist(), floors.floor_standard_error.tolist()]
    return found


def from_data(name: str, floor: str, backend: str) -> dict:
    """One draw of y. Both floors get the same forest and the same fitted law."""
    case = make_case(name)
    rows = probe_rows(case)["fresh"]
    estimator = PASRClassifier if case.task.n_classes else PASRRegressor
    model = estimator(case.design, floor=floor, backend=backend, n_jobs=1, random_state=0)
    model.fit(case.X, case.law.draw(4, range(1), RUN)[0])
    found = model.predict_uncertainty(rows, **({} if case.task.n_classes else {"target": "mean"}))
    truth = case.truth[len(case.X) :][: len(rows)]
    lower, upper, floors = (
        values.reshape(len(rows), -1)[:, -truth.shape[1] :]
        for values in (found.lower, found.upper, found.covariance_floor)
    )
    coverage = np.mean((lower <= truth) & (truth <= upper))
    return {"floor": floors.tolist(), "coverage": coverage, "width": np.mean(upper - lower)}


def other_forest(kind: str, backend: str) -> list[float]:
    """The learned floor's real and stated errors, and its width over that of replicates."""
    rng, n = np.random.default_rng(0), 1500
    X, treated = rng.normal(size=(n + 200, 6)), rng.random(n) < 0.5
    signal = X[:n, 0] + np.sin(2 * X[:n, 1])
    y = signal + rng.normal(size=n) * np.exp(X[:n, 2] / 3)
    times, censoring = rng.exponential(np.exp(signal / 2)), rng.exponential(3, n)
    model, data = {
        "honest": (PASRRegressor(ForestDesign(honest=True, min_samples_leaf=3)), (y,)),
        "quantile": (PASRQuantileRegressor(), (y,)),
        "survival": (
            PASRSurvival(times=[0.3, 1, 2]),
            (np.minimum(times, censoring), times <= censoring),
        ),
        "causal": (PASRCausal(), (y + treated * (1 + (X[:n, 3] > 0)), treated)),
    }[kind]
    target = {"target": "mean"} if kind == "honest" else {}
    model.set_params(backend=backend, n_jobs=1, random_state=0)
    learned, measured = (
        model.set_params(**options).fit(X[:n], *data).predict_uncertainty(X[n:], **target)
        for options in ({"floor": "learned"}, {"floor": "replicates", "rtol": ROUGH_RTOL})
    )
    floor = learned.covariance_floor
    return [
        log_error(floor, measured.covariance_floor, measured.floor_standard_error),
        stated_error(floor, learned.floor_standard_error),
        np.mean(learned.upper - learned.lower) / np.mean(measured.upper - measured.lower),
    ]


def draw(rows: list[list[str]]) -> None:
    """Chart the table that `report_given_the_law` prints."""
    names = [name + " (tuned on)" * (unseen == "no") for name, unseen, *_ in rows]
    fresh, stated, training, _ = np.array([row[3:] for row in rows], float).T
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(names, fresh, 0.6, color="#9ecae1", label="At fresh rows")
    marks = ax.plot(stated, names, "k|", markersize=12, label="Stated, at fresh rows")
    marks += ax.plot(training, names, "o", color="#D55E00", markersize=4, label="At training rows")
    ax.set_xlabel("Relative error of the learned floor")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(handles=[bars, *marks], loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(IMAGES / "learned-floor.png", dpi=110)


def report_given_the_law(names: list[str], get) -> None:
    rows, errors, ratios = [], [], []
    for name in names:
        truth, found = get(reference, name), get(given_the_law, name)
        real = {kind: log_error(found[kind][0], *truth[kind]) for kind in truth}
        stated = stated_error(*np.array(found["fresh"]))
        errors.append(real["fresh"])
        ratios.append(stated / max(real["fresh"], 1e-9))
        cells = (
            f"{value:.2f}" for value in (real["fresh"], stated, real["training"], real["nearby"])
        )
        rows.append([name, "no" if name in DEVELOPMENT else "yes", f"{found['trees']:,}", *cells])
    header = ["Case", "Unseen", "Trees", "Fresh rows", "Stated", "Training rows", "Next to them"]
    print_table("Error given the law", header, rows)
    if set(names) >= set(LARGE):  # not after a quick run
        draw(rows)
    verdict("Mean error", f"{np.mean(errors):.3f}", "0.15", np.mean(errors) <= 0.15)
    verdict("Worst error", f"{max(errors):.2f}", "0.2", max(errors) <= 0.2)
    is_close = min(ratios) >= 1 / 1.5 and max(ratios) <= 1.5
    verdict("Stated over real", f"{min(ratios):.2f} to {max(ratios):.2f}", "within 1.5", is_close)


def report_from_data(names: list[str], get) -> None:
    table = []
    for name in names:
        truth = get(reference, name)["fresh"]
        runs = [get(from_data, name, floor) for floor in ("learned", "replicates")]
        errors = [log_error(run["floor"], *truth) for run in runs]
        table.append([*errors, *(100 * run["coverage"] for run in runs)])
        table[-1].append(runs[0]["width"] / runs[1]["width"])
    means = np.mean(table, axis=0)
    formats = (".2f", ".2f", ".1f", ".1f", ".3f")
    rows = [
        [name, *map(format, values, formats)]
        for name, values in zip([*names, "Mean"], [*table, means], strict=True)
    ]
    header = [
        "Case",
        "Error: learned",
        "replicates",
        "Coverage: learned",
        "replicates",
        "Width ratio",
    ]
    print_table("With the law fitted to one draw of y", header, rows)
    ratio, gap = means[0] / means[1], means[2] - means[3]
    verdict("Error over the replicates'", f"{ratio:.2f}", "1.25", ratio <= 1.25)
    verdict("Coverage less theirs", f"{gap:+.1f} points", "within 1", abs(gap) <= 1)
    verdict("Width over theirs", f"{means[4]:.3f}", "within 3%", abs(means[4] - 1) <= 0.03)


def main() -> None:
    args = make_parser(__doc__).parse_args()
    saved = Resumable("learned_floor", args)
    names = list(DEVELOPMENT if args.quick else DEVELOPMENT | UNSEEN)
    large = [] if args.quick else list(LARGE)

    def get(compute, *cell):
        make_parser(None)  # a worker process needs its warning filter too
        return saved.get(compute, *cell, args.backend)

    cells = [(work, name) for work in (reference, given_the_law) for name in large + names]
    cells += [(from_data, name, floor) for floor in ("replicates", "learned") for name in names]
    cells += [(other_forest, kind) for kind in OTHER_FORESTS]
    joblib.Parallel(-1, batch_size=1)(joblib.delayed(get)(*cell) for cell in cells)

    report_given_the_law(names + large, get)
    report_from_data(names, get)
    rows = [[kind, *(f"{v:.2f}" for v in get(other_forest, kind))] for kind in OTHER_FORESTS]
    print_table(
        "Other forests, against replicates", ["Forest", "Error", "Stated", "Width ratio"], rows
    )


if __name__ == "__main__":
    main()
