"""The report of a calibration."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.forecast.predictions import followed_rows, series_table, with_years_before
from hpvjax.inference.agreement import learnt_from_data
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.design import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.report import fit_figures
from hpvjax.report.diagram import diagram
from hpvjax.report.page import Block, Page, Plot
from hpvjax.report.series_figure import series_figure
from hpvjax.study import description
from hpvjax.study.study import Study
from hpvjax.tables.words import FALL

_MOST_TIMES = 4


def fit_page(fit: Fit) -> Page:
    return Page(
        f"Calibration of {fit.study.name}",
        fit.verdict(),
        not fit.doubts(),
        {
            "The fit": _fit(fit),
            "What the data say about the parameters": _parameters(fit),
            "Convergence": _convergence(fit),
            "Correlations": _correlations(fit),
            "The reproduction number": _reproduction(fit),
            "Assumptions": assumptions(fit.study),
        },
    )


def assumptions(study: Study) -> list[Block]:
    caption = "The compartments and the flows between them. Everyone also ages."
    return [
        *([study.description] if study.description else []),
        description.population(study.structure, study.people),
        description.compartments(study.history),
        Plot("history", caption, partial(diagram, study.history)),
        description.flows_table(study.history),
        description.measures_table(study.measures),
        *([LIKELIHOODS[study.likelihood].explanation] if len(study.data) else []),
        study.parameter_table(),
        *(description.programme(study.programme) if study.programme else []),
    ]


def by_age_plots(fit: Fit, times: Sequence[float] = ()) -> list[Block]:
    """`times` since the introduction choose among those of the data."""
    caption = (
        "The model by age and sex{}, over the data. A dotted line spans a row's ages. The band is "
        "the uncertainty of the true rate, without survey noise."
    )
    return [
        Plot(name, caption.format(when), partial(fit_figures.fit_by_age, fit, rows))
        for name, when, rows in _moments(fit.study, times)
    ]


def _fit(fit: Fit) -> list[Block]:
    study, data = fit.study, fit.study.data
    blocks, moments = by_age_plots(fit), _moments(study)
    shown = np.any([rows for *_, rows in moments] or [np.zeros(len(data), bool)], axis=0)
    if len(followed := followed_rows(study)):
        rates = with_years_before(study, fit.group("derived")["rate"])
        series = (
            series_table(study, rates).rename(columns={"time": "year"}).assign(programme="Model")
        )
        caption = (
            "The model's yearly means, with their 95% band. A dotted line spans a row's years."
        )
        blocks.append(Plot("series", caption, partial(series_figure, study, series)))
        shown[followed.index] = True
    if not shown.all():
        caption = "Every row against the model's mean and 95% interval for it."
        blocks.append(Plot("all-rows", caption, partial(fit_figures.model_against_data, fit)))
    names = {"model_low": "model, low", "model_high": "model, high"}
    return [*blocks, fit.table().rename(columns=names)]


def _moments(study: Study, asked: Sequence[float] = ()) -> list[tuple[str, str, np.ndarray]]:
    """For a few times of observation: a figure's name, the time in words, and the rows."""
    data = study.data
    is_plain = (data["activity"].isna() & (data["unit"] != FALL)).to_numpy()
    if study.programme is None:
        time = data["time"].fillna(np.inf).to_numpy()
        times = np.unique(time[is_plain])
        chosen = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
        return [
            ("fit", "", is_plain & (time == t))
            if np.isinf(t)
            else (f"fit-{t:g}", f" at year {t:g} (rates a year earlier)", is_plain & (time == t))
            for t in asked or chosen
        ]
    is_before = ~(periods_of(data["year"])[:, 1] >= study.programme.first_year)
    is_plain = is_plain & (data["measure"] != VACCINATED.name).to_numpy()
    later = sorted(data.loc[is_plain & ~is_before, "year"].value_counts().index[: _MOST_TIMES - 1])
    moments = [("fit", " before vaccination", is_plain & is_before)]
    moments += [(f"fit-{x}", f" in {x}", is_plain & (data["year"] == x).to_numpy()) for x in later]
    return [moment for moment in moments if moment[2].any()]


