"""The section of a fit's report that gives each group of HPV types' share of the headline."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.inference.fit import BAND, Fit
from hpvjax.likelihoods.design import as_percentage
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.fit_figures import people_of
from hpvjax.report.page import Block, Plot
from hpvjax.report.row_figures import against_fit
from hpvjax.study.study import Study
from hpvjax.tables.words import OF_ALL_TYPES

_LONGEST_LABEL = 70  # characters


def rows_of_all_types(study: Study) -> np.ndarray:
    """Return a mask of the rows that give some types' share of all."""
    return np.array(study.data["unit"] == OF_ALL_TYPES)


def type_section(fit: Fit, fitted: pd.DataFrame) -> list[Block]:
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
        draw = partial(against_fit, study, fitted, rows_of_all_types(study))
        blocks.append(Plot("shares-observed", caption, draw))
    return blocks


def shares_of_headline(fit: Fit) -> pd.DataFrame:
    """Return each group's value as a percentage of that of all types, before vaccination."""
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
