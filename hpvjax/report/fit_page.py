"""The report of a calibration."""

import numpy as np
import pandas as pd

from hpvjax.forecast.phrases import figure
from hpvjax.forecast.predictions import series_table, with_years_before
from hpvjax.inference.agreement import learnt_from_data
from hpvjax.inference.fit import Fit
from hpvjax.report import fit_figures
from hpvjax.report.assumptions import assumptions
from hpvjax.report.chart import Chart, Panel, bar_panel, steps
from hpvjax.report.fit_figures import MISSED, MOST_LISTED
from hpvjax.report.fit_shares import level_section, type_section
from hpvjax.report.page import Page, Plot, Section
from hpvjax.report.style import BLUE, DASHED, PALETTE, VERMILION
from hpvjax.study import description
from hpvjax.study.wording import parameters_in_words

MOST_PANELS = 60  # of parameters
_MOST_PAIRS = 12


def fit_page(fit: Fit) -> Page:
    sections = {
        "The fit": _model_and_data(fit),
        "The types' shares": type_section(fit),
        "In the stratum, and outside it": level_section(fit),
        "What the data say about the parameters": _parameters(fit),
        "Convergence": _convergence(fit),
        "Correlations": _correlations(fit),
        "The reproduction number": _reproduction_number(fit),
        "Assumptions": assumptions(fit.study),
    }
    return Page(f"Calibration of {fit.study.name}", fit.verdict(), not fit.doubts(), sections)


def _model_and_data(fit: Fit) -> Section:
    """Give figures that between them show each row of the data, and then the table of rows."""
    study, fitted = fit.study, fit.table()
    yield from description.standardised_rates(study.measures, fitted)
    is_left = np.ones(len(fitted), bool)
    for places, plot in fit_figures.snapshots(fit, fitted):
        is_left[places] = False
        yield plot
    if len(followed := fit_figures.drawn_series(study, least_rows=2)):  # a lone row is listed
        is_left[followed.index] = False
        series = series_table(study, with_years_before(study, fit_figures.rates_by_type(fit)))
        caption = (
            "The model's yearly means, with their 95% band. A dotted line spans a row's years."
        )
        yield Plot("series", caption, fit_figures.by_year(study, followed, series))
    if is_left.any():
        rows = fit_figures.labelled(study, fit_figures.with_misses(fitted)[is_left], is_left)
        caption = "Each further row, against the model's value for its own people and time."
        caption += f" These are the first {MOST_LISTED}." * (len(rows) > MOST_LISTED)
        chart = fit_figures.listed(rows, "Model, 95% interval", ("Data, 95% interval", MISSED))
        yield Plot("other-rows", caption, chart)
    yield fit_figures.rows_in_words(study, fitted)


def _parameters(fit: Fit) -> Section:
    uninformed, pressing = learnt_from_data(fit.study, fit.values())
    if uninformed:
        yield (
            "The data did not inform these, whose posteriors repeat their priors: "
            f"{parameters_in_words(fit.study, uninformed)}."
        )
    if pressing:
        yield (
            f"These press against their priors: {parameters_in_words(fit.study, pressing)}. The "
            "data favour values at the edge of what is allowed, so the prior shapes the answer."
        )
    caption = "Priors against posteriors. The table of assumptions says what each name means."
    yield Plot("parameters", caption, priors_and_posteriors(fit))
    names = {"map": "mode", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "r_hat": "R-hat"}
    yield fit.summary().reset_index().round({"ess_bulk": 0, "ess_tail": 0}).rename(columns=names)


