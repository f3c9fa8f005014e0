"""A model of the hazard that is sharper than a survival forest.

Follow-up is cut into a few periods. Whether a row at risk has its event
in a period is then a binary outcome, to which a stack is fitted with the period as one more
feature. Breslow's estimator spreads each period's hazard over the observed event times.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.groups import take_groups
from gpu_pasr._core.keys import derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task
from gpu_pasr._nuisance.stack import fit_stack
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.backends.base import Forest
from gpu_pasr.laws.survival import Hazards

_MOST_PERIODS = 6
_FEWEST_EVENTS_PER_PERIOD = 25
# The few events after this share of them are too thin to fit; the last period's risks carry on.
_FITTED_EVENTS = 0.95
# Large data are sampled, unless that would leave few events.
_MOST_ROWS, _ENOUGH_EVENTS = 30_000, 3000
_BYTES_PER_CELL = 56  # the features, their ranks and the stack's working copies
_LEAF = 10
_ALMOST_CERTAIN = 0.999
_SMALLEST_SHARE = 0.02


@saved
@dataclass(frozen=True, eq=False)
class HazardModel:
    """Each period's chance of the event, given that a row is at risk when it starts.

    `forest` predicts survival to each period's end.
    """

    forest: Forest
    surface: Surface
    error: SurfaceError

    def chances(self, X: Floats, run: Run, curves: Floats | None = None) -> Floats:
        """Shape (m, K). `curves` replaces the forest's predictions."""
        forest = _chances_of(self.forest.predict(X, run).mean if curves is None else curves)
        columns = [
            self.surface.predict(_with_period(X, np.full(len(X), k)), chance[:, None], run)
            for k, chance in enumerate(forest.T)
        ]
        return self.bounded(np.hstack(columns))

    def bounded(self, chances: Floats) -> Floats:
        smallest = _SMALLEST_SHARE * float(self.surface.average[0])
        return np.clip(chances, smallest, _ALMOST_CERTAIN)


def risks_of(chances: Floats) -> Floats:
    return -np.log1p(-chances)


def fit_hazards(
    training: Training, time: Floats, event: Floats, key: int
) -> tuple[HazardModel, Hazards, Hazards]:
    """Return the model, and the training rows' hazards: fitted, and held out. It needs an event."""
    X, run = training.X, training.run
    times, n_events, n_at_risk = _life_table(time, event)
    jumps = risks_of(np.minimum(n_events / n_at_risk, _ALMOST_CERTAIN))
    edges, middles = _periods(times, n_events, np.cumsum(jumps))

    task = Task("survival", points=tuple(edges.tolist()))
    backend = helper_backend(training.backend, X, task, leaf=_LEAF, most_samples=_MOST_ROWS)
    grown = Training.grow(backend, np.stack([time, event]), derive(key, 0), run)
    curves = dataclasses.replace(grown, key=key).held_out.mean

    # A row censored in a period counts as surviving it if it lasted through half of its hazard.
    happened = (event[:, None] > 0) & (np.searchsorted(edges, time)[:, None] == range(len(edges)))
    counted = happened | (time[:, None] >= middles)
    counted[event > 0] &= np.r_[-np.inf, edges[:-1]] < time[event > 0, None]
    n_kept = max(_MOST_ROWS, len(X) * _ENOUGH_EVENTS / n_events.sum())
    counted[shuffled(derive(key, 1), len(X)) >= n_kept] = False
    rows, periods = np.nonzero(counted)
    run = run.reserve(_BYTES_PER_CELL * len(rows) * (X.shape[1] + 1), "The model of the hazard")
    features = _with_period(X[rows], periods)
    target, by_forest = 1.0 * happened[counted][:, None], _chances_of(curves)[counted][:, None]
    groups = take_groups(training.groups, rows)
    found = fit_stack(backend, features, target, by_forest, True, derive(key, 2), run, groups)
    model = HazardModel(grown.deployed, found.surface, found.error)

    chances = model.chances(X, run, curves)
    risks = risks_of(chances)
    chances[counted] = model.bounded(found.held_out[:, 0])
    period_of_time = np.minimum(np.searchsorted(edges, times), len(edges) - 1)
    for period, risk in enumerate(risks.T):
        within = period_of_time == period
        jumps[within] *= n_at_risk[within] / _sum_at_risk(time, risk, times[within])
    baseline = np.cumsum(jumps)
    ends = np.r_[baseline[np.searchsorted(times, edges[:-1])], baseline[-1]]
    hazards = Hazards(times, baseline, ends, risks)
    return model, hazards, hazards.with_risks(risks_of(chances))


def greenwood_variance(time: Floats, event: Floats, at: Floats) -> Floats:
    """The variance of the Kaplan-Meier curve of all the rows, at the times `at`."""
    times, n_events, n_at_risk = _life_table(time, event)
    terms = n_events / (n_at_risk * np.maximum(n_at_risk - n_events, 1))
    variance = np.cumprod(1 - n_events / n_at_risk) ** 2 * np.cumsum(terms)
    return np.r_[0, variance][np.searchsorted(times, at, side="right")]


def _life_table(time: Floats, event: Floats) -> tuple[Floats, np.ndarray, Floats]:
    """The distinct event times, and the events and the rows at risk at each."""
    times, n_events = np.unique(time[event > 0], return_counts=True)
    return times, n_events, _sum_at_risk(time, np.ones(len(time)), times)


def _with_period(X: Floats, periods: np.ndarray) -> Floats:
    """A period is named by the log of its length, in which its log hazard is about linear."""
    return np.column_stack([X, np.log(2 * periods + 1).round(3)])


def _sum_at_risk(time: Floats, values: Floats, times: Floats) -> Floats:
    """For each of `times`, the sum of `values` over the rows that are still followed."""
    order = np.argsort(time, kind="stable")
    return np.cumsum(values[order][::-1])[::-1][np.searchsorted(time[order], times)]


def _periods(times: Floats, n_events: np.ndarray, cumulative: Floats) -> tuple[Floats, Floats]:
    """The event times at which the periods end, and at which half of their hazard has passed."""
    total = int(n_events.sum())
    n_periods = min(max(total // _FEWEST_EVENTS_PER_PERIOD, 1), _MOST_PERIODS)
    last = cumulative[np.searchsorted(np.cumsum(n_events), _FITTED_EVENTS * total)]
    # Hazard ratios change fastest at the start, so the early periods are the shortest.
    shares = (np.arange(1, n_periods + 1) / n_periods) ** 2
    places = np.unique(np.searchsorted(cumulative, shares * last))
    halves = (np.r_[0, cumulative[places[:-1]]] + cumulative[places]) / 2
    return times[places], times[np.searchsorted(cumulative, halves)]


def _chances_of(curves: Floats) -> Floats:
    """From survival to each period's end. Where almost none are left, the chance tends to 1/2."""
    before = np.column_stack([np.ones(len(curves)), curves[:, :-1]])
    return (before - curves + 0.001) / (before + 0.002)
