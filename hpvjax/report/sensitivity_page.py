"""The report of a sensitivity analysis."""

import pandas as pd

from hpvjax.forecast.phrases import capitalised
from hpvjax.forecast.sensitivity import AS_FITTED, Sensitivity
from hpvjax.report.chart import Chart, bar_panel
from hpvjax.report.page import Page, Plot, Section

_MOST_PARAMETERS = 10  # for each output
_CAPTION = (
    "The share of an output's variance is what knowing one parameter would remove. Parameters are "
    "correlated, so shares need not add up to 1. The partial rank correlation holds the other "
    "parameters fixed."
)


def sensitivity_page(result: Sensitivity) -> Page:
    """Return a report with the sensitivity indices under each posterior."""
    outputs = result.outputs.assign(quantity=result.outputs["quantity"].map(result.titles))
    sections: dict[str, Section] = {"The outputs": [outputs]}
    table = result.table.set_index(result.table["parameter"].str.partition(" ~ ")[0])
    for posterior, own in table.groupby("posterior", sort=False):
        panels = []
        for output, title in result.titles.items():
            rows = own[own["output"] == output].sort_values("variance_share", ascending=False)
            rows, title = rows[:_MOST_PARAMETERS], capitalised(title)
            panels.append(bar_panel(f"{title}: share of variance", rows["variance_share"], 0))
            panels.append(bar_panel(f"{title}: partial rank correlation", rows["prcc"], -1))
        refitted = f"Refitted with {' and '.join(result.freed)} free"
        plot = Plot(posterior.replace(" ", "-"), _CAPTION, Chart(panels, columns=2))
        sections["As fitted" if posterior == AS_FITTED else refitted] = [plot]
    meanings = pd.DataFrame(result.meanings.items(), columns=["parameter", "meaning"])
    sections["What the names mean"] = [meanings]
    title = f"What drives the uncertainty under {result.programme}"
    return Page(title, result.verdict(), not result.doubts, sections)