def _parameters(fit: Fit) -> list[Block]:
    uninformed, pressing = learnt_from_data(fit.study, fit.values())
    summary = fit.summary().reset_index()
    summary = summary.round({"ess_bulk": 0, "ess_tail": 0}).rename(
        columns={"map": "mode", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "r_hat": "R-hat"}
    )
    return [
        f"The data did not inform {', '.join(uninformed)}: their posteriors repeat their priors."
        if uninformed
        else "The data informed every parameter.",
        f"These press against their priors: {', '.join(pressing)}. The data favour values at the "
        "edge of what is allowed, so the prior shapes the answer."
        if pressing
        else "No parameter presses against its prior.",
        Plot(
            "parameters",
            "Priors against posteriors. The table of assumptions says what each name means.",
            partial(fit_figures.priors_and_posteriors, fit),
        ),
        summary,
    ]


def _convergence(fit: Fit) -> list[Block]:
    run = fit.run
    blocks: list[Block] = [f"Sampler: {run['sampler']}, seed {run['seed']}. {_how_drawn(run)}"]
    if "failed_solves" in run:
        blocks.append(f"{run['failed_solves']:,} points were rejected because a solve failed.")
    if check := run["kvaerno_check"]:
        how, own = "the paper's way, over 120 years by Kvaerno", "the direct equilibrium"
        if len(fit.study.design.times) > 1:
            how, own = "by Kvaerno", "the fixed time steps"
        blocks.append(
            f"As a check, {check['draws']} draws were solved again {how} ({check['failed']} "
            f"failed). The largest disagreement with {own}, in any rate, was "
            f"{100 * check['largest_relative_error']:.2g}%."
        )
    if "thin" not in run:
        return blocks
    caption = "The first chains after warm-up. They should overlap, with no drift."
    return [*blocks, Plot("traces", caption, partial(fit_figures.traces, fit))]


def _how_drawn(run: dict[str, Any]) -> str:
    if "thin" in run:
        return (
            f"{run['chains']} chains ran for {run['iterations']:,} iterations each, of which "
            f"{run['warmup']:,} were warm-up, and one draw in {run['thin']} was kept."
        )
    if run["rows_inside"] is None:
        return f"{run['iterations']:,} points from the prior were weighted by their likelihood."
    return (
        f"Of {run['iterations']:,} points from the prior, those with at least {run['rows_inside']} "
        "rows inside their intervals were kept. They form no posterior: the likelihood is unused."
    )


def _correlations(fit: Fit) -> list[Block]:
    matrix = pd.DataFrame(fit.values(), columns=fit.study.labels).corr()
    pairs = matrix.where(np.tri(len(matrix), k=-1, dtype=bool)).stack().dropna()
    if pairs.empty:
        return ["There is no pair of parameters to correlate."]
    strongest = pairs.iloc[np.argsort(-pairs.abs().to_numpy())[:3]]
    named = "; ".join(f"{b} and {a} ({value:+.2f})" for (a, b), value in strongest.items())
    caption = "Posterior correlations. A strong one means that the data fix only a combination."
    return [
        f"The strongest are between {named}.",
        Plot("correlations", caption, partial(fit_figures.correlations, matrix)),
    ]


def _reproduction(fit: Fit) -> list[Block]:
    draws = fit.group("derived")["R0"].to_numpy()
    low, high = np.nanquantile(draws, BAND)
    return [
        f"R0 is {np.nanmean(draws):.2f} (95% interval {low:.2f} to {high:.2f}), counting one "
        "transmission as one generation. The most active group dominates it.",
        *([] if fit.study.declaration.r0_decides else [description.NO_THRESHOLD]),
        Plot("R0", "The posterior of R0.", partial(fit_figures.reproduction_number, draws)),
    ]
