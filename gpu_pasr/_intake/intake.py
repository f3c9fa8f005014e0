"""From what the user passes to what a backend takes."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from gpu_pasr._core.arrays import Floats, Indices, to_host
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import check_groups, read_groups
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task, read_classes, read_numbers
from gpu_pasr._core.warnings import warn
from gpu_pasr._intake.prefit import (
    OtherDataError,
    check_classes,
    check_features,
    check_outcomes,
    snapshot,
)
from gpu_pasr._intake.steps import TrainingSteps
from gpu_pasr._intake.target import TargetScale
from gpu_pasr._intake.wrappers import Preprocessing, unwrap
from gpu_pasr._tables.columns import ColumnCoding
from gpu_pasr._tables.device import device_matrix
from gpu_pasr._tables.encoder import TableEncoder, names_of
from gpu_pasr._tables.sparse import densify
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn import kinds
from gpu_pasr.backends.sklearn.design import from_design
from gpu_pasr.backends.weights import BALANCED, BALANCED_SUBSAMPLE, code_class_weight


@saved
@dataclass(frozen=True, eq=False)
class Features:
    """Turns users' tables into the matrix that the forest sees.

    `encoder` codes the table itself, or what comes out of the user's own `preprocessing`.
    `absent_is_missing` says how the forest reads the cells that a sparse matrix leaves out.
    """

    encoder: TableEncoder
    preprocessing: Preprocessing | None = None
    absent_is_missing: bool = False

    @classmethod
    def fit(
        cls, table: Any, owner: str, run: Run | None, absent_is_missing: bool
    ) -> tuple[Features, Any]:
        """The coding of `table`, and its matrix, which shares no memory with it."""
        dense = densify(table, run, absent_is_missing)
        if on_device := device_matrix(dense, owner=owner):
            matrix, encoder = on_device
        else:
            encoder = TableEncoder.fit(dense, owner)
            matrix = encoder.transform(dense, owner)
            if not (matrix.flags.owndata and matrix is not table):
                matrix = np.array(matrix)
        return cls(encoder, None, absent_is_missing), matrix

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the user's columns, if they had any."""
        return self.preprocessing.names if self.preprocessing else self.encoder.feature_names

    @property
    def n_features(self) -> int:
        """The number of the user's columns."""
        return (self.preprocessing or self.encoder).n_features

    def transform(self, X: Any, owner: str, run: Run | None = None) -> Floats:
        """Return shape (m, p), on the host."""
        table = self.preprocessing.transform(X, owner) if self.preprocessing else X
        return to_host(self.encode(table, owner, run))

    def encode(self, table: Any, owner: str, run: Run | None = None) -> Any:
        """Code a table that is already preprocessed. One on a device stays there."""
        table = densify(table, run, self.absent_is_missing)
        on_device = device_matrix(table, self.encoder, owner)
        return self.encoder.transform(table, owner) if on_device is None else on_device[0]


@dataclass(frozen=True, eq=False)
class Intake:
    """The user's X and forest, taken apart.

    Attributes
    ----------
    X : array of shape (n, p)
        What the forest sees. The model may keep it.
    forest : ForestDesign or a library's unfitted forest
    fitted : a library's fitted forest, or None if the forest is still to be grown
    given_X, y
        The user's own, which the model must not keep. With a `scale`, `y` is transformed.
    steps, supervised : TrainingSteps or None
        A pipeline's steps, and those from the first that reads y.
    scale : TargetScale or None
        The way back from a transformed y.
    groups : ndarray of shape (n,) or None
        The codes of the user's labels.
    """

    features: Features
    X: Any
    forest: Any
    fitted: Any = None
    given_X: Any = None
    y: Any = None
    steps: TrainingSteps | None = None
    supervised: TrainingSteps | None = None
    scale: TargetScale | None = None
    owner: str = "the model"
    groups: Indices | None = None

    def problem(
        self, task: Task, sample_weight: Floats | None, labels: Any = None, class_weight: Any = None
    ) -> Problem:
        """The problem for a backend.

        `labels` are the classes in the order of their codes, and `class_weight` is the estimator's.
        """
        groups = check_groups(self.groups, len(self.X))
        problem = Problem(self.X, self.forest, task, sample_weight, groups=groups)
        is_sklearn = not isinstance(self.forest, ForestDesign) and not kinds.has_own_backend(
            self.forest
        )
        if is_sklearn and is_classifier(self.forest) != (task.kind == "classes"):
            right = "PASRClassifier" if is_classifier(self.forest) else "PASRRegressor"
            raise UnsupportedForestError(
                f"{type(self.forest).__name__} goes with {right}, not with {self.owner}."
            )
        if task.kind == "classes":
            if self.scale is not None:
                raise UnsupportedForestError("TransformedTargetRegressor goes with PASRRegressor.")
            if self.fitted is not None:
                check_classes(self.fitted, labels)
            problem = _with_class_weight(problem, labels, class_weight)
        if not is_sklearn or self.y is None:
            return problem
        if task.kind == "classes":
            y = read_classes(self.y, len(self.X))[1]
        else:
            y = read_numbers(self.y, len(self.X))
            if kinds.needs_positive_outcome(self.forest) and y.min() < 0:
                raise ValueError("y has negative values, which the forest's loss does not allow.")
        return problem if self.fitted is None else self._verified(problem, y)

    def _verified(self, problem: Problem, y: Floats) -> Problem:
        """`problem` on the matrix that the fitted forest was trained on, as far as is known."""
        problem = problem.on_host
        check_outcomes(self.fitted, problem, y)
        try:
            check_features(self.fitted, problem, y)
        except OtherDataError:
            if (matrix := self._training_matrix()) is None:
                raise
            return dataclasses.replace(problem, X=matrix)
        return problem

    def _training_matrix(self) -> Floats | None:
        """None unless the pipeline treats its training rows unlike others, as TargetEncoder does.

        Its `transform` then leaks each row's outcome, so the cross-fitting is done again.
        """
        features, owner = self.features, self.owner
        if self.steps is None:
            return None
        refitted, table = self.steps.refit(np.arange(len(self.X)), 0)
        try:
            in_training = np.array(features.encode(table, owner))
            afterwards = features.encode(refitted.transform(), owner)
        except ValueError:  # the refitted steps give other columns
            return None
        if _agree(in_training, afterwards):
            return None
        if _agree(afterwards, self.X):
            return in_training
        warn(
            "The pipeline treats training rows unlike new ones, and fitting it again gives other "
            "features, so X could not be checked against the forest. If X is the training table, "
            "the intervals may be too narrow. Give every step a random_state, or use prefit=False."
        )
        return self.X


