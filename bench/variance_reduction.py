"""Two ways to get a better floor from the same trees, against the plain covariance of pairs.

- All pairs of trees: the one-way analysis of variance, which the package uses.
- A control variate: the linear part L = sum_i mean_weight_i(x) y_i, whose variance is known. It is
  given its best case: exact weights and the best coefficient, both for free.

Each estimator runs at its own best B_mc for a fixed number of trees.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from bench.common import make_parser, print_table, require, timed
from gpu_pasr import ForestDesign, _kernels
from gpu_pasr._core.moments import PairMoments, pool_trees
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import PairPlan, Problem, predict_pairs
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.datasets import make_paper_data
from gpu_pasr.laws.gaussian import GaussianLaw

RUN = Run.from_options(-1, progress=False)


def mean_weights(backend: NativeBackend, outcomes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    procedure = backend.grower.procedure(outcomes[0])
    procedure.leaf_kind = _kernels.LeafKind.rows
    keys = np.arange(len(outcomes), dtype=np.uint64)[:, None]
    engine = _kernels.Engine(backend.grower.matrix(RUN), procedure)
    forests = _kernels.Forests(engine, outcomes[:, None].copy(), keys, 40)
    parts = forests.weights(backend.grower.columns(queries), None, _kernels.Run(RUN.n_threads))
    weights = csr_array(parts, shape=(len(outcomes) * len(queries), outcomes.shape[1]))
    return weights.reshape((len(outcomes), -1)).mean(axis=0).reshape(len(queries), -1)


def main() -> None:
    args = make_parser(__doc__, any_backend=False).parse_args()
    data = make_paper_data(n_queries=100, random_state=0)
    backend = NativeBackend(Problem(data.X, ForestDesign(max_features=4)))
    law, replicates = (
        GaussianLaw(data.mean, np.sqrt(data.variance)),
        range(500 if args.quick else 2000),
    )
    weights = mean_weights(backend, law.draw(1, range(250), RUN), data.X_query)

    costs: dict[str, list[float]] = {"Plain pairs": [], "All pairs of trees": [], "Both": []}
    for n_trees in (8, 12, 18):
        plan = PairPlan(law, len(replicates), n_trees, n_trees)
        growing, pairs = timed(predict_pairs, backend, plan, replicates, data.X_query, RUN)
        pooling, pooled = timed(
            pool_trees, pairs.mean, pairs.tree_variance, n_trees, plan.signs(replicates)
        )
        plain, sharp = PairMoments.from_pairs(pairs.mean), PairMoments.from_pairs(pooled)
        gap = np.abs(plain.floor - sharp.floor) / plain.floor_standard_error
        require(gap.max() < 4, "pooling the trees moved the floor")

        products = np.prod(pooled - pooled.mean(axis=0), axis=1)[..., 0]
        linear = ((law.draw(plan.outcome_key, replicates, RUN) - data.mean) @ weights.T) ** 2
        explained = [
            np.corrcoef(*rows)[0, 1] ** 2 for rows in zip(products.T, linear.T, strict=True)
        ]
        floor = sharp.floor[:, 0] ** 2
        variance = sharp.floor_standard_error[:, 0] ** 2 / floor
        costs["Plain pairs"].append(
            n_trees * np.median(plain.floor_standard_error[:, 0] ** 2 / floor)
        )
        costs["All pairs of trees"].append(n_trees * np.median(variance) * (1 + pooling / growing))
        costs["Both"].append(n_trees * np.median(variance * (1 - np.array(explained))))
    rows = [[name, f"{min(cost) / min(costs['Plain pairs']):.2f}"] for name, cost in costs.items()]
    rows[-1][0] = "All pairs of trees, and the control variate"
    print_table("Time to a given error, n = 400, fresh rows", ["Estimator", "Relative time"], rows)


if __name__ == "__main__":
    main()
