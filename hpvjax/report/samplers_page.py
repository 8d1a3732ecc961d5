"""The report of a comparison of samplers."""

from functools import partial

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.inference.diagnostics import R_HAT, Goal
from hpvjax.inference.method import GRADIENT_COST
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.validation.reference import Errors


def samplers_page(runs: pd.DataFrame) -> Page:
    """Return the report of a table with a row for each sampler, seed and budget."""
    if not {"sampler", "error", "note"} <= set(runs):
        raise InputError("Found another table; expected one from compare_samplers.")
    failed = runs[runs["note"].fillna("") != ""]
    table = runs.drop_duplicates("sampler").drop(columns=["seed", "budget", "note"])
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
    verdict += dict.fromkeys(f"{row.sampler}: {row.note}" for row in failed.itertuples())
    sections: dict[str, list[Block]] = {}
    if runs["error"].notna().any():
        errors = runs[runs["budget"] == runs["budget"].max()].groupby("sampler", sort=False)
        errors = errors[list(Errors._fields)].median()
        verdict.insert(
            0,
            f"{errors['error'].idxmin()} came closest to the reference posterior: its worst mean "
            f"is {errors['error'].min():.2g} sd off.",
        )
        caption = (
            "The largest error of a posterior mean, in sds. Each dot is a run, and lines join the "
            "medians over the seeds. The reference has an error of its own, of 0.01 to 0.05."
        )
        sections["Error"] = [
            Plot("errors", caption, partial(_errors, runs)),
            in_words(errors.reset_index()),
        ]
    else:
        verdict.append(
            "This study has no reference posterior, and a stuck sampler can fake an ESS."
        )
    table = table.drop(columns=list(Errors._fields))
    distances = [name for name in table if name.startswith("distance")]
    efficiency = table.drop(columns=distances).rename(columns=lambda name: name.replace("_", " "))
    agreement = table[["sampler", *distances]].round(2)
    agreement = agreement.rename(columns=lambda name: name.removeprefix("distance_to_"))
    caption = "The least bulk ESS over the parameters."
    sections |= {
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
    return Page(
        title=f"Samplers on {runs.attrs.get('study', 'one study')}",
        verdict=verdict,
        sound=True,
        sections=sections,
    )


def _efficiency(table: pd.DataFrame) -> Chart:
    labels = {
        "ess_per_second": "Effective draws a second",
        "ess_per_evaluation": "Effective draws for each evaluation or gradient",
    }
    panels = [Panel(label, rows=list(table["sampler"]), log="x") for label in labels.values()]
    for column, panel in zip(labels, panels, strict=True):
        panel.dots(table[column], range(len(table)), 8, colour=style.BLUE)
    return Chart(panels)


def _errors(runs: pd.DataFrame) -> Chart:
    runs = runs.assign(cost=runs["evaluations"] + GRADIENT_COST * runs["gradients"])
    by_sampler = runs.dropna(subset="error").groupby("sampler", sort=False)
    labels = {"cost": "Evaluations", "seconds": "Seconds"}
    panels = [Panel(xlabel=label, log="xy") for label in labels.values()]
    for column, panel in zip(labels, panels, strict=True):
        for index, (name, rows) in enumerate(by_sampler):
            line = style.line_style(index)
            medians = rows.groupby("budget")[[column, "error"]].median()
            panel.dots(rows[column], rows["error"], 4, colour=line["colour"], opacity=0.5)
            panel.line(medians[column], medians["error"], label=str(name), **line)
    return Chart(panels, ylabel="Error (posterior sds)", height=260)
