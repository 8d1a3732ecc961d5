"""The report of a calibration."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpvjax.forecast.predictions import followed_rows, series_table, with_years_before
from hpvjax.inference.agreement import learnt_from_data
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.design import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import fit_figures
from hpvjax.report.diagram import diagram
from hpvjax.report.page import Block, Page, Plot
from hpvjax.study import description
from hpvjax.study.study import Study
from hpvjax.tables.words import FALL

_MOST_SNAPSHOTS = 4


class _Snapshot(NamedTuple):
    """The rows of the data that were observed at one time, which one figure shows by age."""

    name: str  # of the figure
    when: str  # the time in words, to go into the caption
    rows: np.ndarray  # a mask of the data


def fit_page(fit: Fit) -> Page:
    """Return the report of a fit."""
    return Page(
        title=f"Calibration of {fit.study.name}",
        verdict=fit.verdict(),
        sound=not fit.doubts(),
        sections={
            "The fit": _model_and_data(fit),
            "What the data say about the parameters": _parameters(fit),
            "Convergence": _convergence(fit),
            "Correlations": _correlations(fit),
            "The reproduction number": _reproduction_number(fit),
            "Assumptions": assumptions(fit.study),
        },
    )


def assumptions(study: Study, *, is_fitted: bool = True) -> list[Block]:
    """Return the description of a study, with which most reports end."""
    caption = "The compartments and the flows between them. Everyone also ages."
    blocks: list[Block] = [study.description] if study.description else []
    blocks += [
        description.population(study.structure, study.people),
        description.compartments(study.history),
        Plot("history", caption, partial(diagram, study.history)),
        description.flows_table(study.history),
        description.measures_table(study.measures),
    ]
    if len(study.data) and is_fitted:
        blocks.append(LIKELIHOODS[study.likelihood].explanation)
    blocks.append(study.parameter_table())
    if study.programme:
        blocks += description.programme(study.programme)
    return blocks


def by_age_plots(fit: Fit, times: Sequence[float] = ()) -> list[Block]:
    """Return a figure of the model and the data by age, for each of a few times of observation.

    In a study without a programme, `times` may choose them, in years since the introduction.
    """
    caption = (
        "The model by age and sex{}, over the data. A dotted line spans a row's ages. The band is "
        "the uncertainty of the true rate, without survey noise."
    )
    return [
        Plot(name, caption.format(when), partial(fit_figures.fit_by_age, fit, rows))
        for name, when, rows in _snapshots(fit.study, times)
    ]


def _model_and_data(fit: Fit) -> list[Block]:
    """Return figures that between them show every row of the data, and then the table of rows."""
    study = fit.study
    blocks = by_age_plots(fit)
    is_shown = np.zeros(len(study.data), bool)
    for snapshot in _snapshots(study):
        is_shown |= snapshot.rows

    followed = followed_rows(study)
    if len(followed):
        rates = fit.group("derived")["rate"]
        if not study.types:
            rates = rates.expand_dims(type=[ALL_TYPES], axis=2)
        rates = with_years_before(study, rates)
        series = series_table(study, rates).rename(columns={"time": "year"})
        series = series.assign(programme="Model")
        caption = (
            "The model's yearly means, with their 95% band. A dotted line spans a row's years."
        )
        blocks.append(Plot("series", caption, partial(fit_figures.fit_by_year, study, series)))
        is_shown[followed.index] = True

    if not is_shown.all():
        caption = "Every row against the model's mean and 95% interval for it."
        blocks.append(Plot("all-rows", caption, partial(fit_figures.model_against_data, fit)))
    names = {"model_low": "model, low", "model_high": "model, high"}
    return [*blocks, fit.table().rename(columns=names)]


def _snapshots(study: Study, times: Sequence[float] = ()) -> list[_Snapshot]:
    # A figure by age has no place for a row about one activity group, or about a fall.
    data = study.data
    is_drawable = (data["activity"].isna() & (data["unit"] != FALL)).to_numpy()
    if study.programme is None:
        return _snapshots_since_introduction(data, is_drawable, times)
    return _snapshots_by_year(data, is_drawable, study.programme.first_year)


def _snapshots_since_introduction(
    data: pd.DataFrame, is_drawable: np.ndarray, times: Sequence[float]
) -> list[_Snapshot]:
    """Return one for each of `times`, or else for a few that are spread over the data's times."""
    row_times = data["time"].fillna(np.inf).to_numpy()  # infinity is the equilibrium
    if not times:
        observed = np.unique(row_times[is_drawable])
        count = min(len(observed), _MOST_SNAPSHOTS)
        times = observed[np.linspace(0, len(observed) - 1, count).astype(int)].tolist()
    snapshots = []
    for time in times:
        rows = is_drawable & (row_times == time)
        if np.isinf(time):
            snapshots.append(_Snapshot("fit", "", rows))
        else:
            when = f" at year {time:g} (rates a year earlier)"
            snapshots.append(_Snapshot(f"fit-{time:g}", when, rows))
    return snapshots


