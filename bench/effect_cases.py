"""The mechanisms of bench/effects.py and bench/importance.py, whose answers are known.

Five causes, w0 to w4, drive six further features, and the first three also drive the outcome.
`w4` has a correlation of 0.9 with `w0`. `idle`, `placebo` and level b of `kind` follow the causes
of the outcome but have no effect. The weak effects shrink as 1 / sqrt(n), so that power stays
informative.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import zlib
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from bench.common import RESULTS, Resumable, require, verdict
from bench.other_forests import cpu_timed
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.keys import Purpose, derive, root_key
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import classes_task, mean_task
from gpu_pasr._inference.effects.blend import Rows
from gpu_pasr._inference.effects.study import Study, study_of
from gpu_pasr._inference.effects.user_columns import user_columns
from gpu_pasr._intake.intake import Features
from gpu_pasr._nuisance.boosting import fit_boosted_trees
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend

SIZES = (1000, 5000)
_GROUP_SIZE, _TRUTH_ROWS = 10, 400_000
Columns = dict[str, np.ndarray]
#: By mechanism and size, each figure for each data set.
Cells = dict[tuple[str, int], dict[str, Any]]


@dataclass(frozen=True)
class Mechanism:
    """`pulls` gives what the causes add to two kinds of feature, and to the outcome."""

    pulls: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    is_curved: bool = False
    is_binary: bool = False
    is_grouped: bool = False

    def noise(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Standard normal. A group shares half of its variance."""
        if not self.is_grouped:
            return rng.normal(size=n)
        shared = rng.normal(size=n // _GROUP_SIZE).repeat(_GROUP_SIZE)
        return (shared + rng.normal(size=n)) / np.sqrt(2)

    def causes(self, rng: np.random.Generator, n: int) -> np.ndarray:
        common = self.noise(rng, n)
        w = np.array([0.5 * common + np.sqrt(0.75) * self.noise(rng, n) for _ in range(5)])
        w[4] = 0.9 * w[0] + np.sqrt(0.19) * self.noise(rng, n)
        return w

    def features(self, rng: np.random.Generator, w: np.ndarray) -> Columns:
        (a, b, _), noise = self.pulls(w), functools.partial(self.noise, rng, w.shape[1])
        kinds = softmax([0 * a, 0.5 * a, -0.5 * b], axis=0).cumsum(axis=0)[:2]
        return {
            "strong": a + noise(),
            "weak": b + noise(),
            "idle": a + 0.7 * noise(),
            "treated": 1.0 * (ndtr(noise()) < expit(0.8 * a)),
            "placebo": 1.0 * (ndtr(noise()) < expit(0.8 * b - 0.5)),
            "kind": 1.0 * np.sum(ndtr(noise()) > kinds, axis=0),
        }

    def mean(self, w: np.ndarray, x: Columns, n: int) -> np.ndarray:
        treated = x["treated"] * (1 + 0.5 * self.is_curved * w[1])
        weak = 0.15 * x["weak"] + 0.35 * treated + 0.35 * (x["kind"] == 2)
        strong = 0.6 * x["strong"] + 0.4 * self.is_curved * np.sin(x["strong"])
        size = np.sqrt(1000 / n) * (2 if self.is_binary or self.is_grouped else 1)
        score = self.pulls(w)[2] + strong + size * weak
        return expit(0.8 * score - 0.8) if self.is_binary else score


def _straight(w: np.ndarray) -> tuple[np.ndarray, ...]:
    a, b = 0.6 * w[0] + 0.4 * w[1] + 0.3 * w[3], 0.5 * w[0] - 0.4 * w[1] + 0.7 * w[2]
    return a, b, w[0] + 0.5 * w[1] + 0.8 * w[2]


def _curved(w: np.ndarray) -> tuple[np.ndarray, ...]:
    a = np.tanh(2 * w[0]) + 0.6 * np.abs(w[1]) + 0.3 * w[3] - 0.5
    b = np.sin(1.5 * w[2]) + 0.8 * (w[0] > 0.5) + 0.3 * w[0] * w[1] - 0.3
    return (
        a,
        b,
        np.logaddexp(0, 2 * w[0]) / 2 + 0.3 * w[1] ** 2 + np.sin(2 * w[2]) + 0.4 * w[0] * w[1],
    )


def _mixed(w: np.ndarray) -> tuple[np.ndarray, ...]:
    a, b = 0.7 * w[0] + 0.5 * np.cos(w[1]) + 0.3 * w[3] - 0.3, np.tanh(w[2]) + 0.4 * w[1]
    return a, b, 0.7 * w[0] - 0.6 * np.abs(w[1]) + np.tanh(1.5 * w[2]) + 0.5


MECHANISMS = {
    "confounded": Mechanism(_straight),
    "non-linear": Mechanism(_curved, is_curved=True),
    "binary": Mechanism(_mixed, is_binary=True),
    "grouped": Mechanism(_mixed, is_grouped=True),
}


@dataclass(frozen=True)
class Data:
    X: pd.DataFrame
    y: np.ndarray
    seed: int
    groups: np.ndarray | None = None
    is_binary: bool = False

    def fit(self) -> Any:
        """The estimator with every default, on one thread."""
        kind = PASRClassifier if self.is_binary else PASRRegressor
        return kind(n_jobs=1, random_state=self.seed).fit(self.X, self.y, groups=self.groups)

    def study(self) -> Study:
        """What a fitted estimator would hand to its methods, without the cost of the forest."""
        encoder = TableEncoder.fit(self.X)
        X, features, codings = user_columns(Features(encoder), encoder.transform(self.X), "bench")
        task = classes_task(2) if self.is_binary else mean_task(self.y)
        backend = choose_backend(Problem(X, ForestDesign(), task), "native").backend
        rows, targets = Rows.of(backend, None, self.groups), task.to_working_units(self.y)[:, None]
        seed = root_key(self.seed)
        key = derive(seed, Purpose.BOOSTING, 0)
        fitted = fit_boosted_trees(backend, X, targets, self.is_binary, key, Run(), self.groups)
        boosted = tuple(model for model, _ in fitted)
        return Study(rows, X, features, codings, targets, self.is_binary, task.scale, seed, boosted)

    def coded(self) -> pd.DataFrame:
        """X for the peers, with a category as its codes."""
        return self.X.assign(kind=self.X["kind"].cat.codes) if "kind" in self.X else self.X


def draw(name: str, n: int, seed: int) -> Data:
    rng, mechanism = np.random.default_rng([zlib.crc32(name.encode()), n, seed]), MECHANISMS[name]
    w = mechanism.causes(rng, n)
    x = mechanism.features(rng, w)
    mean = mechanism.mean(w, x, n)
    if mechanism.is_binary:
        y = 1.0 * (rng.random(n) < mean)
    else:
        y = mean + mechanism.noise(rng, n) * (0.5 + expit(2 * w[2]) if mechanism.is_curved else 1)
    X = pd.DataFrame({f"w{j}": values for j, values in enumerate(w)} | x)
    X["kind"] = pd.Categorical.from_codes(x["kind"].astype(int), ["a", "b", "c"])
    groups = np.arange(n) // _GROUP_SIZE if mechanism.is_grouped else None
    return Data(X, y, seed, groups, mechanism.is_binary)


@functools.cache
def truths(name: str, n: int) -> tuple[dict[str, list[float]], dict[str, float]]:
    """The six features' effects, and the loss that each saves the true mean."""
    rng, mechanism = np.random.default_rng(0), MECHANISMS[name]
    w = mechanism.causes(rng, _TRUTH_ROWS)
    x, again = mechanism.features(rng, w), mechanism.features(rng, w)

    def gap(feature: str, first: Any, second: Any) -> np.ndarray:
        return np.subtract(*(mechanism.mean(w, x | {feature: at}, n) for at in (first, second)))

    # A number's noise is normal and of one size, so its weighted slope is its mean derivative.
    effects = {
        each: [gap(each, x[each] + 0.01, x[each] - 0.01).mean() / 0.02]
        for each in ("strong", "weak", "idle")
    }
    for each, levels in {"treated": [1], "placebo": [1], "kind": [1, 2]}.items():
        effects[each] = [gap(each, level, 0).mean() for level in levels]
    return effects, {each: np.mean(gap(each, x[each], again[each]) ** 2) / 2 for each in x}


def fit_seconds(name: str, n: int) -> float:
    """The time of `fit`. Also checks that the estimator's study is the one that is measured."""
    data = draw(name, n, 0)
    seconds, model = cpu_timed(data.fit)
    own, measured = study_of(model._call()), data.study()
    means = (study.outcome_model(Run()).held_out for study in (own, measured))
    is_same = np.allclose(*means) and (own.seed, own.unit) == (measured.seed, measured.unit)
    require(is_same and len(own.boosted) == len(measured.boosted), "the estimator's study differs")
    return seconds


def lightgbm(n: int, is_classifier: bool, is_outcome: bool) -> Any:
    """The sizes that predicted best on similar mechanisms. LightGBM's defaults overfit here."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    n_trees, n_leaves = {
        (False, True): (130, 6),
        (True, True): (80, 4),
        (False, False): (70, 4),
        (True, False): (40, 4),
    }[is_classifier, is_outcome]
    if n > 1000:
        n_trees, n_leaves = (n_trees, 8) if is_outcome else (n_trees * 3 // 2, 5)
    kind, options = LGBMClassifier if is_classifier else LGBMRegressor, {"n_jobs": 1, "verbose": -1}
    return kind(
        n_estimators=n_trees, num_leaves=n_leaves, learning_rate=0.07, max_bin=63, **options
    )


def peer_results(package: str, compute: Callable[..., Any]) -> Callable[..., Any]:
    """`compute`, with results that are kept until it, these cases or the peer changes."""
    sources = [inspect.getsource(part) for part in (compute, draw, lightgbm, Mechanism)]
    sources += [inspect.getsource(each.pulls) for each in MECHANISMS.values()]
    sources += [metadata.version(each) for each in (package, "lightgbm")]
    kept = Resumable(package, Namespace(backend="peer", quick=False))
    kept.folder = Path(RESULTS, package, hashlib.sha256(repr(sources).encode()).hexdigest()[:12])
    kept.folder.mkdir(parents=True, exist_ok=True)
    return functools.partial(kept.get, compute)


def pooled(by_case: Sequence[Sequence[float]]) -> tuple[float, float]:
    """The mean of each data set's figure, and its standard error. Cases are strata."""
    values = [np.asarray(each, float) for each in by_case]
    total = sum(map(len, values))
    spread = np.var(np.concatenate(values))
    variance = sum(len(each) * (each.var(ddof=1) if len(each) > 1 else spread) for each in values)
    return float(np.concatenate(values).mean()), float(np.sqrt(variance)) / total


def with_error(by_case: Sequence[Sequence[float]], style: str) -> str:
    """One data set gives no standard error."""
    figures = pooled(by_case)[: 1 if sum(map(len, by_case)) == 1 else 2]
    return " ± ".join(format(figure, style) for figure in figures)


def percent(*by_case: Sequence[float]) -> str:
    return with_error(by_case, ".1%")


def describe_seconds(figures: dict[str, list[Any]]) -> str:
    """Our call, our fit and call together, and the peer's time. Each case counts equally."""
    call, fit, peer = (
        np.mean([np.mean(case) for case in figures[key]])
        for key in ("seconds", "fit seconds", "peer seconds")
    )
    return f"{call:.2f} / {fit + call:.1f} / {peer:.2f}"


def table_rows(cells: Cells, row: Callable[[str, str, list[Any]], list[Any]]) -> list[list[Any]]:
    """A row for each mechanism and size, for each size, and for all."""
    rows = [row(name, f"{n:,}", [cell]) for (name, n), cell in cells.items()]
    for size in sorted({n for _, n in cells}):
        rows.append(row("all", f"{size:,}", [cell for (_, n), cell in cells.items() if n == size]))
    return [*rows, row("all", "both", list(cells.values()))]


def report_targets(cells: Cells, targets: dict[str, tuple[float, float]]) -> None:
    for key, (low, high) in targets.items():
        value, error = pooled([cell[key] for cell in cells.values()])
        verdict(key, f"{value:.3f} ± {error:.3f}", f"{low} to {high}", low <= value <= high)
