"""Where a forest's variance comes from. All values are in working units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpu_pasr._arrays import Floats
from gpu_pasr._diagnostics.engine import AlteredBackend, bytes_per_query, grow_weights, slices
from gpu_pasr._keys import Purpose, derive, derive_each
from gpu_pasr._run import Run
from gpu_pasr.backends.base import PairPlan
from gpu_pasr.backends.native import NativeBackend
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw

_MOST_BYTES_AT_ONCE = 2**28
_FEWEST_TREES = 8


def outcome_variance(law: Law) -> Floats:
    """The variance of each training row's outcome, or of its class indicators: (n, width)."""
    if isinstance(law, GaussianLaw):
        return law.deviation[:, None] ** 2
    assert isinstance(law, CategoricalLaw)
    return law.probabilities * (1 - law.probabilities)


def paired_weights(
    backend: NativeBackend, plan: PairPlan, queries: Floats, run: Run
) -> Iterator[tuple[slice, int, Floats, sparse.csr_array, sparse.csr_array]]:
    """Yield a chunk of the queries, a replicate, its outcome, and its two forests' weights."""
    room = min(run.memory // 2, _MOST_BYTES_AT_ONCE)
    some_outcome = plan.law.draw(plan.outcome_key, range(1), run)[0]
    per_query = 2 * bytes_per_query(backend, some_outcome, plan.n_trees, queries)
    chunks = slices(len(queries), per_query, room)
    with run.phase("Replicate weights", len(chunks) * 2 * plan.n_replicates * plan.n_trees) as run:
        for chunk in chunks:
            m = len(queries[chunk])
            for part in slices(
                plan.n_replicates, m * per_query + 16 * len(some_outcome), room // 8
            ):
                span = range(plan.n_replicates)[part]
                outcomes = plan.law.draw(plan.outcome_key, span, run)
                keys = plan.forest_keys(span)
                weights = grow_weights(backend, outcomes, keys, plan.n_trees, queries[chunk], run)
                for place, replicate in enumerate(span):
                    both = weights[2 * place * m : 2 * (place + 1) * m]
                    yield chunk, replicate, outcomes[place], both[:m], both[m:]


def reuse(backend: NativeBackend, plan: PairPlan, queries: Floats, run: Run) -> Floats:
    """sum_i sigma_i^2 E[W_i W'_i], for independent trees on one outcome: shape (m, width)."""
    variance = outcome_variance(plan.law)
    total = np.zeros((len(queries), variance.shape[1]))
    for chunk, _, _, first, second in paired_weights(backend, plan, queries, run):
        total[chunk] += first.multiply(second) @ variance
    return total / plan.n_replicates


def between_resample(backend: NativeBackend, plan: PairPlan, queries: Floats, run: Run) -> Floats:
    """Var(E[T | rows drawn, X]), the paper's V_out: shape (m, width). It may be negative.

    This is the covariance of two trees that draw the same rows and share nothing else: their
    outcomes and their split choices are independent. Centring within each outcome leaves that
    expectation as it is, and takes out the noise that the outcome adds to all of its trees.
    """
    key, width = derive(plan.key, Purpose.DIAGNOSTICS), backend.problem.task.width
    n_trees, n_couples = max(2 * plan.n_trees, _FEWEST_TREES), plan.n_replicates // 2
    twins = backend, AlteredBackend(backend, split_stream=1)
    total = np.zeros((len(queries), width))
    chunks = slices(len(queries), 96 * n_trees * width, min(run.memory // 2, _MOST_BYTES_AT_ONCE))
    with run.phase("Trees on the same rows", len(chunks) * n_couples * 2 * n_trees) as run:
        for couple in range(n_couples):
            outcomes = plan.law.draw(plan.outcome_key, range(2 * couple, 2 * couple + 2), run)
            keys = derive_each(derive(key, couple), range(n_trees))[None]
            for chunk in chunks:
                first, second = (
                    twin.predict_forests(y[None], keys, 1, queries[chunk], run).mean[0]
                    for twin, y in zip(twins, outcomes, strict=True)
                )
                products = (first - first.mean(axis=0)) * (second - second.mean(axis=0))
                total[chunk] += products.sum(axis=0) / (n_trees - 1)
    return total / n_couples
