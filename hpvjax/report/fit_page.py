"""The report of a calibration."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpvjax.forecast.predictions import series_table, with_years_before
from hpvjax.inference.agreement import learnt_from_data
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.model.types import ALL_TYPES, TypeGroup
from hpvjax.report import fit_figures, style
from hpvjax.report.diagram import diagram
from hpvjax.report.fit_shares import level_section, rows_of_all_types, type_section
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.report.row_figures import MOST_LISTED, against_fit
from hpvjax.study import description
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study
from hpvjax.study.wording import parameters_in_words
from hpvjax.tables.words import FALL, STANDARDISED_AGES

_MOST_SNAPSHOTS = 4
_MOST_PAIRS = 12


class _Snapshot(NamedTuple):
    """The rows of the data that are of one time and set of types. One figure shows them by age."""

    name: str  # of the figure
    when: str  # the types and the time in words, to go into the caption
    rows: np.ndarray  # a mask of the data


def fit_page(fit: Fit) -> Page:
    """Return the report of a fit."""
    fitted = fit.table()
    sections = {
        "The fit": _model_and_data(fit, fitted),
        "The types' shares": type_section(fit, fitted),
        "In the stratum, and outside it": level_section(fit),
        "What the data say about the parameters": _parameters(fit),
        "Convergence": _convergence(fit),
        "Correlations": _correlations(fit),
        "The reproduction number": _reproduction_number(fit),
        "Assumptions": assumptions(fit.study),
    }
    return Page(
        title=f"Calibration of {fit.study.name}",
        verdict=fit.verdict(),
        sound=not fit.doubts(),
        sections=sections,
    )


def assumptions(study: Study) -> list[Block]:
    """Return the description of a study, with which most reports end."""
    blocks: list[Block] = [study.description] if study.description else []
    blocks += model_section(study)
    if study.programme or study.nobody_vaccinated:
        blocks += description.programme(study.programme, study.nobody_vaccinated)
    return blocks + screening_tables(study, [study.programme] if study.programme else [])


def screening_tables(study: Study, programmes: Sequence[Programme]) -> list[Block]:
    """Return the tests and pathways that these programmes use, as they were declared."""
    used = {}
    for programme in programmes:
        declared = study.screening | programme.screening
        for pathway in (screen.pathway for screen in programme.screens):
            keys = [*(("tests", test.name) for test in pathway.tests), ("pathways", pathway.name)]
            for section, name in keys:
                # A programme may declare its own under a name that another uses.
                is_own = (section, name) in programme.screening
                label = f"{name}, in {programme.name}" if is_own else name
                used[section, label] = declared[section, name]
    return [table.fillna("") for table in description.screening(used).get("Screening", [])]


def model_section(study: Study, is_fitted: bool = True) -> list[Block]:
    """Return the people, the natural history, the measures and every parameter with its source."""
    caption = "The compartments and the flows between them. Everyone also ages."
    blocks: list[Block] = [
        description.population(study.structure, study.people),
        *description.stratum(study.people).get("Stratum", []),
        description.compartments(study.history),
        Plot("history", caption, partial(diagram, study.history)),
        description.flows_table(study.history),
        description.measures_table(study.measures),
    ]
    if len(study.data) and is_fitted:
        blocks.append(LIKELIHOODS[study.likelihood].explanation)
    return [*blocks, study.parameter_table()]


def by_age_plots(fit: Fit, fitted: pd.DataFrame, times: Sequence[float] = ()) -> list[Block]:
    """Return a figure of the model and the data by age, for each of a few times of observation.

    In a study without a programme, `times` may choose them, in years since the introduction.
    """
    caption = (
        "The model by age and sex{}, over the data. A dotted line spans a row's ages. The band is "
        "the uncertainty of the true rate, without survey noise."
    )
    return [
        Plot(name, caption.format(when), partial(fit_figures.fit_by_age, fit, fitted, rows))
        for name, when, rows in _snapshots(fit.study, times)
    ]


def _model_and_data(fit: Fit, fitted: pd.DataFrame) -> list[Block]:
    """Return figures that between them show every row of the data, and then the table of rows."""
    study = fit.study
    blocks: list[Block] = [*description.standardised_rates(study.measures, fitted)]
    blocks += by_age_plots(fit, fitted)
    is_shown = rows_of_all_types(study)  # in the section that follows
    for snapshot in _snapshots(study):
        is_shown |= snapshot.rows

    followed = fit_figures.drawn_series(study)
    if len(followed):
        rates = with_years_before(study, fit_figures.rates_by_type(fit))
        series = series_table(study, rates).rename(columns={"time": "year"})
        caption = (
            "The model's yearly means, with their 95% band. A dotted line spans a row's years."
        )
        blocks.append(Plot("series", caption, partial(fit_figures.fit_by_year, study, series)))
        is_shown[followed.index] = True

    if np.sum(~is_shown) > MOST_LISTED:
        caption = "Every row against the model's mean and 95% interval for it."
        draw = partial(fit_figures.model_against_data, study, fitted)
        blocks.append(Plot("all-rows", caption, draw))
    elif not is_shown.all():
        caption = "Each further row, against the model's value for its own people and time."
        blocks.append(Plot("other-rows", caption, partial(against_fit, study, fitted, ~is_shown)))
    return [*blocks, rows_in_words(study, fitted)]


def rows_in_words(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows of the data for reading, with the standard of each standardised one."""
    measures = map(study.measure_named, rows["measure"])
    return in_words(rows.assign(age=list(map(description.age_in_words, measures, rows["age"]))))


