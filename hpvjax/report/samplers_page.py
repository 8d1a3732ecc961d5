"""The report of a comparison of samplers."""

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.inference.diagnostics import R_HAT, Goal
from hpvjax.inference.method import GRADIENT_COST
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.page import Page, Plot, Section, in_words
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
    sections = {}
    if runs["error"].notna().any():
        fullest = runs[runs["budget"] == runs["budget"].max()]
        errors = fullest.groupby("sampler", sort=False)[list(Errors._fields)].median()
        closest = f"{errors['error'].idxmin()} came closest to the reference posterior"
        verdict.insert(0, f"{closest}: its worst mean is {errors['error'].min():.2g} sd off.")
        sections["Error"] = _errors(runs, errors)
    else:
        verdict += ["This study has no reference posterior, and a stuck sampler can fake an ESS."]
    distances = [name for name in table if name.startswith("distance")]
    sections["Efficiency"] = _efficiency(table.drop(columns=[*Errors._fields, *distances]))
    agreement = table[["sampler", *distances]].round(2)
    sections["Do they agree?"] = [
        "The largest gap between two samplers' posterior means, in posterior sds.",
        agreement.rename(columns=lambda name: name.removeprefix("distance_to_")),
    ]
    return Page(f"Samplers on {runs.attrs.get('study', 'one study')}", verdict, True, sections)


def _errors(runs: pd.DataFrame, medians: pd.DataFrame) -> Section:
    runs = runs.assign(cost=runs["evaluations"] + GRADIENT_COST * runs["gradients"])
    by_sampler = runs.dropna(subset="error").groupby("sampler", sort=False)
    panels = []
    for column, label in (("cost", "Evaluations"), ("seconds", "Seconds")):
        panels.append(panel := Panel(xlabel=label, log="xy"))
        for index, (name, rows) in enumerate(by_sampler):
            look = style.line_style(index)
            line = rows.groupby("budget")[[column, "error"]].median()
            panel.dots(rows[column], rows["error"], 4, colour=look["colour"], opacity=0.5)
            panel.line(line[column], line["error"], label=str(name), **look)
    caption = (
        "The largest error of a posterior mean, in sds. Each dot is a run, and lines join the "
        "medians over the seeds. The reference has an error of its own, of 0.01 to 0.05."
    )
    yield Plot("errors", caption, Chart(panels, ylabel="Error (posterior sds)", height=260))
    yield in_words(medians.reset_index())


def _efficiency(table: pd.DataFrame) -> Section:
    panels = []
    for unit, words in (("second", "a second"), ("evaluation", "for each evaluation or gradient")):
        panel = Panel(f"Effective draws {words}", rows=list(table["sampler"]), log="x")
        panel.dots(table[f"ess_per_{unit}"], range(len(table)), 8, colour=style.BLUE)
        panels.append(panel)
    yield Plot("samplers", "The least bulk ESS over the parameters.", Chart(panels))
    yield in_words(table)
    yield (
        f"Warm-up counts, and compilation does not. A gradient takes {GRADIENT_COST} evaluations "
        "from the budget, and counts as one in the ESS per evaluation."
    )
