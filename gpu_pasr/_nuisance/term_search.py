"""Choosing the terms of terms.py, stepwise and apart in each fold.

A term is kept if it saves more deviance than naming it costs. A feature that is already in use is
cheap to name, and so is a simple shape; a product of three new features is dear.
"""

from __future__ import annotations

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import expit, logit

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import correlation_within, sum_by_group, take_groups
from gpu_pasr._nuisance.terms import (
    DIGITS,
    MOST_FACTORS,
    N_SHAPES,
    Terms,
    lay_curves,
    lay_step,
    read_curves,
)

#: A term's curves, in increasing order. Curve ``N_SHAPES * j + s`` is shape s of feature j.
Term = tuple[int, ...]
#: A curve's feature, followed by its knots and its values there.
Curve = tuple[float, ...]

#: These bound the time and the memory.
MOST_FEATURES, _MOST_CELLS, _MOST_TRIPLE_WORK = 300, 2**23, 2**28
_MOST_THREADS = 4
_PASSES, _SHORTLIST, _MOST_TERMS, _ROWS_PER_TERM = 7, 32, 60, 8
_SHAPE_COSTS = 2 * np.log([1, 2, 4, 3, 4, 5, 6, 7, 8, 40])
_TERM_COST, _RIDGE = 2.0, 1.0
_SMALLEST_VARIANCE = 1e-6  # as a share of the target's