def take_in(
    forest: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    prefit: bool,
    owner: str,
    groups: Any = None,
    run: Run | None = None,
) -> Intake:
    """Check `X`, and find the forest itself. `y` and `sample_weight` are as the user gave them."""
    codes, model = read_groups(groups), ForestDesign() if forest is None else forest
    found = unwrap(model, X, y, sample_weight, prefit, owner, groups)
    forest, table, fitted = found.forest, found.table, None
    if found.is_prefit:
        if isinstance(forest, ForestDesign):
            raise ValueError(
                "prefit=True needs a fitted forest, but a ForestDesign holds only settings. Pass "
                "the forest, or prefit=False."
            )
        forest = fitted = forest if kinds.has_own_backend(forest) else snapshot(forest)
    forest = _without_categorical_splits(clone(forest), fitted, table)
    absent_is_missing = kinds.reads_absent_as_missing(forest)
    if fitted is not None and (encoder := _encoder_of(fitted, table)):
        features = Features(encoder, None, absent_is_missing)
        matrix = features.encode(table, f"the {type(fitted).__name__}", run).copy()
    else:
        features, matrix = Features.fit(table, owner, run, absent_is_missing)
    features = dataclasses.replace(features, preprocessing=found.preprocessing)
    wrapping = found.steps, found.supervised, found.scale
    return Intake(features, matrix, forest, fitted, X, found.y, *wrapping, owner, codes)


def _without_categorical_splits(forest: Any, fitted: Any, table: Any) -> Any:
    """Clear scikit-learn's `categorical_features` if it selects no column, and refuse otherwise."""
    if (chosen := getattr(forest, "categorical_features", None)) is None:
        return forest
    if fitted is not None:
        is_used = fitted.is_categorical_ is not None
    elif isinstance(chosen, str):  # "from_dtype"
        frame = nw.from_native(table, pass_through=True)
        dtypes = frame.schema.dtypes() if isinstance(frame, nw.DataFrame) else []
        is_used = any(dtype in (nw.Categorical, nw.Enum) for dtype in dtypes)
    else:
        is_used = True
    if is_used:
        raise UnsupportedForestError(
            "scikit-learn's own categorical splits are not supported. Use a forest with "
            "categorical_features=None; text and categorical columns are then coded for it."
        )
    return forest.set_params(categorical_features=None)


def _encoder_of(fitted: Any, table: Any) -> TableEncoder | None:
    """Reads every column as the number that the forest saw, and in the forest's order."""
    if not (n_features := getattr(fitted, "n_features_in_", None)):
        return None
    names = getattr(fitted, "feature_names_in_", None)
    frame = table if isinstance(table, pd.DataFrame) else nw.from_native(table, pass_through=True)
    is_frame = isinstance(frame, pd.DataFrame | nw.DataFrame)
    if names is None and is_frame and frame.shape[1] == n_features:
        names = names_of(frame)
    return TableEncoder((ColumnCoding(),) * n_features, None if names is None else tuple(names))


def _with_class_weight(problem: Problem, labels: Any, class_weight: Any) -> Problem:
    """Move the class weights, which are by label, out of the forest and into the problem."""
    forest = problem.forest
    if not isinstance(forest, ForestDesign):
        if class_weight is not None:
            raise ValueError(
                "PASRClassifier's class_weight is for a ForestDesign. Set it on the "
                f"{type(forest).__name__}, or on the estimator that it bags."
            )
        forest = clone(forest)
        holder = forest.estimator if kinds.is_bagging(forest) else forest
        if (class_weight := kinds.tree_settings(forest).get("class_weight")) is not None:
            holder.set_params(class_weight=None)
        if holder is not forest:
            labels = np.arange(len(labels))  # a bagged estimator sees only the codes
    coded = code_class_weight(class_weight, labels)
    if coded == BALANCED_SUBSAMPLE and not forest.bootstrap:
        coded = BALANCED
    problem = dataclasses.replace(problem, forest=forest, class_weight=coded)
    if coded == BALANCED_SUBSAMPLE and isinstance(forest, ForestDesign):
        # Only scikit-learn weights each tree's sample apart.
        return dataclasses.replace(problem, forest=from_design(problem))
    return problem


def _agree(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True)