def _snapshots_by_year(
    data: pd.DataFrame, is_drawable: np.ndarray, first_year: int
) -> list[_Snapshot]:
    """Return one from before the programme's first year, and the later ones with the most rows."""
    is_drawable = is_drawable & (data["measure"] != VACCINATED.name).to_numpy()
    _, last_years = periods_of(data["year"]).T
    is_later = last_years >= first_year  # false for a row without a year
    snapshots = [_Snapshot("fit", " before vaccination", is_drawable & ~is_later)]
    commonest = data.loc[is_drawable & is_later, "year"].value_counts().index
    for year in sorted(commonest[: _MOST_SNAPSHOTS - 1]):
        rows = is_drawable & (data["year"] == year).to_numpy()
        snapshots.append(_Snapshot(f"fit-{year}", f" in {year}", rows))
    return [snapshot for snapshot in snapshots if snapshot.rows.any()]


def _parameters(fit: Fit) -> list[Block]:
    uninformed, pressing = learnt_from_data(fit.study, fit.values())
    blocks: list[Block] = []
    if uninformed:
        blocks.append(
            f"The data did not inform {', '.join(uninformed)}: their posteriors repeat their "
            "priors."
        )
    else:
        blocks.append("The data informed every parameter.")
    if pressing:
        blocks.append(
            f"These press against their priors: {', '.join(pressing)}. The data favour values at "
            "the edge of what is allowed, so the prior shapes the answer."
        )
    else:
        blocks.append("No parameter presses against its prior.")

    caption = "Priors against posteriors. The table of assumptions says what each name means."
    plot = Plot("parameters", caption, partial(fit_figures.priors_and_posteriors, fit))
    summary = fit.summary().reset_index().round({"ess_bulk": 0, "ess_tail": 0})
    names = {"map": "mode", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS", "r_hat": "R-hat"}
    return [*blocks, plot, summary.rename(columns=names)]


def _convergence(fit: Fit) -> list[Block]:
    run = fit.run
    blocks: list[Block] = [f"Sampler: {run['sampler']}, seed {run['seed']}. {_how_drawn(run)}"]
    if "failed_solves" in run:
        blocks.append(f"{run['failed_solves']:,} points were rejected because a solve failed.")
    if run["kvaerno_check"]:
        blocks.append(_kvaerno_check(fit))
    if _ran_chains(run):
        caption = "The first chains after warm-up. They should overlap, with no drift."
        blocks.append(Plot("traces", caption, partial(fit_figures.traces, fit)))
    return blocks


def _ran_chains(run: dict[str, Any]) -> bool:
    """Whether the draws come from Markov chains, which alone record their thinning."""
    return "thin" in run


def _kvaerno_check(fit: Fit) -> str:
    check = fit.run["kvaerno_check"]
    if len(fit.study.design.times) > 1:
        how = "by Kvaerno"
        checked = "the fixed time steps"
    else:
        how = "the paper's way, over 120 years by Kvaerno"
        checked = "the direct equilibrium"
    return (
        f"As a check, {check['draws']} draws were solved again {how} ({check['failed']} "
        f"failed). The largest disagreement with {checked}, in any rate, was "
        f"{100 * check['largest_relative_error']:.2g}%."
    )


def _how_drawn(run: dict[str, Any]) -> str:
    if _ran_chains(run):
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
    below_diagonal = np.tri(len(matrix), k=-1, dtype=bool)
    pairs = matrix.where(below_diagonal).stack().dropna()
    if pairs.empty:
        return ["There is no pair of parameters to correlate."]
    strongest = pairs.iloc[np.argsort(-pairs.abs().to_numpy())[:3]]
    named = "; ".join(f"{b} and {a} ({value:+.2f})" for (a, b), value in strongest.items())
    caption = "Posterior correlations. A strong one means that the data fix only a combination."
    return [
        f"The strongest are between {named}.",
        Plot("correlations", caption, partial(fit_figures.correlations, matrix)),
    ]


def _reproduction_number(fit: Fit) -> list[Block]:
    draws = fit.group("derived")["R0"].to_numpy()
    low, high = np.nanquantile(draws, BAND)
    blocks: list[Block] = [
        f"R0 is {np.nanmean(draws):.2f} (95% interval {low:.2f} to {high:.2f}), counting one "
        "transmission as one generation. The most active group dominates it."
    ]
    if not fit.study.declaration.r0_decides:
        blocks.append(description.NO_THRESHOLD)
    plot = Plot("R0", "The posterior of R0.", partial(fit_figures.reproduction_number, draws))
    return [*blocks, plot]
