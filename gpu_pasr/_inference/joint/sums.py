"""Weighted sums of predictions, with their variances, intervals and tests.

With S and D half the sum and half the difference of a replicate's two weighted sums, the floor is
var(S) - E[D^2] and the Monte Carlo term is a multiple of 2 E[D^2]. The variance is thus a
combination of two mean squares, and the reference is Student's t with Satterthwaite's degrees of
freedom.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import stdtr, stdtrit

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._inference.fitted import Call, Fitted
from gpu_pasr._inference.joint.correction import N_DRAWS, Corrector
from gpu_pasr._methods.base import Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._replicates.budget import Budget
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import BLOCK

# Satterthwaite's figure goes to zero with the floor's estimate, which would make intervals endless.
_FEWEST_DEGREES = 2
_ROUNDING = 1e-13
_BYTES_PER_FEATURE = 400  # a few copies of the strata's totals


@dataclass(frozen=True, eq=False)
class Sums:
    """k weighted sums, in the user's units. Arrays have shape (k, width).

    Attributes
    ----------
    corrected : ndarray
        The best estimate of the truth.
    centres : two ndarrays
        Where the interval's lower and upper margins start from.
    spread : ndarray
        The scale of the t reference.
    bias : ndarray or None
        The estimated expectation less the truth, if the method estimates that.
    replicates : ndarray of shape (R, k, width)
        Values that vary together as the sums' errors do.
    limits : two arrays or numbers
        The least and the greatest value that the sum can take.
    """

    estimate: Floats
    corrected: Floats
    centres: tuple[Floats, Floats]
    standard_error: Floats
    spread: Floats
    degrees: Floats
    bias: Floats | None
    replicates: Floats
    limits: tuple[Any, Any]

    def bounds(self, level: float) -> tuple[Floats, Floats]:
        margin = -stdtrit(self.degrees, (1 - level) / 2) * self.spread
        low, high = self.centres
        return np.clip(low - margin, *self.limits), np.clip(high + margin, *self.limits)

    def p_value(self) -> Floats:
        """One less the level at which `bounds` just reach zero."""
        distance = np.abs(np.clip(0, *self.centres))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.where(distance > 0, distance / self.spread, 0)
        return 2 * stdtr(self.degrees, -statistic)


def weighted_sums(call: Call, queries: Floats, weights: Any) -> Sums:
    """`weights` has shape (k, m), and may be sparse. Memory does not grow with R times m."""
    fitted, job, rtol = call.fitted, call.job, call.fitted.rtol_of_sums
    measure = functools.partial(_sums, fitted, Corrector.of(fitted), queries, weights)
    if rtol is None:
        return measure(job, call.run)[0]
    # An average over many rows has little tree noise, and the stored replicates often suffice.
    sums, rho = measure(call.quickest_job, call.run)
    if rho is None:
        return sums
    # Sums cannot pool their trees, which are reduced row by row.
    traits = dataclasses.replace(fitted.backend.traits, independent_trees=False)
    n_replicates, n_trees = Budget(None, None, rtol).cheapest(
        rho, traits, fitted.method.fewest_trees
    )
    if n_replicates * n_trees < job.plan.n_replicates * job.plan.n_trees:
        plan = dataclasses.replace(job.plan, n_replicates=n_replicates, n_trees=n_trees)
        job = dataclasses.replace(job, plan=plan, kept=None)
    return measure(job, call.run)[0]


def _sums(
    fitted: Fitted, corrector: Corrector | None, queries: Floats, weights: Any, job: Job, run: Run
) -> tuple[Sums, float | None]:
    """Also the largest ratio of tree variance to variance, among sums that need more replicates."""
    weights = sparse.csc_array(weights)
    n_sums, width, plan = weights.shape[0], fitted.task.width, job.plan
    per_sum = 64 * (plan.n_replicates + N_DRAWS) * width + _BYTES_PER_FEATURE * queries.shape[1]
    run = run.reserve(n_sums * per_sum, f"A set of {n_sums:,} contrasts")
    # Each sum is worked on with weights of at most 1, so that no square overflows or vanishes.
    largest = abs(weights).max(axis=1).toarray().reshape(-1, 1)
    largest[largest == 0] = 1
    weights = sparse.csc_array(weights / largest)

    totals: dict[str, Floats] = {}
    for chunk in job.query_chunks(len(queries), run):
        parts = _sum_chunk(fitted, corrector, queries[chunk], weights[:, chunk], job, run)
        for name, part in parts.items():
            totals[name] = totals.get(name, 0) + part
    # Weights that cancel leave rounding error, which must not be tested against itself.
    rounding = _ROUNDING * totals["magnitude"]
    for name in totals.keys() & {"deployed", "pairs", "bias", "surface", "disagreements"}:
        totals[name] = np.where(np.abs(totals[name]) > rounding, totals[name], 0)
    estimate = np.where(np.abs(totals["point"]) > _ROUNDING * totals["size"], totals["point"], 0)

    variance, degrees = _variance(totals["pairs"], _noise_ratio(job, totals))
    tree_variance = plan.n_trees * np.mean(np.diff(totals["pairs"], axis=1) ** 2, axis=(0, 1)) / 2
    is_rough = (degrees * (fitted.rtol_of_sums or 1) ** 2 < 1) & (variance > rounding**2)
    rho = float(np.max(tree_variance[is_rough] / variance[is_rough])) if is_rough.any() else None
    # A split too rare to show in any replicate may still be in the deployed forest.
    unseen = variance <= rounding**2
    surprise = (totals["deployed"] - totals["pairs"].mean(axis=(0, 1))) ** 2
    variance = np.where(unseen, np.where(surprise > rounding**2, surprise, 0), variance)
    degrees = np.where(unseen, 1.0, degrees)

    signed = (part.maximum(0).sum(axis=1)[:, None] * largest for part in (weights, -weights))
    limits, scale = fitted.limits.of_sums(*signed), fitted.task.scale * largest
    estimate = np.clip(estimate * largest, *limits)
    bias = totals["bias"] * scale if "bias" in totals else None
    if corrector is None:
        widened, degrees = _allow_for_smoothing(fitted, variance, degrees, totals)
        corrected = estimate if bias is None else np.clip(estimate - bias, *limits)
        # Widening both sides by the bias would hide every effect that the forest shrinks by half.
        centres = np.minimum(estimate, corrected), np.maximum(estimate, corrected)
        draws = totals["pairs"].mean(axis=1)
    else:
        # Where the trees treat a sum's rows alike, their errors are taken to cancel as well.
        apart = plan.n_trees * totals["forest_noise"]
        uncancelled = np.minimum(tree_variance / np.where(apart > 0, apart, np.inf), 1)
        value, widened, degrees, draws = corrector.finish(totals, uncancelled, run)
        level = np.where(np.abs(total := weights.sum(axis=1)[:, None]) > _ROUNDING, total, 0)
        corrected = np.clip(value * scale + level * largest * fitted.task.centre, *limits)
        centres = corrected, corrected
    sums = Sums(
        estimate=estimate,
        corrected=corrected,
        centres=centres,
        standard_error=np.sqrt(variance) * scale,
        spread=np.sqrt(widened) * scale,
        degrees=degrees,
        bias=bias,
        replicates=draws * scale,
        limits=limits,
    )
    return sums, rho


def _allow_for_smoothing(
    fitted: Fitted, variance: Floats, degrees: Floats, totals: dict[str, Floats]
) -> tuple[Floats, Floats]:
    """The variance and its degrees of freedom, for sums whose bias cannot be taken out."""
    widened, groups, method = variance, fitted.backend.problem.groups, fitted.method
    of_groups: Any = np.inf if groups is None else groups.max()
    if isinstance(method, BiasAwareMethod):
        strata = np.where(np.abs(totals["strata"]) > _ROUNDING, totals["strata"], 0)
        widened = method.sum_allowance.widen(variance, strata)
        # The allowance does not come from the replicates, so it adds degrees of freedom.
        own_share = variance / np.where(widened > 0, widened, np.inf)
        degrees = degrees / np.clip(own_share, 1e-3, 1) ** 2
        of_groups = of_groups if groups is None else method.sum_allowance.degrees
    # The law's own variance is known only as well as the groups show it.
    return widened, 1 / (1 / degrees + 1 / of_groups)


def _sum_chunk(
    fitted: Fitted, corrector: Corrector | None, queries: Floats, weights: Any, job: Job, run: Run
) -> dict[str, Floats]:
    """The terms that add up over rows. "point" and "size" are in the user's units."""
    projected, merged = [], []
    for pairs in job.pairs(queries, run):
        by_row = np.moveaxis(pairs, 2, 0)
        sums = weights @ by_row.reshape(len(by_row), -1)
        projected.append(np.moveaxis(sums.reshape(-1, *by_row.shape[1:]), 0, 2))
        merged += [
            PairMoments.from_pairs(pairs[at : at + BLOCK]) for at in range(0, len(pairs), BLOCK)
        ]
        merged = [functools.reduce(PairMoments.merge, merged)]
    (moments,) = merged
    deployed = fitted.deployed.predict(queries, run)
    point = fitted.point(deployed)[:, -fitted.task.width :]
    terms = {
        "pairs": np.concatenate(projected),
        "deployed": weights @ deployed.mean,
        "magnitude": abs(weights) @ (1 + np.abs(deployed.mean)),
        "point": weights @ point,
        "size": abs(weights) @ np.abs(point),
        "forest_noise": weights.power(2) @ moments.forest_noise,
        "tree_variance": weights.power(2) @ deployed.tree_variance,
    }
    if isinstance(method := fitted.method, BiasAwareMethod):
        surface, allowance = method.reference(Parts(queries, deployed), run)
        terms["bias"] = weights @ (moments.mean - surface)
        if corrector is None:
            terms["strata"] = method.sum_allowance.totals(queries, weights)
        else:
            terms["allowance"] = weights.power(2) @ allowance
            terms |= corrector.totals(queries, weights, deployed, run)
    return terms


