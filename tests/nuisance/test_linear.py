"""The surface's ridge model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from gpu_pasr._nuisance import linear


@pytest.mark.parametrize(("logistic", "offset"), [(False, 3), (True, 0), (True, -6)])
def test_newtons_method_finds_scikit_learns_model(logistic, offset, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    scores = offset + X @ [1.5, -1, 0.3, 0, 0]
    y = 1.0 * (rng.random(2000) < expit(scores)) if logistic else rng.normal(scores)
    ours, _ = linear.fit_linear(X, y, logistic, 0)
    monkeypatch.setattr(linear, "_MOST_NEWTON_FEATURES", 0)
    theirs, _ = linear.fit_linear(X, y, logistic, 0)
    # scikit-learn's logistic solver stops at a gradient of 1e-4 for each row.
    tolerance = 0.1 if logistic else 2e-4
    assert_allclose(ours.slopes, theirs.slopes, atol=tolerance)
    assert ours.intercept == pytest.approx(theirs.intercept, abs=tolerance)
