"""The section of a fit's report that gives each group of HPV types' share of the headline."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.ages import ALL_AGES, with_means
from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods.design import as_percentage
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.page import Block, Plot
from hpvjax.study.description import age_in_words
from hpvjax.study.study import Study
from hpvjax.tables.words import OF_ALL_TYPES

_LONGEST_LABEL = 70  # characters


def rows_of_all_types(study: Study) -> np.ndarray:
    """Return a mask of the rows that give some types' share of all."""
    return np.array(study.data["unit"] == OF_ALL_TYPES)


def type_section(fit: Fit) -> list[Block]:
    """Return the groups' shares, and any data on such shares. A study without types has none."""
    study = fit.study
    if not study.types:
        return []
    headline = study.headline
    whose = f"{headline.sex}s" if headline.sex in SEXES else "both sexes"
    caption = (
        f"Each group's share of {headline.phrase} before vaccination, in {whose} of all ages, "
        "with its 95% interval."
    )
    if headline.is_rate:
        caption += " Whatever is missing from 100% has other causes."
    else:
        caption += " One person can have several types, so the shares can add up to over 100%."
    shares = shares_of_headline(fit)
    blocks: list[Block] = [
        Plot("shares", caption, partial(_shares, study, shares)),
        shares.rename(columns={"mean": "share (%)"}),
    ]
    if rows_of_all_types(study).any():
        caption = f"Each row in '{OF_ALL_TYPES}', against the model's value for it."
        blocks.append(Plot("shares-observed", caption, partial(_against_data, fit)))
    return blocks


def shares_of_headline(fit: Fit) -> pd.DataFrame:
    """Return each group's value as a percentage of that of all types, before vaccination."""
    study = fit.study
    headline = study.headline
    rates = fit.group("derived")["rate"].sel(measure=headline.name).isel(time=-1)
    overall = with_means(study, rates).sel(sex=headline.sex or "both", age=ALL_AGES)
    whole = overall.sel(type=ALL_TYPES).to_numpy()
    rows = []
    for group in study.types:
        shares = as_percentage(overall.sel(type=group.name).to_numpy(), whole, is_fall=False)
        low, high = np.nanquantile(shares, BAND)
        rows.append({"types": group.title, "mean": np.nanmean(shares), "low": low, "high": high})
    return pd.DataFrame(rows)


def _shares(study: Study, shares: pd.DataFrame) -> Figure:
    """Return a bar for each group."""
    labels = shares["types"].str[:_LONGEST_LABEL]
    left = 0.3 + 0.075 * labels.str.len().max()
    figure, axes = style.one_panel(1.1 + 0.3 * len(shares), left=left)
    y = np.arange(len(shares))
    axes.barh(y, shares["mean"], color=style.type_colours(len(shares)))
    axes.hlines(y, shares["low"], shares["high"], color=style.INK, linewidth=1.2)
    axes.set_yticks(y, labels)
    axes.set(
        xlim=(0, 100),
        ylim=style.top_down(len(shares)),
        xlabel=f"{study.headline.title} ({OF_ALL_TYPES})",
    )
    return figure


def _against_data(fit: Fit) -> Figure:
    """Return a line for each row that is a share of all types, with the model's value below it."""
    study = fit.study
    table = fit.table().reindex(columns=[*study.data, "model", "model_low", "model_high", "inside"])
    rows = table.assign(type=study.types_of_rows)[rows_of_all_types(study)]
    labels = []
    for row in rows.itertuples():
        measure = study.measure_named(str(row.measure))
        year = f", {row.year}" if pd.notna(row.year) else ""
        whom = style.whom(str(row.sex), age_in_words(measure, str(row.age)))
        label = f"{study.title_of(str(row.type))} in {measure.phrase}, {whom}{year}"
        labels.append(label[:_LONGEST_LABEL])
    left = 0.3 + 0.065 * max(map(len, labels))
    figure, axes = style.one_panel(1.1 + 0.35 * len(rows), left=left)
    y = np.arange(len(rows))
    below = y + 0.15
    axes.hlines(below, rows["model_low"], rows["model_high"], color=style.BLUE, lw=4, alpha=0.4)
    axes.plot(rows["model"], below, "|", color=style.BLUE, ms=9, label="Model, 95% interval")
    for chosen, colour, marker, label in (
        (rows["inside"], style.INK, "o", "Data, 95% interval"),
        (~rows["inside"], style.VERMILION, "D", "Data that the model misses"),
    ):
        if chosen.any():
            data = rows[chosen]
            above = y[chosen] - 0.15
            axes.hlines(above, data["lower"], data["upper"], color=colour, linewidth=1.2)
            axes.plot(data["value"], above, marker, color=colour, markersize=4.5, label=label)
    axes.set_yticks(y, labels, fontsize=8)
    axes.set(xlim=(0, 100), ylim=style.top_down(len(rows)), xlabel=OF_ALL_TYPES)
    return style.add_legend(figure)