def _noise_ratio(job: Job, totals: dict[str, Floats]) -> Any:
    """The deployed forest's variance at fixed outcomes, over a replicate forest's."""
    traits = job.backend.traits
    ratio = job.plan.n_trees / traits.n_estimators
    if not traits.shares_noise:
        return ratio
    # Only the part that is independent between trees shrinks; its share is taken from the rows'.
    noise = totals["forest_noise"] * job.plan.n_trees
    independent = np.minimum(totals["tree_variance"] / np.where(noise > 0, noise, np.inf), 1)
    return 1 + independent * (ratio - 1) if traits.n_estimators > 1 else ratio


def _variance(pairs: Floats, noise_ratio: Any) -> tuple[Floats, Floats]:
    """The deployed sum's variance and its degrees of freedom, from pairs of shape (R, 2, ...)."""
    n_replicates = len(pairs)
    between = pairs.mean(axis=1).var(axis=0, ddof=1)
    within = np.mean((pairs[:, 0] - pairs[:, 1]) ** 2, axis=0) / 4
    variance = np.maximum(between - within, 0) + 2 * noise_ratio * within
    error = between**2 / (n_replicates - 1) + ((1 - 2 * noise_ratio) * within) ** 2 / n_replicates
    degrees = variance**2 / np.where(error > 0, error, np.inf)
    fewest = min(_FEWEST_DEGREES, n_replicates - 1)
    return variance, np.clip(degrees, fewest, 2 * n_replicates - 1)
