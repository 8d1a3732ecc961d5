"""The report of a hindcast."""

from hpvjax.report.assumptions import assumptions
from hpvjax.report.fit_figures import by_year, drawn_series, labelled, listed, rows_in_words
from hpvjax.report.page import Page, Plot, Section, in_words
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
    sections: dict[str, Section] = {
        "The forecast against what happened": [
            Plot("hindcast", caption, listed(rows, "Forecast", names)),
            in_words(result.errors()),
            rows_in_words(study, result.table),
        ]
    }
    if len(result.series) and len(followed := drawn_series(study)):
        chart = by_year(study, followed.assign(marked=is_held[followed.index]), result.series)
        caption = (
            "The model, with its 95% band, over the rows that it saw and those that it did not."
        )
        sections["Year by year"] = [Plot("series", caption, chart)]
    sections["The fit and its assumptions"] = [*result.fit.verdict(), *assumptions(study)]
    title = f"Hindcast of {study.name} from {result.until}"
    return Page(title, result.verdict(), not result.fit.doubts(), sections)
