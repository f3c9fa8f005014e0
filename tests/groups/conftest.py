from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def sites():
    """Sixty sites with one to five visits, in no order. The outcome is the site's effect alone."""
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(60), 1 + np.arange(60) % 5))
    X, y = rng.random((60, 4))[groups], rng.normal(size=60)[groups]
    return SimpleNamespace(X=X, y=y, groups=groups, new=rng.random((8, 4)))
