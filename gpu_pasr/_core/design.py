"""The tree-growing procedure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sklearn.base import BaseEstimator

from gpu_pasr import _kernels
from gpu_pasr._core.checks import check_choice, check_count, check_flag, is_integer, is_real
from gpu_pasr._core.stored import pickled, saved
from gpu_pasr._core.task import Task


@saved
class ForestDesign(BaseEstimator):
    """How each tree of a forest is grown, in scikit-learn's words.

    A design holds settings only. They are checked when an estimator is fitted.

    Parameters
    ----------
    n_estimators : int, default=500
        Trees in the deployed forest.
    max_features : {"auto", "sqrt", "sqrt+20", "log2"}, int, float or None, default="auto"
        Features tried at each node: a count, a fraction, or None for all. "auto" is p / 3 for
        regression and sqrt(p) for classes and survival, rounded down. "sqrt+20", the causal
        forest's own, is sqrt(p) + 20 and at most p.
    bootstrap : bool, default=True
        Whether rows are drawn with replacement.
    max_samples : int, float or None, default=None
        Rows drawn for each tree: a count, a fraction, or None for n. With ``bootstrap=False``
        this subsamples without replacement.
    min_samples_split : int or float, default=2
        The smallest node that may be split: a count, or a fraction of n.
    min_samples_leaf : int or float, default=1
        The smallest leaf that a split may make: a count, or a fraction of n.
    max_depth : int or None, default=None
    splitter : {"best", "random"}, default="best"
        "random" tries one uniform threshold for each feature, as extra trees do.
    rules : {"sklearn", "ranger"} or None, default=None
        Under "sklearn", node sizes count distinct rows, and a node whose features are all constant
        draws more. Under "ranger", sizes count bootstrap draws, and such a node is a leaf. None
        takes the backend's own rules; the native backend's are "sklearn".
    honest : bool, default=False
        Whether each tree's rows are divided into those that choose the splits and those that fill
        the leaves. A split that leaves one side with fewer than `min_samples_leaf` of the latter is
        removed.
    honesty_fraction : float, default=0.5
        The share of an honest tree's distinct rows that chooses the splits.
    """

    def __init__(
        self,
        n_estimators: int = 500,
        max_features: str | int | float | None = "auto",
        bootstrap: bool = True,
        max_samples: int | float | None = None,
        min_samples_split: int | float = 2,
        min_samples_leaf: int | float = 1,
        max_depth: int | None = None,
        splitter: str = "best",
        rules: str | None = None,
        honest: bool = False,
        honesty_fraction: float = 0.5,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_features = max_features
        self.bootstrap = bootstrap
        self.max_samples = max_samples
        self.min_samples_split = min_samples_split
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.splitter = splitter
        self.rules = rules
        self.honest = honest
        self.honesty_fraction = honesty_fraction


@pickled
@dataclass(frozen=True)
class Counts:
    """A checked design's sizes, as plain ints for one shape of X."""

    n_estimators: int
    max_features: int
    n_samples: int
    min_samples_split: int
    min_samples_leaf: int
    max_depth: int | None


def count_design(
    design: ForestDesign, shape: tuple[int, ...], task: Task, total_weight: float | None = None
) -> Counts:
    """Check `design` and resolve its fractions.

    `total_weight` replaces n as the base of a fractional `max_samples`, as in scikit-learn's
    weighted bootstrap.
    """
    n_rows, n_features = shape
    check_flag("bootstrap", design.bootstrap)
    check_flag("honest", design.honest)
    check_choice("splitter", design.splitter, ("best", "random"))
    check_choice("rules", design.rules, ("sklearn", "ranger", None))
    if not is_real(design.honesty_fraction) or not 0 < design.honesty_fraction < 1:
        raise ValueError(
            f"honesty_fraction must be between 0 and 1; got {design.honesty_fraction!r}."
        )
    depth = design.max_depth
    return Counts(
        n_estimators=check_count("n_estimators", design.n_estimators, 1),
        max_features=count_features(design.max_features, n_features, task),
        n_samples=_count_samples(design, n_rows, total_weight or n_rows),
        min_samples_split=_count_node_rows(
            "min_samples_split", design.min_samples_split, n_rows, 2
        ),
        min_samples_leaf=_count_node_rows("min_samples_leaf", design.min_samples_leaf, n_rows, 1),
        max_depth=depth if depth is None else check_count("max_depth", depth, 1),
    )


def _is_fraction(value: Any) -> bool:
    return is_real(value) and not is_integer(value) and 0 < value <= 1


def count_features(value: Any, n_features: int, task: Task) -> int:
    named = {"sqrt": math.sqrt(n_features), "log2": math.log2(n_features), None: n_features}
    named["sqrt+20"] = min(n_features, named["sqrt"] + 20)
    named["auto"] = named["sqrt"] if task.kind in ("classes", "survival") else n_features / 3
    if isinstance(value, str | None) and value in named:
        return max(1, int(named[value]))
    if _is_fraction(value):
        return max(1, int(value * n_features))
    if is_integer(value) and 1 <= value <= n_features:
        return int(value)
    raise ValueError(
        "max_features must be 'auto', 'sqrt', 'sqrt+20', 'log2', None, a fraction in (0, 1], or an "
        f"integer from 1 to the {n_features} features of X; got {value!r}."
    )


def _count_samples(design: ForestDesign, n_rows: int, base: float) -> int:
    value: Any = design.max_samples
    most = _kernels.MAX_ROWS if design.bootstrap else n_rows
    count = n_rows if value is None else value if is_integer(value) else 0
    if _is_fraction(value):
        count = max(1, int(value * base))
    if not 1 <= count <= most:
        raise ValueError(
            f"max_samples must be None, a fraction in (0, 1] or an integer, and come to between 1 "
            f"and {most:,} rows when bootstrap={design.bootstrap}; got {value!r}."
        )
    return int(count)


def _count_node_rows(name: str, value: Any, n_rows: int, minimum: int) -> int:
    if _is_fraction(value) and (value < 1 or minimum > 1):
        return max(minimum, math.ceil(value * n_rows))
    count = check_count(name, value, minimum, alternatives="a fraction of the rows or ")
    return min(count, _kernels.MAX_ROWS)
