"""The two constants in the intervals for means and probabilities, on invented mechanisms.

Every data set has a new mechanism from bench/invented.py. The table gives the coverage at each
choice of the constants. The ones in use aim a little above the level, since a user's problem
may be harder than these, and keep the 80% intervals near 80%.
"""

from __future__ import annotations

import itertools
from unittest import mock

import numpy as np

from bench.common import Resumable, make_parser, print_table
from bench.invented import invent
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core import tuned
from gpu_pasr._methods.base import Parts

DATA_SETS = {200: 60, 1000: 70, 4000: 10}
LEVELS = np.array([0.8, 0.95, 0.99])
CHOICES = list(itertools.product((0.0, 0.5, 1.0, 2.0), (4.0, 6.0, 30.0)))


def one_data_set(n: int, seed: int, backend: str) -> list:
    """Coverage, of shape (choices, levels)."""
    rng, n_classes = np.random.default_rng([n, seed]), (0, 2, 0, 2, 0, 0, 2, 0, 2, 3)[seed % 10]
    while len(np.unique((sample := invent(rng, n, 300, n_classes)).y)) < max(n_classes, 2):
        pass
    design = ForestDesign(150, min_samples_leaf=int(rng.choice([1, 1, 5, 20])))
    budget = {"n_replicates": 32, "trees_per_forest": 6, "n_jobs": 1, "random_state": seed}
    model = (PASRClassifier if n_classes else PASRRegressor)(design, backend=backend, **budget)
    call = model.fit(sample.X, sample.y)._call()
    fitted, queries = call.fitted, sample.X_new
    deployed, ((_, floors),) = fitted.deployed.predict(queries, call.run), call.floors(queries)
    variance = np.maximum(floors.floor, 0) + fitted.monte_carlo_variance(deployed, floors)
    parts = Parts(queries, deployed, variance, floors.mean)
    truth = fitted.task.to_working_units(sample.truth.reshape(len(queries), -1))
    errors, found = (truth[:, -fitted.task.width :] - deployed.mean)[..., None], []
    for missed_terms, degrees in CHOICES:
        with mock.patch.multiple(tuned, MISSED_TERMS=missed_terms, ERROR_DEGREES=degrees):
            reach = fitted.method.margins(parts, LEVELS, "mean", call.run)
        found.append(np.mean((-reach.below <= errors) & (errors <= reach.above), (0, 1)).tolist())
    return found


def main() -> None:
    args = make_parser(__doc__).parse_args()
    saved = Resumable("allowance", args)
    cells = [(n, seed) for n, count in DATA_SETS.items() for seed in range(count)]
    found = np.array(
        [saved.get(one_data_set, *cell, args.backend) for cell in cells[:: 1 + 6 * args.quick]]
    )
    in_use, rows = (tuned.MISSED_TERMS, tuned.ERROR_DEGREES), []
    for choice, shares in zip(CHOICES, found.swapaxes(0, 1), strict=True):
        rows.append([*choice, *(f"{share:.1%}" for share in shares.mean(axis=0))])
        rows[-1] += [f"{np.mean(shares[:, 1] < 0.9):.0%}", "in use" * (choice == in_use)]
    header = ["MISSED_TERMS", "ERROR_DEGREES", "80%", "95%", "99%", "Data sets under 90%", ""]
    print_table(f"Coverage over {len(found)} data sets", header, rows)


if __name__ == "__main__":
    main()