def priors_and_posteriors(fit: Fit, truth: np.ndarray | None = None) -> Chart:
    """Return a panel for each parameter, with its prior's density over a histogram of its draws."""
    values = fit.values()
    ends = np.quantile(values, [0.0005, 0.998, 0.001, 0.995], axis=0).T
    panels = []
    for column, (label, prior) in enumerate(fit.study.columns[:MOST_PANELS]):
        panels.append(panel := Panel(label, axes="x"))
        counts, bins = np.histogram(values[:, column], 30, tuple(ends[column, :2]))
        heights = counts / len(values) / np.diff(bins)
        panel.band(*steps(bins, heights), 0, colour=BLUE, opacity=0.6, label="Posterior")

        # The long tail of an unbounded prior is cut, or it would squeeze the posterior to a line.
        levels = [0.001, 0.999] if np.isfinite(prior.support).all() else [0.02, 0.9]
        true = np.nan if truth is None else truth[column]
        in_view = [*prior.quantile(levels), *ends[column, 2:], true]
        x = np.linspace(np.nanmin(in_view), np.nanmax(in_view), 100)
        density = prior.density(x)
        top = 1.05 * max(heights.max(), np.quantile(density, 0.95))
        panel.line(x, np.where(density > top, np.nan, density), size=1, label="Prior")
        panel.line(true, [0, top], colour=VERMILION, dashes=DASHED, label="Truth")
        panel.reach(top)
    return Chart(panels, "Value (durations in years)", columns=5, height=80)


def _convergence(fit: Fit) -> Section:
    run = fit.run
    thin = run.get("thin")  # which only Markov chains record
    if thin:
        kept = f"one draw in {thin}" if thin > 1 else "every later draw"
        how = (
            f"{run['chains']} chains ran for {run['iterations']:,} iterations each, of which "
            f"{run['warmup']:,} were warm-up, and {kept} was kept."
        )
    elif run["rows_inside"] is None:
        how = f"{run['iterations']:,} points from the prior were weighted by their likelihood."
    else:
        how = (
            f"Of {run['iterations']:,} points from the prior, those with at least "
            f"{run['rows_inside']} rows inside their intervals were kept. They form no posterior: "
            "the likelihood is unused."
        )
    yield f"Sampler: {run['sampler']}, seed {run['seed']}. {how}"
    if run.get("failed_solves"):
        yield f"{run['failed_solves']:,} points were rejected because a solve failed."
    if thin:
        sizes = fit.group("posterior").sizes
        chains = fit.values().reshape(sizes["chain"], sizes["draw"], -1)[:4]
        shown = np.arange(0, sizes["draw"], max(1, sizes["draw"] // 100))
        iterations = thin * (run["warmup"] // thin + 1 + shown)
        panels = list(map(Panel, fit.study.labels[:MOST_PANELS]))
        for column, panel in enumerate(panels):
            for chain, colour in zip(chains, PALETTE, strict=False):
                panel.line(iterations, chain[shown, column], colour=colour, size=0.6)
        caption = "The first chains after warm-up. They should overlap, with no drift."
        yield Plot("traces", caption, Chart(panels, "Iteration", columns=5, height=80))


def _correlations(fit: Fit) -> Section:
    labels = np.array(fit.study.labels)
    later, earlier = np.tril_indices(len(labels), k=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a chain may never have moved
        matrix = np.atleast_2d(np.corrcoef(fit.values().T))
    pairs = pd.Series(matrix[later, earlier], [labels[earlier], labels[later]]).dropna()
    if pairs.empty:
        yield "There is no pair of parameters to correlate."
        return
    strongest = pairs[pairs.abs().nlargest(_MOST_PAIRS).index]
    meanings = parameters_in_words(fit.study, dict.fromkeys(np.ravel(list(strongest.index[:3]))))
    caption = (
        "The strongest posterior correlations. A strong one means that the data fix only a "
        f"combination. The first three are among: {meanings}."
    )
    named = strongest.set_axis([" and ".join(pair) for pair in strongest.index])
    yield Plot("correlations", caption, Chart([bar_panel("", named, least=-1)]))


def _reproduction_number(fit: Fit) -> Section:
    study = fit.study
    r0 = fit.group("derived")["R0"]
    draws = {f" for {x.title}": r0.sel(group=x.name).to_numpy() for x in study.types}
    lines = []
    for whose, own in (draws or {"": r0.to_numpy()}).items():
        own = own[np.isfinite(own)]
        lines.append(f"R0 is {figure(own, '.2f')}{whose}.")
        if (own < 1).any() and study.declaration.r0_decides:
            lines[-1] += f" It is below 1 in {np.sum(own < 1):,} of {len(own):,} draws."
    yield lines
    each = " It is that of each type in a group." * bool(study.types)
    yield f"R0 counts one transmission as one generation. The most active group dominates it.{each}"
    if not study.declaration.r0_decides:
        yield description.NO_THRESHOLD
