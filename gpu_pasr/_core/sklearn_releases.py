"""What differs between scikit-learn's releases."""

from __future__ import annotations

import functools
import re
import warnings

import numpy as np
import sklearn
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor

#: The installed release, as (major, minor).
RELEASE = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2]))
#: Before 1.8, some training rows with missing cells predict from another leaf than they grew in.
MISROUTES_MISSING_VALUES = RELEASE < (1, 8)


@functools.cache
def bootstrap_draws_by_weight(bagging: bool = False) -> bool:
    """Whether weights are sampling probabilities, as in 1.9, or weights in the criterion.

    Bagging changed in another release than the forests did.
    """
    weights = np.r_[64.0, np.zeros(63)]
    forest = (BaggingRegressor if bagging else RandomForestRegressor)(
        n_estimators=1, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        forest.fit(weights[:, None], weights, sample_weight=weights)
    return not forest.estimators_samples_[0].any()