def _snapshots(study: Study, times: Sequence[float] = ()) -> list[_Snapshot]:
    """Return those of each set of types in turn."""
    data = study.data
    # A figure by age has no place for a row about some of the people, or for a ratio.
    is_of_everyone = data[["activity", "among", "born"]].isna().all(axis=1)
    is_drawable = (is_of_everyone & (data["unit"] != FALL)).to_numpy()
    is_drawable = is_drawable & ~rows_of_all_types(study)
    is_drawable &= ~data["age"].isin(STANDARDISED_AGES).to_numpy()
    snapshots = []
    for types in dict.fromkeys(view.types.name for view in study.views):
        is_own = is_drawable & (np.array(study.types_of_rows) == types)
        if study.first_year is None:
            own = _snapshots_since_introduction(data, is_own, times)
        else:
            own = _snapshots_by_year(study, is_own, study.first_year)
        for name, when, rows in own:
            rows = _without_single_points(data, rows)
            if types == ALL_TYPES:
                snapshots.append(_Snapshot(name, when, rows))
            else:
                of_types = f" for {study.title_of(types)}{when}"
                snapshots.append(_Snapshot(f"{name}-of-{style.file_name(types)}", of_types, rows))
    return [snapshot for snapshot in snapshots if snapshot.rows.any()]


