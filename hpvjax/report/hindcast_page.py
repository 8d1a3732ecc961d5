"""The report of a hindcast."""

from functools import partial

from hpvjax.report.fit_figures import drawn_series, fit_by_year
from hpvjax.report.fit_page import assumptions, rows_in_words
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.report.row_figures import labelled, listed
from hpvjax.validation.hindcast import Hindcast, held_back


def hindcast_page(result: Hindcast) -> Page:
    """Return the report that sets the rows held back from a fit against their forecast."""
    study = result.study
    is_held = held_back(study, result.until)
    rows = labelled(study, result.table.assign(marked=~result.table["covered"]), is_held)
    names = "Observed, covered", "Observed, not covered"
    caption = (
        "Each later row against its forecast. The thick blue line is the 95% interval of the true "
        "value, and the thin one that of a survey like the row's own."
    )
    sections: dict[str, list[Block]] = {
        "The forecast against what happened": [
            Plot("hindcast", caption, partial(listed, rows, "Forecast", names)),
            in_words(result.errors()),
            rows_in_words(study, result.table),
        ]
    }
    if len(result.series) and len(drawn_series(study)):
        series = result.series.rename(columns={"time": "year"})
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
