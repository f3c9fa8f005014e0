"""The steps of `fit` that do not depend on the kind of outcome."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr._inference.fitted import Fitted
from gpu_pasr._intake.intake import Intake
from gpu_pasr._intake.regrown import check_against_regrown, has_readable_trees
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._nuisance.training import Training
from gpu_pasr._replicates.budget import Budget
from gpu_pasr.backends.base import Backend, Forest, PairPlan, Problem
from gpu_pasr.backends.choice import adopt_forest

_LONG_JOB_SECONDS = 600


def deploy(
    intake: Intake, problem: Problem, backend: Backend, y: Floats, key: int, run: Run
) -> Training:
    """Grow the forest that will predict, or take over the user's."""
    deployed: Forest
    if intake.fitted is None:
        n_trees = backend.traits.n_estimators
        with run.phase("Deployed forest", n_trees) as shown:
            deployed = backend.fit(y, derive(key, Purpose.DEPLOYED), n_trees, shown)
    else:
        deployed = adopt_forest(intake.fitted, problem)
        if not has_readable_trees(intake.fitted):
            check_against_regrown(deployed, backend, y, key, run)
    return Training(backend, deployed, y, key, run)


def calibrate(
    intake: Intake, training: Training, fit_method: Callable[[Training], Method], budget: Budget
) -> Fitted:
    """Fit the law and the method, and settle the replicates."""
    backend, key, pilot = training.backend, training.key, None
    with training.run.phase("Outcome law and pilot") as run:
        method = fit_method(dataclasses.replace(training, run=run))
        if budget.is_open or isinstance(method, BiasAwareMethod):
            pilot = budget.run_pilot(backend, method.law, method.fewest_trees, key, run)
            if isinstance(method, BiasAwareMethod):
                method = method.with_bias(pilot.squared_bias(method.truth))
    plan = PairPlan(method.law, *budget.settle(pilot, backend, method.fewest_trees), key)
    if pilot is not None:
        _warn_if_long(plan, pilot.seconds_per_tree)
    return Fitted(intake.features, backend, training.deployed, method, plan)


def _warn_if_long(plan: PairPlan, seconds_per_tree: float) -> None:
    n_trees = 2 * plan.n_replicates * plan.n_trees
    if (seconds := n_trees * seconds_per_tree) > _LONG_JOB_SECONDS:
        warn(
            f"Each call that needs the floor will grow {n_trees:,} trees, which should take about "
            f"{datetime.timedelta(seconds=round(seconds))} (h:mm:ss) here for a few hundred rows. "
            "Doubling rtol cuts that to a quarter; checkpoint= lets a call resume."
        )
