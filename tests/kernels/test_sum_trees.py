"""The sum of shallow trees, on every vector path."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr import _kernels
from tests.kernels.engine import PATHS, RUN, columns


@pytest.mark.parametrize("depth", range(6))
@pytest.mark.parametrize("n_trees", [0, 2, 19])
@pytest.mark.parametrize("missing", [False, True])
def test_sums_match_a_plain_descent(depth, n_trees, missing):
    rng = np.random.default_rng(depth)
    n_splits, X = 2**depth - 1, rng.integers(5, size=(301, 4)).astype(float)
    X[rng.random(X.shape) < 0.2 * missing] = np.nan
    codes = rng.integers(8, size=(n_trees, n_splits), dtype=np.uint32)
    thresholds = rng.integers(8, size=codes.shape) / 2
    values = rng.normal(size=(n_trees, n_splits + 1))

    expected = np.zeros(len(X))
    for code, threshold, value in zip(codes, thresholds, values, strict=True):
        at = np.zeros(len(X), int)
        for _ in range(depth):
            x = X[np.arange(len(X)), code[at] // 2]
            at = 2 * at + 2 - np.where(np.isnan(x), code[at] % 2, x <= threshold[at])
        expected += value[at - n_splits]
    for path in PATHS:
        found = _kernels.sum_trees(
            codes, thresholds, values, columns(X), RUN, _kernels.VectorPath[path]
        )
        assert_array_equal(found, expected, err_msg=path)
