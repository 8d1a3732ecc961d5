"""The report of a hindcast."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.inference.agreement import row_labels
from hpvjax.report import style
from hpvjax.report.fit_figures import fit_by_year
from hpvjax.report.fit_page import assumptions, rows_in_words
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.study.study import Study
from hpvjax.validation.hindcast import Hindcast, held_back

_MOST_ROWS = 60
_LONGEST_LABEL = 65  # characters


def hindcast_page(result: Hindcast) -> Page:
    """Return the report that sets the rows held back from a fit against their forecast."""
    study = result.study
    is_held = held_back(study, result.until)
    labelled = result.table.assign(label=np.array(row_labels(study))[is_held])
    caption = (
        "Each later row against its forecast. The thick line is the 95% interval of the true "
        "value, and the thin one that of a survey like the row's own."
    )
    sections: dict[str, list[Block]] = {
        "The forecast against what happened": [
            Plot("hindcast", caption, partial(_against_forecast, study, labelled)),
            in_words(result.errors()),
            rows_in_words(study, result.table),
        ]
    }
    if len(result.series):
        series = result.series.rename(columns={"time": "year"})
        series = series.assign(programme=f"Fitted up to {result.until}")
        caption = (
            "The model, with its 95% band, over the rows that it saw and those that it did not."
        )
        sections["Year by year"] = [
            Plot("series", caption, partial(fit_by_year, study, series, is_held))
        ]
    sections["The fit and its assumptions"] = [*result.fit.verdict(), *assumptions(study)]
    return Page(
        title=f"Hindcast of {study.name} from {result.until}",
        verdict=result.verdict(),
        sound=not result.fit.doubts(),
        sections=sections,
    )


def _against_forecast(study: Study, table: pd.DataFrame) -> Figure:
    """Return a panel for each measure and unit, with a line for each row."""
    groups = list(table[:_MOST_ROWS].groupby(["measure", "unit"], sort=False))
    height = 1.1 + 0.24 * max(len(rows) for _, rows in groups)
    left = 0.3 + 0.062 * min(table["label"].str.len().max(), _LONGEST_LABEL)
    figure, grid = style.panels(len(groups), 1, height, left=left)
    for ((measure, unit), rows), axes in zip(groups, grid[:, 0], strict=True):
        y = np.arange(len(rows))
        axes.hlines(y, rows["survey_low"], rows["survey_high"], color=style.BLUE, linewidth=0.8)
        axes.hlines(
            y, rows["model_low"], rows["model_high"], color=style.BLUE, linewidth=3, alpha=0.5
        )
        axes.plot(rows["model"], y, "|", color=style.BLUE, markersize=9, label="Forecast")
        for chosen, marker, colour, label in (
            (rows["covered"], "o", style.INK, "Observed, covered"),
            (~rows["covered"], "D", style.VERMILION, "Observed, not covered"),
        ):
            if chosen.any():
                values = rows["value"][chosen]
                axes.plot(values, y[chosen], marker, color=colour, markersize=4.5, label=label)
        axes.set_yticks(y, rows["label"].str[-_LONGEST_LABEL:], fontsize=8)
        title = study.measure_named(str(measure)).title
        axes.set(ylim=style.top_down(len(rows)), xlabel=f"{title:.40} ({unit})")
    return style.add_legend(figure)