def _without_single_points(data: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Return the mask without any row that would be alone in its panel. Those are listed."""
    kept = rows.copy()
    kept[rows] = data[rows].duplicated(["measure", "sex"], keep=False)
    return kept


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


def _snapshots_by_year(study: Study, is_drawable: np.ndarray, first_year: int) -> list[_Snapshot]:
    """Return one from before anything changes, and a few of rows in no series."""
    data = study.data
    is_drawable = is_drawable & (data["measure"] != VACCINATED.name).to_numpy()
    _, last_years = periods_of(data["year"]).T
    is_later = last_years >= first_year  # false for a row without a year
    before = f" before {first_year}" if study.people.stratum else " before vaccination"
    snapshots = [_Snapshot("fit", before, is_drawable & ~is_later)]
    if (is_drawable & is_later).any():
        is_drawable[fit_figures.drawn_series(study).index] = False
    commonest = data.loc[is_drawable & is_later, "year"].value_counts().index
    for year in sorted(commonest[: _MOST_SNAPSHOTS - 1]):
        rows = is_drawable & (data["year"] == year).to_numpy()
        snapshots.append(_Snapshot(f"fit-{year}", f" in {year}", rows))
    return snapshots


def _parameters(fit: Fit) -> list[Block]:
    uninformed, pressing = learnt_from_data(fit.study, fit.values())
    blocks: list[Block] = []
    if uninformed:
        blocks.append(
            "The data did not inform these, whose posteriors repeat their priors: "
            f"{parameters_in_words(fit.study, uninformed)}."
        )
    else:
        blocks.append("The data informed every parameter.")
    if pressing:
        blocks.append(
            f"These press against their priors: {parameters_in_words(fit.study, pressing)}. The "
            "data favour values at the edge of what is allowed, so the prior shapes the answer."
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
    if run.get("failed_solves"):
        blocks.append(f"{run['failed_solves']:,} points were rejected because a solve failed.")
    if _ran_chains(run):
        caption = "The first chains after warm-up. They should overlap, with no drift."
        blocks.append(Plot("traces", caption, partial(fit_figures.traces, fit)))
    return blocks


def _ran_chains(run: dict[str, Any]) -> bool:
    """Whether the draws come from Markov chains, which alone record their thinning."""
    return "thin" in run


def _how_drawn(run: dict[str, Any]) -> str:
    if _ran_chains(run):
        kept = f"one draw in {run['thin']}" if run["thin"] > 1 else "every later draw"
        return (
            f"{run['chains']} chains ran for {run['iterations']:,} iterations each, of which "
            f"{run['warmup']:,} were warm-up, and {kept} was kept."
        )
    if run["rows_inside"] is None:
        return f"{run['iterations']:,} points from the prior were weighted by their likelihood."
    return (
        f"Of {run['iterations']:,} points from the prior, those with at least {run['rows_inside']} "
        "rows inside their intervals were kept. They form no posterior: the likelihood is unused."
    )


def _correlations(fit: Fit) -> list[Block]:
    labels = np.array(fit.study.labels)
    later, earlier = np.tril_indices(len(labels), k=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a chain may never have moved
        matrix = np.atleast_2d(np.corrcoef(fit.values().T))
    pairs = pd.Series(matrix[later, earlier], [labels[earlier], labels[later]]).dropna()
    if pairs.empty:
        return ["There is no pair of parameters to correlate."]
    strongest = pairs[pairs.abs().nlargest(_MOST_PAIRS).index]
    meanings = parameters_in_words(fit.study, dict.fromkeys(np.ravel(list(strongest.index[:3]))))
    caption = (
        "The strongest posterior correlations. A strong one means that the data fix only a "
        f"combination. The first three are among: {meanings}."
    )
    named = strongest.set_axis([" and ".join(pair) for pair in strongest.index])
    return [Plot("correlations", caption, partial(fit_figures.correlations, named))]


def _reproduction_number(fit: Fit) -> list[Block]:
    study = fit.study
    r0 = fit.group("derived")["R0"]
    counting = "counting one transmission as one generation. The most active group dominates it."
    blocks: list[Block]
    if study.types:
        draws = {group.title: r0.sel(group=group.name).to_numpy() for group in study.types}
        blocks = [f"Each type has its own R0, {counting}"]
        blocks += [_r0_of_group(study, group, draws[group.title]) for group in study.types]
    else:
        draws = {"": r0.to_numpy()}
        blocks = [f"R0 is {_mean_and_interval(draws[''])}, {counting}"]
    if not study.declaration.r0_decides:
        blocks.append(description.NO_THRESHOLD)
    plot = Plot("R0", "The posterior of R0.", partial(fit_figures.reproduction_numbers, draws))
    return [*blocks, plot]


def _r0_of_group(study: Study, group: TypeGroup, draws: np.ndarray) -> str:
    each = " for each type" if len(group.members) > 1 else ""
    text = f"{group.title} has an R0 of {_mean_and_interval(draws)}{each}."
    below_one = np.sum(draws < 1)
    if below_one and study.declaration.r0_decides:
        text += f" In {below_one:,} of {len(draws):,} draws that is below 1, so it dies out."
    return text


def _mean_and_interval(draws: np.ndarray) -> str:
    low, high = np.nanquantile(draws, BAND)
    return f"{np.nanmean(draws):.2f} (95% interval {low:.2f} to {high:.2f})"
