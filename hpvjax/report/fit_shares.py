"""The sections of a fit's report on the headline's shares: by HPV type, and by the stratum."""

import numpy as np
import pandas as pd

from hpvjax.forecast.phrases import figure, with_and_without
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods.design import as_percentage
from hpvjax.model.history import Measure
from hpvjax.model.measures import View
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.fit_figures import draw_model_by_age, is_of_everyone, people_of, rates_by_type
from hpvjax.report.page import Plot, Section
from hpvjax.tables.words import OF_ALL_TYPES


def type_section(fit: Fit) -> Section:
    """Give each group's share of the headline. A study without types has none."""
    if not fit.study.types:
        return
    headline = fit.study.headline
    note = "One person can have several types, so the shares can add up to over 100%."
    yield (
        f"Each group's share of {headline.phrase} before vaccination, in {_whom(headline)} of all "
        "ages, with its 95% interval. It is at the equilibrium, or in the year of the data's own "
        f"row. {'Whatever is missing from 100% has other causes.' if headline.is_rate else note}"
    )
    yield shares_of_headline(fit).rename(columns={"mean": "share (%)"})


def _whom(measure: Measure) -> str:
    return f"{measure.sex}s" if measure.sex in SEXES else "both sexes"


def shares_of_headline(fit: Fit) -> pd.DataFrame:
    """Return each group's value as a percentage of that of all types, before vaccination.

    Where a data row is of the same thing, its fitted value is taken, so that the two agree.
    """
    study = fit.study
    headline = study.headline
    rates = fit.group("derived")["rate"].sel(measure=headline.name).isel(time=-1)
    overall = (rates * people_of(study, headline.sex or "both")).sum(["sex", "age"], skipna=False)
    whole = overall.sel(type=ALL_TYPES).to_numpy()
    rows = []
    for group in study.types:
        shares = as_percentage(overall.sel(type=group.name).to_numpy(), whole, is_fall=False)
        low, high = np.nanquantile(shares, BAND)
        rows.append({"types": group.title, "mean": np.nanmean(shares), "low": low, "high": high})
    table = pd.DataFrame(rows, [group.name for group in study.types])
    data = study.data
    is_the_same = (
        (data["unit"] == OF_ALL_TYPES)
        & (data["measure"] == headline.name)
        & (data["age"] == "all")
        & (data["sex"] == (headline.sex or "both"))
        & is_of_everyone(data)
        & ((study.design.periods[: len(data), -1] == 1) | (study.programme is None))
    ).to_numpy()
    fitted = fit.group("fitted")[["model", "model_low", "model_high"]].to_dataframe()
    fitted = fitted.set_axis(study.types_of_rows).set_axis(["mean", "low", "high"], axis=1)
    table.update(fitted[is_the_same].groupby(level=0).first())
    return table.reset_index(drop=True)


def level_section(fit: Fit) -> Section:
    """Give the headline by age in the stratum and outside it, and the stratum's share of cases.

    A fit holds a level's rates only if some row of the data is of it, or is a ratio to it.
    """
    study = fit.study
    stratum = study.people.stratum
    if stratum is None or View(among=stratum.name) not in study.views:
        return
    headline = study.headline
    years = study.design.times[np.isfinite(study.design.times)]
    year = int(years[-1]) if len(years) else study.people.population_year
    rates = rates_by_type(fit).sel(measure=headline.name).sel(time=year if len(years) else np.inf)
    ages = study.structure.followed
    people = study.people.by_year(study.structure, np.array(year))
    people = people * (people_of(study, headline.sex or "both") > 0)
    in_stratum = people * stratum.shares_in(np.array(year), ages)

    def cases(among: str, whose: np.ndarray) -> np.ndarray:
        """Return them by [draw, age], but for the measure's unit."""
        return (rates.sel(type=View(among=among).name).to_numpy() * whose).sum(axis=1)

    titles = with_and_without(stratum)
    panels = []
    for among, whose in zip(titles, (in_stratum, people - in_stratum), strict=True):
        if View(among=among) in study.views:
            panels.append(panel := Panel(f"People {titles[among]}", style.axis_label(headline)))
            by_age = cases(among, whose) / np.maximum(whose.sum(axis=0), np.finfo(float).tiny)
            draw_model_by_age(panel, by_age, ages.age_edges)
    share = cases(stratum.name, in_stratum).sum(axis=1) / cases("", people).sum(axis=1)
    whom = _whom(headline)
    yield (
        f"In {year}, people {titles[stratum.name]} have {figure(share, '.0%')} of the "
        f"{headline.counted_as} of {headline.phrase} in {whom}."
    )
    caption = f"The model in {whom} in {year}, with its 95% band. Each panel has its own scale."
    yield Plot("levels", caption, Chart(panels, "Age (years)"))