def fit_terms(
    X: Floats,
    targets: Floats,
    folds: Indices,
    logistic: bool,
    groups: Indices | None = None,
    n_threads: int = 1,
) -> Terms:
    """Each fold's model of `targets`, (n, width). The rows come shuffled."""
    n_folds, X = folds.max() + 1, X[: _MOST_CELLS // (N_SHAPES * X.shape[1])]
    knots, curves = lay_curves(X)
    basis = np.zeros((X.shape[1], N_SHAPES, len(X)), np.float32)
    for feature, values in enumerate(X.T):
        basis[feature, :-1] = read_curves(values, knots[feature], curves[feature])
    orders = [np.argsort(values, kind="stable")[: np.sum(~np.isnan(values))] for values in X.T]

    def search(cell: tuple[int, int]) -> dict[tuple[Curve, ...], float]:
        is_kept, target = folds[: len(X)] != cell[0], targets[: len(X), cell[1]]
        if not len(kept := np.flatnonzero(is_kept)):
            return {(): 0.0}
        own, steps = basis.take(kept, axis=2), []
        for feature, (values, order) in enumerate(zip(X.T, orders, strict=True)):
            at, heights = lay_step(values, order[is_kept[order]], target)
            own[feature, -1] = (values[kept] <= at[0]) * heights[0]
            own[feature, -1] += (values[kept] > at[0]) * heights[-1]
            steps.append((at, heights))

        def spell_out(curve: int) -> Curve:
            feature, shape = divmod(curve, N_SHAPES)
            if shape == N_SHAPES - 1:
                return feature, *np.concatenate(steps[feature])
            return feature, *knots[feature], *curves[feature, shape]

        model = _Search(own, target[kept], logistic, take_groups(groups, kept)).run()
        return {tuple(map(spell_out, term)): value for term, value in model.items()}

    cells = list(itertools.product(range(n_folds), range(targets.shape[1])))
    # Threads pay only where NumPy's own loops, which free the interpreter, take most of the time.
    with ThreadPoolExecutor(min(n_threads, _MOST_THREADS, 1 + basis.size // 2**19)) as threads:
        models = list(threads.map(search, cells))
    return _pool(models, n_folds, knots.shape[1])


def _pool(models: list[dict[tuple[Curve, ...], float]], n_folds: int, n_knots: int) -> Terms:
    """The models, which lie fold after fold, on one list of curves and terms."""
    terms = list(dict.fromkeys(itertools.chain(*models)))
    numbers = {curve: at for at, curve in enumerate(dict.fromkeys(itertools.chain(*terms)))}
    factors = np.full((len(terms), MOST_FACTORS), len(numbers), np.intp)
    for own, term in zip(factors, terms, strict=True):
        own[: len(term)] = [numbers[curve] for curve in term]
    table = np.reshape(list(numbers), (len(numbers), 1 + 2 * n_knots))
    knots, curves = np.split(table[:, 1:], 2, axis=1)
    coefficients = np.round([[model.get(term, 0.0) for model in models] for term in terms], DIGITS)
    coefficients = coefficients.reshape(len(terms), n_folds, -1)
    return Terms(table[:, 0].astype(np.intp), knots, curves, factors, coefficients)


class _Search:
    """One target on one fold's rows. Each pass adds and drops terms, and takes a Newton step."""

    def __init__(
        self, basis: np.ndarray, target: Floats, logistic: bool, groups: Indices | None
    ) -> None:
        self.basis, self.curves = basis, basis.reshape(-1, basis.shape[-1])
        self.target, self.logistic, self.groups = target, logistic, groups
        self.n_rows, self.spread, start = len(target), float(target.var()), target.mean()
        if logistic:
            start = logit(np.clip(start, 0.5 / len(target), 1 - 0.5 / len(target)))
        self.model: dict[Term, float] = {(): float(start)}
        self.scores = np.full(len(target), start)

    def run(self) -> dict[Term, float]:
        for number in range(_PASSES if self.spread > 0 else 0):
            before = set(self.model)
            self._step(self._shortlist(is_early=number < 2))
            if set(self.model) == before:
                break
        if self.logistic and len(self.model) > 1:
            self._step([])
        return self.model

    def _working(self) -> tuple[Floats, Floats, float]:
        """The residuals, the rows' curvatures, and the dispersion."""
        means = expit(self.scores) if self.logistic else self.scores
        residuals = self.target - means
        if self.logistic:
            return residuals, means * (1 - means), 1.0
        variance = residuals @ residuals / max(self.n_rows - len(self.model), 1)
        return residuals, np.ones(self.n_rows), max(variance, _SMALLEST_VARIANCE * self.spread)

    def _values(self, terms: list[Term], dtype: type) -> np.ndarray:
        values: np.ndarray = np.ones((len(terms), len(self.target)), dtype)
        for own, term in zip(values, terms, strict=True):
            for curve in term:
                own *= self.curves[curve]
        return values

    def _curve_costs(self) -> Floats:
        """Shape (p * N_SHAPES,)."""
        active = list({curve // N_SHAPES for term in self.model for curve in term})
        choices = np.full(len(self.basis), float(len(self.basis)))
        choices[active] = len(active)
        return (2 * np.log(choices)[:, None] + _SHAPE_COSTS).ravel()

    def _shortlist(self, is_early: bool) -> list[Term]:
        """The terms that agree best with the residuals, for their cost."""
        residuals, curvatures, dispersion = self._working()
        pulls = (residuals / math.sqrt(dispersion * max(curvatures.sum(), 1))).astype(np.float32)
        costs, n_features = self._curve_costs(), len(self.basis)
        lines = np.arange(n_features) * N_SHAPES
        # Any curve may join a term or take a factor's place. Products of lines need no parent.
        parents = {part for term in self.model for part in _parents_of(term)}
        families = [(sorted(parents), np.arange(len(self.curves)))]
        families.append(([(line,) for line in lines.tolist()], lines))
        if is_early and n_features**3 * len(pulls) <= _MOST_TRIPLE_WORK and n_features > 2:
            families.append((list(itertools.combinations(lines.tolist(), 2)), lines))

        gains: dict[Term, float] = {}
        for firsts, lasts in families:
            curves = self.curves if len(lasts) == len(self.curves) else self.basis[:, 0]
            merits = np.concatenate(
                [
                    (self._values(firsts[at : at + 64], np.float32) * pulls) @ curves.T
                    for at in range(0, len(firsts), 64)
                ]
            )
            own_costs = np.array([sum(costs[curve] for curve in term) for term in firsts])
            merits = (merits**2 - own_costs[:, None] - costs[lasts]).round(2).ravel()
            best = np.flatnonzero(merits > -2 * _TERM_COST)
            for place in best[np.argsort(-merits[best], kind="stable")[: 2 * _SHORTLIST]]:
                first, last = firsts[place // len(lasts)], int(lasts[place % len(lasts)])
                if all(curve // N_SHAPES != last // N_SHAPES for curve in first):
                    gains[tuple(sorted((*first, last)))] = merits[place]
        ranked = sorted(gains.keys() - self.model.keys(), key=lambda term: (-gains[term], term))
        return ranked[:_SHORTLIST]

    def _luck_of_groups(self, values: Floats, residuals: Floats) -> Floats:
        """How many times more each term saves by chance, if a group's rows agree in it."""
        if self.groups is None:
            return np.ones(len(values))
        correlation = correlation_within(residuals[:, None], self.groups).clip(0, 1)
        centred = values.T - values.mean(axis=1)
        together = np.sum(sum_by_group(centred, self.groups) ** 2, axis=0)
        return 1 + correlation * np.maximum(together / (np.sum(centred**2, axis=0) + 1e-300) - 1, 0)

    def _step(self, shortlist: list[Term]) -> None:
        residuals, curvatures, dispersion = self._working()
        terms, curve_costs = [*self.model, *shortlist], self._curve_costs()
        values = self._values(terms, np.float64)
        weighted = values * curvatures
        response = curvatures * self.scores + residuals
        # The ridge is a wide prior, which keeps separable classes finite.
        ridge = _RIDGE * dispersion / (1 if self.logistic else self.spread)
        gram = weighted @ values.T + np.diag([1e-9] + [ridge] * (len(terms) - 1))
        costs = np.array(
            [
                _TERM_COST + sum(curve_costs[list(term)]) - 2 * math.lgamma(len(term) + 1)
                for term in terms
            ]
        )
        most = min(_MOST_TERMS, 1 + self.n_rows // _ROWS_PER_TERM)
        coefficients = _stepwise(
            gram,
            values @ response,
            dispersion * np.maximum(costs, _TERM_COST) * self._luck_of_groups(values, residuals),
            len(self.model),
            most,
        )
        self.model = {
            term: value
            for term, value in zip(terms, coefficients, strict=True)
            if value or not term
        }
        self.scores = coefficients @ values


def _parents_of(term: Term) -> list[Term]:
    shorter = list(itertools.combinations(term, max(len(term) - 1, 0)))
    return shorter if len(term) == MOST_FACTORS else [*shorter, term]


def _stepwise(gram: Floats, products: Floats, costs: Floats, n_in: int, most: int) -> Floats:
    """Least-squares coefficients, after adding and dropping terms while that saves its cost.

    The first `n_in` terms start in the model, and the very first stays. This is the sweep operator.
    """
    size = len(gram)
    table = np.block([[gram, products[:, None]], [products, np.zeros(1)]])
    is_in = np.zeros(size, bool)

    def sweep(term: int) -> None:
        pivot, row = table[term, term], table[term].copy()
        table[...] -= np.outer(row, row / pivot)
        table[term] = table[:, term] = row / abs(pivot)
        table[term, term], is_in[term] = -1 / pivot, not is_in[term]

    for term in range(n_in):
        sweep(term)
    for _ in range(2 * size):
        pivots = np.abs(np.diagonal(table)[:size])
        savings = table[-1, :size] ** 2 / np.maximum(pivots, 1e-300)
        can_enter = (pivots > 1e-4 * np.diagonal(gram)) & (is_in.sum() < most)
        gains = np.where(is_in, costs - savings, (savings - costs) * can_enter) / costs.max()
        gains[0] = 0
        if (best := int(np.argmax(gains.round(6)))) == 0:
            break
        sweep(best)
    return table[-1, :size] * is_in
