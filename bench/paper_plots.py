"""The picture for the reproduction page."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from bench.common import IMAGES
from bench.paper_focal import FOREST_SIZES


def draw(table: pd.DataFrame, curves: dict) -> None:
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    for (outcome, rows), panels in zip(
        table.groupby("outcome", sort=False), figure.subplots(2, 3), strict=True
    ):
        floors, estimates, sizes = panels
        floors.plot(rows.true_floor_paper, rows.true_floor, "o", markersize=4)
        floors.set(xlabel="The paper's", ylabel="Ours", title=f"Mean true floor, {outcome}")
        estimates.plot(rows.true_floor, rows.estimate, "o", markersize=4, label="Ours")
        estimates.plot(rows.true_floor_paper, rows.estimate_paper, "x", label="The paper's")
        estimates.set(
            xlabel="Mean true floor", ylabel="Mean estimate", title=f"Estimate, {outcome}"
        )
        for panel in (floors, estimates):
            panel.axline((0, 0), slope=1, color="grey", linewidth=0.8)

        curve = curves[outcome]
        sizes.plot(FOREST_SIZES, curve["observed"], "o", markersize=5, label="Observed")
        sizes.plot(FOREST_SIZES, curve["theorem"], label="Theorem 1")
        sizes.axhline(curve["floor"], color="grey", linestyle="--", label="Floor")
        sizes.set(xscale="log", ylim=0, xlabel="Trees, B", ylabel="Variance of the prediction")
        sizes.set_title(f"Variance against B, {outcome}")
        estimates.legend()
        sizes.legend()
    figure.savefig(IMAGES / "reproduction.png", dpi=90)
