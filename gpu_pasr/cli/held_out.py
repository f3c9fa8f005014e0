"""What `predict` adds to its summary when the query holds the target."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.stats import binom

from gpu_pasr._inference.footprint.seen import count_training_rows
from gpu_pasr.cli.reading.frames import Query
from gpu_pasr.cli.reading.outcomes import read_observed
from gpu_pasr.cli.report import Fields, Report


def compare_with_outcomes(report: Report, fields: Fields, query: Query) -> Iterator[str]:
    """Use only what has been computed, and let no fault in the outcomes stop the predictions."""
    reader, model = query.reader, report.model
    roles = reader.conventions.training.roles
    try:
        if "target" not in roles or reader.table.find(roles["target"]) is None:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            observed = read_observed(reader, getattr(model, "classes_", None)).dropna()
    except (ValueError, TypeError) as error:
        yield f"The query's outcomes were not compared. {error}"
        return
    if observed.empty:
        return
    call = model._call()
    footprint = call.fitted.footprint
    values = footprint.read(call.fitted.features, query.X, call.queries(query.X))
    if n_seen := count_training_rows(footprint, values):
        yield f"The query's outcomes were not compared, since it holds {n_seen:,} training rows."
        return
    y, rows = observed.to_numpy(), query.X.index.get_indexer(observed.index)
    prediction = fields["prediction"][rows]
    if report.target == "outcome" and "lower" in fields:
        n_inside = np.sum((fields["lower"][rows] <= y) & (y <= fields["upper"][rows]))
        low, high = np.divide(binom.interval(0.95, len(y), report.level), len(y))
        # Rows of one group miss together, so the binomial's range would be too narrow.
        chance = f"; chance alone gives {low:.1%} to {high:.1%}" * ("group" not in roles)
        coverage = f"{n_inside / len(y):.1%} ({n_inside:,} of {len(y):,} rows)"
        yield f"Held-out coverage: {coverage}{chance}"
    elif report.target == "probability":
        accuracy = np.mean(model.classes_[prediction.argmax(axis=1)] == y)
        yield f"Held-out accuracy: {accuracy:.1%} of {len(y):,} rows"
    elif report.target == "quantile":
        shares = np.mean(y[:, None] <= prediction.reshape(len(y), -1), axis=0)
        pairs = zip(shares, model.quantiles_.ravel(), strict=True)
        below = ", ".join(f"{share:.1%} for {level:g}" for share, level in pairs)
        yield f"Held-out outcomes at or below each quantile, of {len(y):,} rows: {below}"
