"""The report of a comparison of samplers."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.inference.diagnostics import R_HAT, Goal
from hpvjax.inference.method import GRADIENT_COST
from hpvjax.report import style
from hpvjax.report.page import Block, Page, Plot


def samplers_page(study_name: str, table: pd.DataFrame) -> Page:
    """Return the report of a table with a row for each sampler."""
    has_enough_draws = table["least_ess"] >= Goal().ess  # false where the ESS is NaN
    unconverged = table.loc[(table["r_hat"] > R_HAT) | ~has_enough_draws, "sampler"]
    best = table.loc[table["ess_per_second"].fillna(0).argmax()]
    verdict = [
        f"{best['sampler']} gave the most effective draws a second: {best['ess_per_second']:,.0f}."
    ]
    if len(unconverged):
        verdict.append(
            f"Not converged within the budget, so only roughly measured: {', '.join(unconverged)}."
        )
    distances = [name for name in table if name.startswith("distance")]
    efficiency = table.drop(columns=distances).rename(columns=lambda name: name.replace("_", " "))
    agreement = table[["sampler", *distances]].round(2)
    agreement = agreement.rename(columns=lambda name: name.removeprefix("distance_to_"))
    caption = "The least bulk ESS over the parameters."
    sections: dict[str, list[Block]] = {
        "Efficiency": [
            Plot("samplers", caption, partial(_efficiency, table)),
            efficiency,
            f"Warm-up counts, and compilation does not. A gradient takes {GRADIENT_COST} "
            "evaluations from the budget, and counts as one in the ESS per evaluation.",
        ],
        "Do they agree?": [
            "The largest gap between two samplers' posterior means, in posterior sds.",
            agreement,
        ],
    }
    return Page(title=f"Samplers on {study_name}", verdict=verdict, sound=True, sections=sections)


def _efficiency(table: pd.DataFrame) -> Figure:
    figure, grid = style.panels(1, 2, 2.8, left=1.0, gap=(1.1, 0.8), legend=False)
    labels = {
        "ess_per_second": "Effective draws a second",
        "ess_per_evaluation": "Effective draws for each evaluation or gradient",
    }
    for (column, label), axes in zip(labels.items(), grid[0], strict=True):
        axes.plot(table[column], table["sampler"], "o", color=style.BLUE)
        axes.set(xscale="log", xlabel=label, ylim=style.top_down(len(table)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(axis="y", color="#e5e5e5")
    return figure
