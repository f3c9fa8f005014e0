"""cuML's forests, growing real trees on the host, with its checks and its traps.

No seed means seed 0; a NumPy integer is a fraction; max_features is truncated in float32; sizes
count bootstrap duplicates; bin edges are drawn with the forest's seed; a classifier knows only the
classes that it saw; a fit builds its own inference model; and a workspace that does not fit on the
device ends the process.
"""

import math
import warnings

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from tests.gpu.stand_ins import cupy, nvforest, treelite

__version__ = "26.10.00"


class ProcessAborted(BaseException):
    """Stands for an exception that leaves an OpenMP thread, which Python cannot catch."""


def _require(holds, message, error=ValueError):
    if not holds:
        raise error(message)


def features_per_node(max_features, n_features):
    if isinstance(max_features, int):
        max_features = max_features / n_features
    elif not isinstance(max_features, float):
        named = {"sqrt": math.sqrt(n_features), "log2": math.log2(n_features), None: n_features}
        _require(max_features in named, "Expected `max_features` to be an int, float or None")
        max_features = named[max_features] / n_features
    _require(0 < max_features <= 1, "max_features is outside (0, 1]", RuntimeError)
    return max(1, int(np.float32(max_features) * np.float32(n_features)))


class BaseRandomForestModel(BaseEstimator):
    __module__ = "cuml.ensemble.randomforest_common"

    def _store(self, arguments):
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def _check(self, X, y):
        _require(X.dtype in (np.float32, np.float64) and X.ndim == 2, "X must be 2D floats")
        _require(y.shape == (len(X),), "y must be 1D, with a value for each row")
        _require(np.isfinite(X).all() and np.isfinite(y).all(), "Input contains NaN or infinity")
        _require(0 <= (self.random_state or 0) < 2**32, "random_state must be below 2**32")
        depth = self.max_depth
        _require(depth is None or (isinstance(depth, int) and 0 < depth < 2**31), "bad max_depth")
        _require(0 < self.max_samples <= 1, "max_samples is outside (0, 1]", RuntimeError)
        _require(self.n_bins <= 1024, "max_n_bins should not be larger than 1024", RuntimeError)
        _require(min(self.n_estimators, self.n_streams, self.max_batch_size) > 0, "bad count")
        if self.n_bins > len(X):
            warnings.warn("The number of bins is greater than the number of samples", stacklevel=2)

    def _allocate_workspace(self, n_rows):
        bins = self.max_batch_size * min(self.n_bins, n_rows) * 10 * getattr(self, "n_classes_", 1)
        n_bytes = min(self.n_streams, self.n_estimators) * (2 * 16 * bins + 8 * n_rows)
        _require(n_bytes <= cupy.cuda.runtime.memGetInfo()[0], "rmm::out_of_memory", ProcessAborted)

    def _grow(self, X, y, weights, tree_class, criterion):
        nvforest.check_stream()
        self._check(X, y)
        self._allocate_workspace(len(X))
        cupy._device.fits.append(self.get_params())
        n_rows, self.n_features_in_ = X.shape
        generator = np.random.default_rng(self.random_state or 0)
        n_bins = min(self.n_bins, n_rows)
        sample = X if n_rows <= 4 * n_bins else X[generator.integers(n_rows, size=4 * n_bins)]
        ranks = np.rint(np.arange(1, n_bins + 1) * len(sample) / n_bins).astype(int) - 1
        edges = [np.unique(column) for column in np.sort(sample, axis=0)[ranks].T]
        binned = nvforest.bin_rows(X, edges)
        leaf, split = (
            size if isinstance(size, int) else math.ceil(size * n_rows)
            for size in (self.min_samples_leaf, self.min_samples_split)
        )
        tree = tree_class(
            criterion=criterion,
            max_features=features_per_node(self.max_features, X.shape[1]),
            max_depth=self.max_depth,
            max_leaf_nodes=None if self.max_leaves == -1 else self.max_leaves,
            min_samples_leaf=leaf,
            min_samples_split=max(2, split),
            min_impurity_decrease=self.min_impurity_decrease,
            random_state=np.random.RandomState(generator.integers(2**32)),
        )
        trees = []
        for _ in range(self.n_estimators):
            counts, criterion_weights = np.ones(n_rows, int), weights
            if self.bootstrap:
                shares = np.ones(n_rows) if weights is None else weights
                n_draws = round(self.max_samples * n_rows)
                counts = generator.multinomial(n_draws, shares / shares.sum())
                criterion_weights = None
            rows = np.repeat(np.arange(n_rows), counts)
            with sklearn.config_context(skip_parameter_validation=True):
                tree.fit(binned[rows], y[rows], criterion_weights, check_input=False)
            trees.append((edges, tree.tree_, self._leaves(tree)))
        model = treelite.Model(trees, sklearn.base.is_classifier(self))
        self._treelite_model_bytes = model.serialize_bytes()
        self._nvforest_model = self.as_nvforest()
        return self

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "_nvforest_model"}

    def as_treelite(self):
        sklearn.utils.validation.check_is_fitted(self)
        return treelite.Model.deserialize_bytes(self._treelite_model_bytes)

    def as_nvforest(self):
        return nvforest.load_from_treelite_model(self.as_treelite(), device="gpu")


def _values(*arrays):
    # cuML would upload host arrays on every fit, which the package must not rely on.
    return (None if array is None else cupy._on_device(array) for array in arrays)


class RandomForestRegressor(RegressorMixin, BaseRandomForestModel):
    def __init__(
        self, *, n_estimators=100, split_criterion="mse", bootstrap=True, max_samples=1.0,
        max_depth=None, max_leaves=-1, max_features=1.0, n_bins=128, min_samples_leaf=1,
        min_samples_split=2, min_impurity_decrease=0.0, max_batch_size=4096, random_state=None,
        n_streams=4, oob_score=False, verbose=False, output_type=None,
    ):  # fmt: skip
        self._store(locals())

    def fit(self, X, y, sample_weight=None):
        return self._grow(*_values(X, y, sample_weight), DecisionTreeRegressor, "squared_error")

    def _leaves(self, tree):
        return tree.tree_.value[:, 0]

    def predict(self, X):
        return self.as_nvforest().predict(X).reshape(-1)


class RandomForestClassifier(ClassifierMixin, BaseRandomForestModel):
    def __init__(
        self, *, n_estimators=100, split_criterion="gini", bootstrap=True, max_samples=1.0,
        max_depth=None, max_leaves=-1, max_features="sqrt", n_bins=128, min_samples_leaf=1,
        min_samples_split=2, min_impurity_decrease=0.0, max_batch_size=4096, random_state=None,
        n_streams=4, oob_score=False, class_weight=None, verbose=False, output_type=None,
    ):  # fmt: skip
        self._store(locals())

    def fit(self, X, y, sample_weight=None):
        X, y, weights = _values(X, y, sample_weight)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.n_classes_ = len(self.classes_)
        if self.class_weight is not None:
            if self.class_weight == "balanced":
                by_class = 1 / np.bincount(codes, weights)
            else:
                _require(isinstance(self.class_weight, dict), "class_weight must be a dict")
                by_class = np.array([self.class_weight[label] for label in self.classes_], float)
            weights = by_class[codes] * (1 if weights is None else weights)
        return self._grow(X, codes, weights, DecisionTreeClassifier, self.split_criterion)

    def _leaves(self, tree):
        shares = np.zeros((tree.tree_.node_count, max(2, self.n_classes_)))
        shares[:, tree.classes_] = tree.tree_.value[:, 0]
        return shares

    def predict_proba(self, X):
        return self.as_nvforest().predict_proba(X)
