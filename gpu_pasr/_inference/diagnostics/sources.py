"""Where a forest's variance comes from. All values are in working units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, slices
from gpu_pasr._core.keys import Purpose, derive, derive_each
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Backend, PairPlan
from gpu_pasr.backends.leaf_weights import bytes_per_query, room_for_weights

_FEWEST_TREES = 8


def paired_weights(
    backend: Backend, plan: PairPlan, queries: Floats, run: Run
) -> Iterator[tuple[slice, int, Floats, sparse.csr_array, sparse.csr_array]]:
    """Yield a chunk of the queries, a replicate, its outcome, and its two forests' weights."""
    room = room_for_weights(run)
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
                forests = backend.open_forests(outcomes, keys, plan.n_trees)
                weights = forests.weights(queries[chunk], run)
                for place, replicate in enumerate(span):
                    both = weights[2 * place * m : 2 * (place + 1) * m]
                    yield chunk, replicate, outcomes[place], both[:m], both[m:]


def reuse(backend: Backend, plan: PairPlan, queries: Floats, run: Run) -> Floats:
    """sum_i sigma_i^2 E[W_i W'_i], for independent trees on one outcome: shape (m, width)."""
    variance = plan.law.variance
    total = np.zeros((len(queries), variance.shape[1]))
    for chunk, _, _, first, second in paired_weights(backend, plan, queries, run):
        total[chunk] += first.multiply(second) @ variance
    return total / plan.n_replicates


def between_resample(backend: Backend, plan: PairPlan, queries: Floats, run: Run) -> Floats:
    """Var(E[T | rows drawn, X]), the paper's V_out: shape (m, width). It may be negative.

    This is the covariance of two trees that draw the same rows and share nothing else: their
    outcomes and their split choices are independent. Centring within each outcome leaves that
    expectation as it is, and takes out the noise that the outcome adds to all of its trees.
    """
    key, width = derive(plan.key, Purpose.DIAGNOSTICS), backend.problem.task.width
    n_trees, n_couples = max(2 * plan.n_trees, _FEWEST_TREES), plan.n_replicates // 2
    total = np.zeros((len(queries), width))
    chunks = slices(len(queries), 96 * n_trees * width, room_for_weights(run))
    with run.phase("Trees on the same rows", len(chunks) * n_couples * 2 * n_trees) as run:
        for couple in range(n_couples):
            outcomes = plan.law.draw(plan.outcome_key, range(2 * couple, 2 * couple + 2), run)
            keys = derive_each(derive(key, couple), range(n_trees))[None]
            for chunk in chunks:
                first, second = (
                    backend.open_forests(y[None], keys, 1, stream)
                    .predict(queries[chunk], run)
                    .mean[0]
                    for stream, y in enumerate(outcomes)
                )
                products = (first - first.mean(axis=0)) * (second - second.mean(axis=0))
                total[chunk] += products.sum(axis=0) / (n_trees - 1)
    return total / n_couples
