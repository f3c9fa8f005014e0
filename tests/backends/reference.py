"""A problem on which every backend's trees have one law, and scikit-learn's trees on it.

Features take four values and trees are shallow, so bins, the placing of thresholds and the way that
node sizes are counted make no difference.
"""

import functools

import numpy as np
import sklearn
from sklearn.tree import DecisionTreeRegressor

_SHALLOW = {"max_depth": 3, "min_samples_leaf": 1, "min_samples_split": 2}
#: Trees that try every feature vary least, and so make the sharpest test. The others draw features.
SETTINGS = {"numbers": _SHALLOW | {"max_features": 4}, "classes": _SHALLOW | {"max_features": 2}}
_POOL = 600

_generator = np.random.default_rng(0)
X, QUERIES = np.split(_generator.integers(4, size=(200, 4)).astype(float), [160])
_SLOPES = np.array([1.0, -0.7, 0.4, 0.0])
_NUMBERS = X @ _SLOPES + _generator.normal(0, 0.5, len(X))
#: On 0 and 1, Gini impurity ranks splits as squared error does, so one kind of tree serves both.
OUTCOMES = {"numbers": _NUMBERS, "classes": (_NUMBERS > 1).astype(float)}


@functools.cache
def _trees(outcome, bootstrap, share):
    """Single trees' predictions: shape (_POOL, m)."""
    generator, n_rows = np.random.default_rng(1), len(X)
    tree = DecisionTreeRegressor(**SETTINGS[outcome], random_state=np.random.RandomState(1))
    features, queries, found = X.astype(np.float32), QUERIES.astype(np.float32), []
    with sklearn.config_context(skip_parameter_validation=True):
        for _ in range(_POOL):
            rows = generator.choice(n_rows, round(share * n_rows), replace=bootstrap)
            tree.fit(features[rows], OUTCOMES[outcome][rows], check_input=False)
            found.append(tree.predict(queries, check_input=False))
    return np.array(found)


def assert_like_reference(forests, n_trees, outcome, design):
    """`forests`, of shape (k, m), must be like forests of `n_trees` reference trees.

    Each is summed up in three numbers, so that rows which move together are not counted as
    independent. The standard errors are the reference's, which a noisy backend cannot widen.
    """
    trees = _trees(outcome, design.bootstrap, design.max_samples or 1.0)
    centre = trees.mean(axis=0)
    shape = centre - centre.mean()

    def summaries(predictions):
        return {
            "level": predictions.mean(axis=1),
            "slope": predictions @ shape / (shape @ shape),
            "scatter": np.log(np.mean((predictions - centre) ** 2, axis=1)),
        }

    picks = np.random.default_rng(2).integers(_POOL, size=(2000, n_trees))
    expected, found = summaries(trees[picks].mean(axis=1)), summaries(forests)
    for name, values in expected.items():
        error = values.std() * np.sqrt(1 / len(forests) + n_trees / _POOL)
        z = (found[name].mean() - values.mean()) / error
        assert abs(z) < 4, f"the {name} is {z:.1f} standard errors from the reference's"
