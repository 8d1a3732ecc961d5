"""The model against rows of data: by age, by year, in a list, and as a table."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.predictions import KEYS, followed_rows
from hpvjax.inference.agreement import row_labels
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel, on_one_scale, steps
from hpvjax.report.page import Plot, format_cell, in_words
from hpvjax.report.style import BLUE, DOTTED, INK, VERMILION
from hpvjax.study.description import age_in_words
from hpvjax.study.study import Study
from hpvjax.tables.words import COMPARING, FALL, OF_ALL_TYPES, STANDARDISED_AGES

MOST_LISTED = 60  # rows
MISSED = "Data that the model misses"
_MOST_SERIES = 40
_MOST_SNAPSHOTS = 4

# What the legend calls the plain rows, and those that are `marked`.
Names: TypeAlias = tuple[str, str]


def rates_by_type(fit: Fit) -> xr.DataArray:
    """Return the draws of each measure, with an axis `type` even if the study has no types."""
    rates = fit.group("derived")["rate"]
    return rates if "type" in rates.dims else rates.expand_dims(type=[ALL_TYPES], axis=2)


def people_of(study: Study, sex: str) -> np.ndarray:
    """Return the weights [sex, age] of a mean over one sex or both. No age is left without any."""
    people = np.maximum(study.population.aged(0, np.inf), np.finfo(float).eps)
    return people * np.array([[sex in (x, "both")] for x in SEXES])


def is_of_everyone(data: pd.DataFrame) -> pd.Series:
    return data[["activity", "among", "born"]].isna().all(axis=1)


def with_misses(fitted: pd.DataFrame) -> pd.DataFrame:
    """Return a fit's table with its misses `marked`. Without an interval, a miss may be noise."""
    rows = fitted.reindex(columns=fitted.columns.union(["lower", "upper"]))
    return rows.assign(marked=~rows["inside"] & rows["lower"].notna())


def _by_mark(rows: pd.DataFrame, names: Names) -> Iterator[tuple[pd.DataFrame, Any, Any]]:
    """Give the plain rows and then those that are `marked`, with their points' kind and look."""
    is_marked = rows["marked"].to_numpy(bool)
    yield rows[~is_marked], "dots", {"colour": INK, "label": names[0], "size": 6}
    yield rows[is_marked], "squares", {"colour": VERMILION, "label": names[1], "size": 6}


def _draw_rows(panel: Panel, rows: pd.DataFrame, names: Names) -> None:
    """Draw each as a point, with a dotted line from `left` to `right` and its interval's bar."""
    for chosen, kind, look in _by_mark(rows, names):
        left, right, value = chosen["left"], chosen["right"], chosen["value"]
        middle = (left + right) / 2
        panel.bars(left, value, right, value, colour=look["colour"], size=1, dashes=DOTTED)
        panel.bars(middle, chosen["lower"], middle, chosen["upper"], colour=look["colour"])
        panel.draw(kind, middle, value, **look)


def snapshots(fit: Fit, table: pd.DataFrame, *times: float) -> Iterator[tuple[pd.Index, Plot]]:
    """Give rows and their figure by age, for each set of types, in a few years or at these times.

    They leave out any row that a series shows, or that would be alone in its panel.
    """
    study = fit.study
    fitted = with_misses(table)[["lower", "upper", "marked"]].reset_index(drop=True)
    data = study.data.reset_index(drop=True).assign(types=study.types_of_rows, when="", **fitted)
    if study.first_year:
        is_later = periods_of(data["year"])[:, 1] >= study.first_year  # false without a year
        data["when"] = data["year"].astype(object).where(is_later, "")
    elif data["time"].notna().any():
        data["when"] = data["time"].map("{:g}".format).where(data["time"].notna(), "")
    # A figure by age has no place for a row about some of the people, or for a ratio.
    data = data[
        is_of_everyone(data)
        & ~data["unit"].isin(COMPARING)
        & ~data["age"].isin(STANDARDISED_AGES)
        & (data["measure"] != VACCINATED.name)
        & ((data["when"] == "") | ~data.index.isin(drawn_series(study, least_rows=2).index))
    ]
    data = data[data.duplicated(["types", "when", "measure", "sex"], keep=False)]
    for types, own in data.sort_values(["time", "when"]).groupby("types", sort=False):
        known = own["when"].unique()
        shown = known[np.unique(np.linspace(0, len(known) - 1, _MOST_SNAPSHOTS).astype(int))]
        for when in dict.fromkeys([f"{x:g}" for x in times if f"{x:g}" in known] or shown):
            rows = own[own["when"] == when].sort_index()
            yield rows.index, _by_age(fit, rows, str(types), when)


