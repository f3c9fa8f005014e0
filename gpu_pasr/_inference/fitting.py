"""The steps of `fit` that do not depend on the kind of outcome."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Callable

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr._floor.learning import learn_floor
from gpu_pasr._inference.fitted import Fitted
from gpu_pasr._inference.floor_choice import FloorRequest
from gpu_pasr._inference.record import TrainingRecord
from gpu_pasr._intake.cross_fitting import cross_fit_steps
from gpu_pasr._intake.intake import Intake
from gpu_pasr._intake.regrown import check_against_regrown, has_readable_trees
from gpu_pasr._methods.base import Method, Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._nuisance.training import Training
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr.backends.base import Backend, Forest, PairPlan, Problem
from gpu_pasr.backends.choice import adopt_forest

_LONG_JOB_SECONDS = 600
# Beside a learned floor, joint inference aims for about the same precision.
_JOINT_RTOL = 0.2
# A floor that is off by this much moves a standard error by a quarter.
_LARGE_MISFIT = 0.5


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
    return Training(backend, deployed, y, key, run, cross_fit_steps(intake, problem, key, run))


def calibrate(
    intake: Intake,
    training: Training,
    fit_method: Callable[[Training], Method],
    request: FloorRequest,
) -> Fitted:
    """Fit the law and the method, and then settle the replicates or learn the floor."""
    with training.run.phase("Outcome law") as run:
        shown = dataclasses.replace(training, run=run)
        method, record = fit_method(shown), TrainingRecord.of(shown, intake.given_X)
    return dataclasses.replace(_with_floor(intake, training, method, request), training=record)


def _with_floor(
    intake: Intake, training: Training, method: Method, request: FloorRequest
) -> Fitted:
    backend = training.backend

    def with_replicates(reason: str) -> tuple[Fitted, Pilot | None]:
        budget, finished, pilot = request.budget, method, None
        if budget.is_open or isinstance(method, BiasAwareMethod):
            with training.run.phase("Pilot") as run:
                pilot, rows = budget.run_pilot(
                    backend, method.law, method.fewest_trees, training.key, run
                )
            if isinstance(method, BiasAwareMethod):
                finished = method.with_bias(pilot.squared_bias(method.truth[rows]))
        sizes = budget.settle(pilot, backend, method.fewest_trees)
        plan = PairPlan(method.law, *sizes, training.key)
        fitted = Fitted(intake.features, backend, training.deployed, finished, plan, None, reason)
        return fitted, pilot

    if (reason := request.why_replicates(backend)) is None:
        if request.is_small(backend):
            fitted, _ = with_replicates("the job is small")
            if request.is_small(backend, 2 * fitted.plan.n_replicates * fitted.plan.n_trees):
                return fitted
        fitted, error = _with_learned_floor(intake, training, method, request)
        if error <= (request.budget.rtol or math.inf):
            _warn_of_misfit(fitted)
            return fitted
        reason = f"the learned floor's error, {error:.0%}, missed rtol={request.budget.rtol:g}"
        if request.floor == "learned":
            warn(f"Replicates will be used, because {reason}. Raise rtol, or leave it at 'auto'.")
    fitted, pilot = with_replicates(reason)
    if pilot is not None:
        _warn_if_long(fitted.plan, pilot.seconds_per_tree)
    return fitted


def _with_learned_floor(
    intake: Intake, training: Training, method: Method, request: FloorRequest
) -> tuple[Fitted, float]:
    """Also return the floor's relative error at a typical fresh row."""
    backend, key, run = training.backend, training.key, training.run
    floor, error, pilot, rows = learn_floor(
        backend, method.law, method.truth, method.row_noise, method.fewest_trees, key, run
    )
    if isinstance(method, BiasAwareMethod):
        truth, _ = method.reference(Parts(rows, training.deployed.predict(rows, run)), run)
        method = method.with_bias(pilot.squared_bias(truth))
    budget = dataclasses.replace(request.budget, rtol=request.budget.rtol or _JOINT_RTOL)
    plan = PairPlan(method.law, *budget.settle(pilot, backend, method.fewest_trees), key)
    why = "asked for" if request.floor == "learned" else "replicates would be slow"
    return Fitted(
        intake.features,
        backend,
        training.deployed,
        method,
        plan,
        learned_floor=floor,
        floor_reason=f"{why}; its error is about {error:.0%}",
        rtol_of_sums=None if request.arguments_for_replicates else budget.rtol,
    ), error


def _warn_of_misfit(fitted: Fitted) -> None:
    assert fitted.learned_floor is not None
    if (misfit := math.sqrt(np.median(fitted.learned_floor.misfit))) > _LARGE_MISFIT:
        warn(
            f"The learned floor fits these data poorly: a row's floor may be off by {misfit:.0%}, "
            "which floor_standard_error includes. Use floor='replicates' to measure each row's "
            "own, which is slower."
        )


def _warn_if_long(plan: PairPlan, seconds_per_tree: float) -> None:
    n_trees = 2 * plan.n_replicates * plan.n_trees
    if (seconds := n_trees * seconds_per_tree) > _LONG_JOB_SECONDS:
        warn(
            f"Each call that needs the floor will grow {n_trees:,} trees, which should take about "
            f"{datetime.timedelta(seconds=round(seconds))} (h:mm:ss) here for a few hundred rows. "
            "Doubling rtol cuts that to a quarter; checkpoint= lets a call resume."
        )
