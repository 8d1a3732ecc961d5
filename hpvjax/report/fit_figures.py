"""The figures of a calibration: the model against the data, and the posterior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from hpvjax.forecast.predictions import KEYS, followed_rows
from hpvjax.inference.fit import BAND, Fit
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.row_figures import MISSED, draw_bars, draw_rows, is_missed
from hpvjax.report.small_panels import Panel, figure_of, on_one_scale, steps
from hpvjax.report.style import BLUE, GREY, INK, VERMILION
from hpvjax.study.description import age_in_words
from hpvjax.study.study import Study
from hpvjax.tables.words import FALL, STANDARDISED_AGES

MOST_PANELS = 60  # of parameters
_MOST_SERIES = 40


def rates_by_type(fit: Fit) -> xr.DataArray:
    """Return the draws of each measure, with an axis `type` even if the study has no types."""
    rates = fit.group("derived")["rate"]
    return rates if "type" in rates.dims else rates.expand_dims(type=[ALL_TYPES], axis=2)


def people_of(study: Study, sex: str) -> np.ndarray:
    """Return the weights [sex, age] of a mean over one sex or both. No age is left without any."""
    people = np.maximum(study.population.aged(0, np.inf), np.finfo(float).eps)
    return people * np.array([[sex in (x, "both")] for x in SEXES])


def drawn_series(study: Study) -> pd.DataFrame:
    """Return the rows that `fit_by_year` has room for."""
    rows = followed_rows(study)
    return rows[rows.groupby(KEYS, sort=False).ngroup() < _MOST_SERIES]


def fit_by_age(fit: Fit, table: pd.DataFrame, chosen: np.ndarray) -> Figure:
    """Return the model by age over the chosen rows, in a panel for each measure and sex.

    `chosen` is a mask of the data. The chosen rows must be of one set of types, and those of one
    measure must share one period. A standardised row calls for its panel, but has no place in it.
    """
    study = fit.study
    edges = study.structure.followed.age_edges
    data = study.data.assign(
        **table.reindex(columns=["lower", "upper"]),
        marked=is_missed(table),
        left=study.data["age_low"].clip(edges[0], edges[-1]) + 0.3,
        right=study.data["age_high"].clip(edges[0], edges[-1]) - 0.3,
        place=range(len(table)),
    )[chosen]

    measures = [measure for measure in study.measures if measure.name in set(data["measure"])]
    sexes = [sex for sex in SEXES_AND_BOTH if sex in set(data["sex"])]
    types = study.types_of_rows[chosen.argmax()]
    of_types = rates_by_type(fit).sel(type=types)
    titles = style.SEX_NAMES
    if study.types:
        titles = {sex: f"{name}: {study.title_of(types):.26}" for sex, name in titles.items()}
    names = "Data, 95% interval" if data["lower"].notna().any() else "Data", MISSED
    panels = []
    for measure in measures:
        rows = data[data["measure"] == measure.name]
        by_time = of_types.sel(measure=measure.name).transpose(..., "time").to_numpy()
        rates = by_time @ study.design.periods[rows["place"].iloc[0]]
        own = [Panel(titles[sex], style.axis_label(measure)) for sex in sexes]
        for sex, panel in zip(sexes, own, strict=True):
            people = people_of(study, sex)
            _draw_model_by_age(panel, (rates * people).sum(axis=1) / people.sum(axis=0), edges)
            is_drawn = (rows["sex"] == sex) & ~rows["age"].isin(STANDARDISED_AGES)
            draw_rows(panel, rows[is_drawn], names, 4.5)
        panels += on_one_scale(own)
    return figure_of(panels, "Age (years)", columns=len(sexes), height=2.2, whole_x=True)


def _draw_model_by_age(panel: Panel, draws: np.ndarray, edges: tuple[float, ...]) -> None:
    """Draw the mean and the 95% band of rates that are by [draw, age]."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    ages, mean = steps(edges, draws.mean(axis=0))
    low, high = np.quantile(draws, BAND, axis=0).repeat(2, axis=1)
    panel.fill_between(ages, low, high, color=BLUE, alpha=0.25, lw=0, label="Model, 95% band")
    panel.plot(ages, mean, color=BLUE, linewidth=1.6, label="Model, mean")


def fit_by_year(study: Study, series: pd.DataFrame, is_held: np.ndarray | bool = False) -> Figure:
    """Return a panel for each series that the data follow through vaccination, over the model.

    `series` holds the model's values, by `programme` and `year`. `is_held` is a mask of the rows
    of the data that were held back from the fit.
    """
    lower, upper = study.build_likelihood().bounds()
    marks = pd.DataFrame({"lower": lower, "upper": upper, "marked": is_held})
    data = drawn_series(study).drop(columns=["lower", "upper"]).join(marks)
    earliest = series["year"].min()  # where rows without a year go
    data["left"] = data["first"].fillna(earliest) - 0.4
    data["right"] = data["last"].fillna(earliest) + 0.4
    model = series.assign(type=series.get("type", ALL_TYPES), among=series.get("among", ""))
    by_series = model.groupby(KEYS)
    panels = []
    for keys, rows in data.groupby(KEYS, sort=False):
        panel = Panel(_series_title(study, *map(str, keys)))
        style.draw_bands(panel, by_series.get_group(keys), "year")
        draw_rows(panel, rows, ("Observed", "Held back"), 3.5)
        panel.reach(0)
        panel.reach(100 * (rows["unit"].iloc[0] == FALL))
        panels.append(panel)
    columns = 3 if len(panels) in (5, 6, 9) else 4
    return figure_of(panels, "Year", columns=columns, height=1.2, whole_x=True)