def _by_age(fit: Fit, data: pd.DataFrame, types: str, when: str) -> Plot:
    """Return the model by age over rows of one period, in a panel for each measure and sex."""
    study = fit.study
    name, words, titles = "fit", " at the equilibrium", style.SEX_NAMES
    if when:
        name = f"fit-{when}"
        words = f" in {when}" if study.first_year else f" at year {when} (rates a year earlier)"
    if types != ALL_TYPES:
        name += f"-of-{style.file_name(types)}"
        words = f" for {study.title_of(types)}{words}"
    if study.types:
        titles = {sex: f"{title}: {study.title_of(types)}" for sex, title in titles.items()}
    edges = study.structure.followed.age_edges
    ages = data[["age_low", "age_high"]].clip(edges[0], edges[-1])
    data = data.assign(left=ages["age_low"] + 0.3, right=ages["age_high"] - 0.3)
    of_types = rates_by_type(fit).sel(type=types)
    is_stored = np.isin(study.design.times, of_types["time"])
    names = "Data, 95% interval" if data["lower"].notna().any() else "Data", MISSED
    panels = []
    for measure in (x for x in study.measures if x.name in set(data["measure"])):
        rows = data[data["measure"] == measure.name]
        by_time = of_types.sel(measure=measure.name).transpose(..., "time").to_numpy()
        rates = by_time @ study.design.periods[rows.index[0], is_stored]
        sexes = [sex for sex in SEXES_AND_BOTH if sex in set(rows["sex"])]
        own = [Panel(titles[sex], style.axis_label(measure)) for sex in sexes]
        for sex, panel in zip(sexes, own, strict=True):
            people = people_of(study, sex)
            draw_model_by_age(panel, (rates * people).sum(axis=1) / people.sum(axis=0), edges)
            _draw_rows(panel, rows[rows["sex"] == sex], names)
        panels += on_one_scale(own)
    caption = (
        f"The model by age and sex{words}, over the data. A dotted line spans a row's ages. "
        "The band is the uncertainty of the true rate, without survey noise."
    )
    columns = max(data["sex"].nunique(), 2)
    return Plot(name, caption, Chart(panels, "Age (years)", columns=columns, height=190))


