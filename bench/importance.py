"""Importance beside hidimstat's, on the mechanisms of bench/effect_cases.py.

Of each data set's eleven features, four are idle and follow active ones, and three are weak. Power
is counted on the weak ones, and compared on the data sets that both methods ran. The peer is CFICV,
with five folds, its own test and 50 permutations, and LightGBM for the outcome and for each
feature. Times are CPU seconds on one thread: our first call after `fit`, which has left it the
outcome's boosted models; our `fit` with every default and that call together; and the peer's
`fit_importance`.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from typing import Any

import numpy as np
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import KFold

from bench.common import Resumable, describe_machine, make_parser, print_table
from bench.effect_cases import (
    MECHANISMS,
    SIZES,
    describe_seconds,
    draw,
    fit_seconds,
    lightgbm,
    peer_results,
    percent,
    report_targets,
    table_rows,
    truths,
    with_error,
)
from bench.other_forests import cpu_timed
from gpu_pasr._core.run import Run
from gpu_pasr._inference.effects.importance import importance

#: By n: our data sets for each mechanism, and hidimstat's.
COUNTS = {1000: (18, 3), 5000: (5, 1)}
IDLE, WEAK = ("w3", "w4", "idle", "placebo"), ("weak", "treated", "kind")


def ours(name: str, n: int, seed: int) -> dict[str, Any]:
    study = draw(name, n, seed).study()
    seconds, found = cpu_timed(lambda: importance(study, None, 0.95, Run()))
    return {"seconds": seconds, **found.to_frame().to_dict()}


def hidimstat(name: str, n: int, seed: int) -> dict[str, Any]:
    from hidimstat import CFICV

    def brier(y: np.ndarray, probabilities: np.ndarray) -> float:
        return float(np.mean((y - probabilities[:, 1]) ** 2))

    data = draw(name, n, seed)
    model = CFICV(
        lightgbm(n, data.is_binary, True),
        KFold(5),  # rows come in random order, and these folds keep the groups whole
        method="predict_proba" if data.is_binary else "predict",
        loss=brier if data.is_binary else mean_squared_error,
        imputation_model_continuous=lightgbm(n, False, False),
        imputation_model_categorical=lightgbm(n, True, False),
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        seconds, _ = cpu_timed(lambda: model.fit_importance(data.coded().to_numpy(), data.y))
    # A feature that no tree uses has no p-value.
    p_values = np.nan_to_num(model.pvalues_, nan=1.0).tolist()
    return {"seconds": seconds, "p_value": dict(zip(data.X, p_values, strict=True))}


def _rejected(found: list[dict[str, Any]], features: tuple[str, ...]) -> np.ndarray:
    return np.array([np.mean([each["p_value"][own] < 0.05 for own in features]) for each in found])


def measure(kept: Resumable, name: str, n: int, counts: tuple[int, int]) -> dict[str, Any]:
    """Each figure, for each data set."""
    truth, peer = truths(name, n)[1], peer_results("hidimstat", hidimstat)
    mine = [kept.get(ours, name, n, seed) for seed in range(counts[0])]
    peers = [peer(name, n, seed) for seed in range(counts[1])]
    seconds, peer_seconds = (np.array([each["seconds"] for each in own]) for own in (mine, peers))
    active = [each for each in truth if truth[each] > 0]
    return {
        "idle": _rejected(mine, IDLE),
        "peer idle": _rejected(peers, IDLE),
        "power": _rejected(mine, WEAK),
        "peer power": _rejected(peers, WEAK),
        "gain": _rejected(mine[: len(peers)], WEAK) - _rejected(peers, WEAK),
        "covered": [
            np.mean([each["lower"][own] <= truth[own] <= each["upper"][own] for own in active])
            for each in mine
        ],
        "time": seconds[: len(peers)] / peer_seconds,
        "seconds": seconds,
        "peer seconds": peer_seconds,
        "fit seconds": [kept.get(fit_seconds, name, n)],
    }


def _row(label: str, n: str, cells: list[dict[str, Any]]) -> list[Any]:
    figures = {key: [cell[key] for cell in cells] for key in cells[0]}
    shares = ("idle", "peer idle", "power", "peer power", "gain", "covered")
    return [
        label,
        n,
        "{} / {}".format(*(sum(map(len, figures[key])) for key in ("idle", "peer idle"))),
        *(percent(*figures[key]) for key in shares),
        with_error(figures["time"], ".3f"),
        describe_seconds(figures),
    ]


def main() -> None:
    args = make_parser(__doc__, any_backend=False).parse_args()
    kept = Resumable("importance", args)
    print(describe_machine())
    cells = {
        (name, n): measure(kept, name, n, (3, 2) if args.quick else COUNTS[n])
        for n in SIZES[: 1 if args.quick else None]
        for name in MECHANISMS
    }
    header = ["Mechanism", "n", "Data sets: ours / hidimstat", "Idle rejected", "By hidimstat"]
    header += ["Power", "hidimstat's", "Paired gain", "Truth covered", "Time ratio"]
    print_table(
        "Importance", [*header, "Seconds: call / with fit / hidimstat"], table_rows(cells, _row)
    )
    report_targets(cells, {"idle": (0, 0.07), "gain": (0, 1), "time": (0, 0.2)})


if __name__ == "__main__":
    main()