def _series_title(
    study: Study, measure: str, types: str, among: str, sex: str, age: str, unit: str, baseline: str
) -> str:
    """Return what is measured, of which types, in whom and in what unit, on three lines."""
    what = f"{study.measure_named(measure).title:.30}"
    if baseline:
        what = f"Fall in {study.measure_named(measure).phrase:.24}"
        unit = f"% below {baseline}"
    whom = style.whom(sex, age_in_words(study.measure_named(measure), age))
    which = ", ".join(filter(None, [f"{study.title_of(types):.22}" * (types != ALL_TYPES), among]))
    return f"{what}\n{which}\n{whom}, {unit}" if which else f"{what}\n{whom}\n{unit}"


def model_against_data(study: Study, table: pd.DataFrame) -> Figure:
    """Return every row against the model's value for it, in a panel for each measure and unit."""
    panels = []
    for (measure, unit), rows in table.groupby(["measure", "unit"], sort=False):
        panel = Panel(f"{study.measure_named(str(measure)).title:.26}\n({unit})")
        value = rows["value"]
        ends = [0, value.max()]
        panel.plot(ends, ends, color=GREY, linewidth=1)
        draw_bars(panel, rows["model_low"], value, rows["model_high"], value, c=BLUE, alpha=0.4)
        panel.plot(rows["model"], value, ls="", marker="o", color=BLUE, markersize=3)
        panels.append(panel)
    return figure_of(panels, "Model", "Data", height=3)


def priors_and_posteriors(fit: Fit, truth: np.ndarray | None = None) -> Figure:
    """Return a panel for each parameter, with its prior's density over a histogram of its draws."""
    values = fit.values()
    ends = np.quantile(values, [0.0005, 0.998, 0.001, 0.995], axis=0).T
    panels = []
    for column, (label, prior) in enumerate(fit.study.columns[:MOST_PANELS]):
        panel = Panel(label)
        counts, bins = np.histogram(values[:, column], 30, tuple(ends[column, :2]))
        heights = counts / len(values) / np.diff(bins)
        panel.histogram(heights, bins, color=BLUE, alpha=0.6, label="Posterior")

        # The long tail of an unbounded prior is cut, or it would squeeze the posterior to a line.
        is_bounded = np.isfinite(prior.support).all()
        prior_levels = [0.001, 0.999] if is_bounded else [0.02, 0.9]
        in_view = [*prior.quantile(prior_levels), *ends[column, 2:]]
        if truth is not None:
            in_view.append(truth[column])
        x = np.linspace(min(in_view), max(in_view), 200)
        density = prior.density(x)
        top = 1.05 * max(heights.max(), np.quantile(density, 0.95))
        panel.plot(x, np.where(density > top, np.nan, density), color=INK, lw=1, label="Prior")
        panel.reach(top)
        if truth is not None:
            panel.plot(truth[[column] * 2], [0, top], color=VERMILION, ls="--", label="Truth")
        panels.append(panel)
    return figure_of(panels, "Value (durations in years)", "Density", columns=5, has_y_axis=False)


def traces(fit: Fit) -> Figure:
    """Return a panel for each parameter, with the first four chains after warm-up."""
    sizes = fit.group("posterior").sizes
    chains = fit.values().reshape(sizes["chain"], sizes["draw"], -1)[:4]
    thin = fit.run["thin"]
    first_kept = (fit.run["warmup"] // thin + 1) * thin
    iteration = first_kept + thin * np.arange(sizes["draw"])
    stride = max(1, sizes["draw"] // 200)
    panels = list(map(Panel, fit.study.labels[:MOST_PANELS]))
    for column, panel in enumerate(panels):
        for chain, colour in zip(chains, style.PALETTE, strict=False):
            panel.plot(iteration[::stride], chain[::stride, column], color=colour, linewidth=0.5)
    return figure_of(panels, "Iteration", columns=5, x_text=EngFormatter(sep=""))


def correlations(matrix: pd.DataFrame) -> Figure:
    """Return a heat map of a correlation matrix, below its diagonal."""
    matrix = matrix.iloc[:MOST_PANELS, :MOST_PANELS]
    margin = 0.45 + 0.065 * max(map(len, matrix.index))
    height = 4.6 if len(matrix) <= 20 else 7.2
    figure, axes = style.one_panel(height, left=margin, bottom=margin)
    below_diagonal = np.where(np.tri(len(matrix), k=-1), matrix, np.nan)
    image = axes.imshow(below_diagonal, cmap="RdBu_r", vmin=-1, vmax=1)
    size = 8 if len(matrix) <= 36 else 6
    axes.set(xticks=[], yticks=[])  # plain text is much quicker to draw
    for place, label in enumerate(matrix.index):
        axes.text(-0.7, place, label, size=size, ha="right", va="center")
        axes.text(place, len(matrix) - 0.3, label, size=size, ha="center", va="top", rotation=90)
    axes.set_anchor("C")
    figure.colorbar(image, axes.inset_axes((0.85, 0.45, 0.035, 0.5)), label="Correlation")
    return figure


def reproduction_numbers(draws: Mapping[str, np.ndarray]) -> Figure:
    """Return a histogram of the draws of R0 under each title."""
    panels = [Panel(f"{title:.32}") for title in draws]
    for r0, panel in zip(draws.values(), panels, strict=True):
        counts, bins = np.histogram(r0[np.isfinite(r0)].round(6), 30)  # a fixed R0 has no range
        panel.histogram(counts, bins, color=BLUE, alpha=0.6)
    return figure_of(panels, "R0 (new infections for each infection)", "Draws", height=1.5)