def draw_model_by_age(panel: Panel, draws: np.ndarray, edges: tuple[float, ...]) -> None:
    """Draw the mean and the 95% band of rates that are by [draw, age]."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    ages, mean = steps(edges, draws.mean(axis=0))
    low, high = np.quantile(draws, BAND, axis=0).repeat(2, axis=1)
    panel.course(np.column_stack([ages, mean, low, high]), colour=BLUE, label="Model")


def drawn_series(study: Study, least_rows: int = 1) -> pd.DataFrame:
    """Return the rows of the series that `by_year` has room for, and that have so many."""
    rows = followed_rows(study).assign(marked=False)
    rows = rows[rows.groupby(KEYS)["first"].transform("size") >= least_rows]
    return rows[rows.groupby(KEYS, sort=False).ngroup() < _MOST_SERIES]


def _draw_model(panel: Panel, rows: pd.DataFrame) -> None:
    panel.course(rows[["year", "mean", "low", "high"]], colour=BLUE, label="Model")


def by_year(
    study: Study, data: pd.DataFrame, model: pd.DataFrame, draw: Callable = _draw_model
) -> Chart:
    """Return a panel for each of the `drawn_series`, over the model's values by year or time."""
    model = model.rename(columns={"time": "year"})
    model = model.assign(type=model.get("type", ALL_TYPES), among=model.get("among", ""))
    by_series = model.groupby(KEYS)
    # Rows without a year go in the first.
    first, last = data[["first", "last"]].fillna(model["year"].min()).to_numpy().T
    lower, upper = (x[data.index] for x in study.build_likelihood().bounds())
    data = data.assign(left=first - 0.4, right=last + 0.4, lower=lower, upper=upper)
    panels = []
    for keys, rows in data.groupby(KEYS, sort=False):
        name, types, among, sex, age, unit, baseline = map(str, keys)
        measure = study.measure_named(name)
        what = f"Fall in {measure.phrase}" if baseline else measure.title
        title = ", ".join(filter(None, [what, study.title_of(types) * (types != ALL_TYPES), among]))
        whom = f"{sex}, all ages" if age == "all" else f"{sex} {age_in_words(measure, age)}"
        panels.append(
            panel := Panel(title, f"{whom}, {f'% below {baseline}' if baseline else unit}")
        )
        draw(panel, by_series.get_group(keys))
        _draw_rows(panel, rows, ("Observed", "Held back"))
        panel.reach(0)
        panel.reach(100 * (unit == FALL))
    return Chart(panels, "Year", columns=3 if len(panels) in (5, 6, 9) else 4, height=110)


def labelled(study: Study, rows: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    """Return the table of the chosen rows of a study, with what `listed` needs to name them."""
    labels = pd.Series(row_labels(study))[chosen].str.replace(f" as {OF_ALL_TYPES}", "")
    titles = [f"{study.measure_named(x.measure).title} ({x.unit})" for x in rows.itertuples()]
    return rows.assign(label=[x.partition(", ")[2] for x in labels], panel=titles)


def listed(rows: pd.DataFrame, model_name: str = "", names: Names = ("", "")) -> Chart:
    """Return a line for each row, with the model's value below it, and axes for each `panel`.

    Each interval is drawn if the rows have it: their own, the model's, and that of a survey.
    """
    optional = ["lower", "upper", "model", "model_low", "model_high", "survey_low", "survey_high"]
    rows = rows[:MOST_LISTED].reindex(columns=rows.columns.union(optional))
    panels = []
    for title, own in rows.groupby("panel", sort=False):
        panels.append(panel := Panel(str(title), rows=list(own["label"]), reached=[(0, np.nan)]))
        own = own.assign(y=np.arange(len(own)) - 0.15)
        y = own["y"] + 0.3
        panel.bars(own["survey_low"], y, own["survey_high"], y, colour=BLUE, size=1)
        panel.bars(own["model_low"], y, own["model_high"], y, colour=BLUE, size=6, opacity=0.35)
        panel.dots(own["model"], y, colour=BLUE, label=model_name)
        for chosen, kind, look in _by_mark(own, names):
            y = chosen["y"]
            panel.bars(chosen["lower"], y, chosen["upper"], y, colour=look["colour"])
            panel.draw(kind, chosen["value"], y, **look)
    return Chart(panels, columns=1)


def rows_in_words(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows of the data for reading, with any standard, and each interval by its value."""
    measures = map(study.measure_named, rows["measure"])
    table = rows.assign(age=list(map(age_in_words, measures, rows["age"])))
    for name, *ends in (("value", "lower", "upper"), ("model", "model_low", "model_high")):
        cells = rows.reindex(columns=[name, *ends]).map(format_cell).to_numpy()
        table[name] = [x if low == high else f"{x} ({low} to {high})" for x, low, high in cells]
        table = table.drop(columns=ends, errors="ignore")
    return in_words(table)
