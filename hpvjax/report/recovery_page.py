"""The report of a recovery study."""

import itertools

import numpy as np
import pandas as pd

from hpvjax.inference.fit import BAND
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.assumptions import assumptions
from hpvjax.report.chart import Chart, Panel, steps
from hpvjax.report.fit_figures import snapshots
from hpvjax.report.fit_page import MOST_PANELS, priors_and_posteriors
from hpvjax.report.fit_shares import type_section
from hpvjax.report.page import Page, Plot, Section, in_words
from hpvjax.validation.recovery_result import RANK_BINS, RANKS, Recovery, rank_counts

_EARLY_YEAR = 30  # since the introduction; the fit is shown then, and at the data's last time


def recovery_page(result: Recovery) -> Page:
    """Return the report that sets estimates against the truth that made their data."""
    table = result.table
    sections: dict[str, Section] = {}
    if fit := result.fit:
        chart = priors_and_posteriors(fit, table["truth"].to_numpy())
        sections["Parameters"] = [
            Plot("parameters", "The true values against the posteriors.", chart),
            in_words(table.drop(columns=["dataset", "rank", "converged"])),
        ]
        sections["Trajectories"] = _trajectories(result)
        by_age = snapshots(fit, fit.table(), _EARLY_YEAR, fit.study.data["time"].max())
        sections["The fit"] = (plot for _, plot in by_age)
        sections["The types' shares"] = type_section(fit)
    else:
        shown = table[table["parameter"].isin(result.study.labels[:MOST_PANELS])]
        sections["Coverage"] = [
            result.coverage,
            "Contraction is 1 less the median posterior variance over the prior's. rank_p is a "
            "chi-square test that the ranks are uniform.",
            _estimates(shown),
        ]
        if result.coverage["rank_p"].notna().any():
            sections["Simulation-based calibration"] = _ranks(shown)
        if not result.converged:
            unconverged = table[~table["converged"]].groupby("dataset")
            worst = unconverged.agg({"ess_bulk": "min", "r_hat": "max"})
            sections["Fits that did not converge"] = [worst.reset_index()]
    sections["Assumptions"] = assumptions(result.study)
    title = f"Recovery study: {result.study.name}"
    return Page(title, result.verdict(), result.converged, sections)


def _trajectories(result: Recovery) -> Section:
    """Give a figure for each set of types, with a panel for each sex and compartment."""
    history = result.study.history
    labels = [dict(history.labels).get(x, x) for x in history.reported]
    # People are by [draw, year, compartment, sex], and the first draw is the truth.
    for types, people in result.trajectories_by_type.items():
        courses = np.array([people[0], *np.nanquantile(people[1:], BAND, axis=0)])
        years = np.arange(people.shape[1])
        panels = []
        for (s, sex), (c, label) in itertools.product(enumerate(SEXES), enumerate(labels)):
            truth, low, high = courses[..., c, s]
            panels.append(panel := Panel(label, f"{sex}s"))
            panel.band(years, low, high, colour=style.SKY, label="95% band")
            panel.line(years, truth, colour=style.VERMILION, dashes=style.DASHED, label="Truth")
        name = "trajectories"
        caption = "People in each compartment, by sex: the truth and the 95% band."
        if types != ALL_TYPES:
            name, caption = f"{name}-of-{types}", f"{result.study.title_of(types)}. {caption}"
        chart = Chart(panels, "Years since the introduction", columns=5, height=90)
        yield Plot(name, caption, chart)


def _estimates(table: pd.DataFrame) -> Plot:
    panels = []
    for name, rows in table.groupby("parameter", sort=False):
        panels.append(panel := Panel(str(name)))
        ends = rows["truth"].agg(["min", "max"])
        panel.line(ends, ends, colour=style.GREY, size=1)
        for fits, kind, colour, label in (
            (rows[rows["converged"]], "dots", style.BLUE, "Converged"),
            (rows[~rows["converged"]], "squares", style.VERMILION, "Not converged"),
        ):
            panel.draw(kind, fits["truth"], fits["mean"], colour=colour, size=3, label=label)
    chart = Chart(panels, "Truth", "Posterior mean", columns=5, height=100)
    return Plot("estimates", "Each data set's posterior mean against its truth.", chart)


def _ranks(table: pd.DataFrame) -> Section:
    """Give a histogram of ranks for each parameter, over the range of a uniform one's bars."""
    from scipy.stats import binom  # is slow to import, and only this figure needs it

    edges = np.linspace(0, RANKS, RANK_BINS + 1)
    panels = []
    for name, rows in table.groupby("parameter", sort=False):
        panels.append(panel := Panel(str(name)))
        low, high = binom.interval(0.99, len(rows), 1 / RANK_BINS)
        panel.band([0, RANKS], low, high, colour=style.GREY, opacity=0.25)
        panel.band(*steps(edges, rank_counts(rows["rank"])), 0, colour=style.BLUE, opacity=0.7)
    caption = "The truth's rank among the draws. If all is right, 99% of bars end in the band."
    yield Plot("ranks", caption, Chart(panels, "Rank", "Data sets", columns=5, height=90))
