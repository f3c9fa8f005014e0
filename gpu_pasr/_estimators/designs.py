"""The public face of the comparison of designs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.base import clone

from gpu_pasr._core.checks import check_count
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._estimators.classifier import PASRClassifier
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._inference.diagnostics.designs import tabulate_designs
from gpu_pasr._intake.cross_fitting import cross_fit_steps
from gpu_pasr._intake.intake import take_in
from gpu_pasr.backends.weights import BALANCED_SUBSAMPLE


def compare_designs(
    estimator: PASRRegressor | PASRClassifier,
    X: Any,
    y: Any,
    designs: Mapping[Any, ForestDesign | tuple[ForestDesign, int]],
    *,
    X_query: Any = None,
    groups: Any = None,
) -> pd.DataFrame:
    """Tabulate the floor, the resolution and the out-of-bag error of several designs.

    Every design is grown by the package's own engine on the same synthetic outcomes, so differences
    between the rows of the table are more precise than the rows themselves.

    Parameters
    ----------
    estimator : PASRRegressor or PASRClassifier
        A copy is fitted on `X` and `y`. It supplies the outcome's law, the numbers of replicates
        and of trees in each, the seed and the resources.
    X : array-like or data frame of shape (n, p)
    y : array-like of shape (n,)
    designs : dict
        From a name to a `ForestDesign`, or to a pair of a design and a number of noise columns to
        add to X (augmented bagging). `max_features` counts the noise columns too.
    X_query : array-like or data frame of shape (m, p), optional
        The rows to average over. By default a tenth of X, at most 250 rows, is held out for this.
    groups : array-like of shape (n,), optional
        As for `fit`. Every design then draws whole groups, and rows are held out by group.

    Returns
    -------
    pandas.DataFrame
        A row for each design. "covariance_floor" with its "floor_standard_error", "reuse",
        "alignment" and "monte_carlo_variance" are means over the query rows, and
        "effective_neighbors" is their median. "oob_error" is the mean squared out-of-bag error on
        `y`, with its "oob_standard_error"; "oob_gap_standard_error" is that of its gap to the
        lowest. For classes, each is a mean over the classes' probabilities.
    """
    if not isinstance(estimator, PASRRegressor | PASRClassifier):
        raise TypeError(
            "estimator must be a PASRRegressor or a PASRClassifier, such as "
            f"PASRRegressor(random_state=0); got {type(estimator).__name__}."
        )
    for name, value in estimator.get_params().items():
        if name.endswith("class_weight") and isinstance(value, str) and value == BALANCED_SUBSAMPLE:
            raise ValueError(
                "Designs cannot be compared under class_weight='balanced_subsample', which only "
                "scikit-learn grows. Use 'balanced', which weights the classes alike on average."
            )
    entries = _read_designs(designs)
    model = (
        clone(estimator)
        .set_params(prefit=False, keep_forests=False, checkpoint=None, floor="replicates")
        .fit(X, y, groups=groups)
    )
    call, cross_fit = model._call(), None
    if call.fitted.features.preprocessing is not None:
        intake = take_in(model.forest, X, y, None, prefit=False, owner=call.owner, run=call.run)
        problem, key = call.fitted.backend.problem, call.fitted.plan.key
        cross_fit = cross_fit_steps(intake, problem, key, call.run)
    return tabulate_designs(call, y, entries, X_query, model._resources(), cross_fit)


def _read_designs(designs: Any) -> dict[Any, tuple[ForestDesign, int]]:
    if not isinstance(designs, Mapping) or not designs:
        raise ValueError(
            "designs must be a dict from names to designs, such as "
            f"{{'all features': ForestDesign(max_features=None)}}; got {designs!r}."
        )
    entries = {}
    for name, entry in designs.items():
        design, n_noise = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, 0)
        if not isinstance(design, ForestDesign):
            raise TypeError(
                f"designs[{name!r}] must be a ForestDesign, or a pair of one and a number of noise "
                f"columns; got {type(design).__name__}."
            )
        entries[name] = design, check_count(f"The noise columns of designs[{name!r}]", n_noise, 0)
    return entries
