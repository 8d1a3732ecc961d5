"""What HIV adds to a country's study: its table, the years of the rows, and ratios in the flows."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from hpvjax.model.history import History
from hpvjax.sections import Raw
from hpvjax.study.files.countries import Country, demography_of, is_country
from hpvjax.study.files.declarations import history_as_settings
from hpvjax.study.files.hiv_stand_in import stand_in_table
from hpvjax.study.study import Study
from hpvjax.tables import clean_table
from hpvjax.tables.by_year_and_age import clean_stratum, read_stratum
from hpvjax.tables.hiv_series import EXAMPLE, INDICATOR, read_series, typed_series
from hpvjax.tables.text_files import path_from

HivSource: TypeAlias = str | Path | Mapping[int, float]
RATES_YEAR = 2020  # of cancer rates that give none; the people of this year weigh every row
ADVICE = (
    "This study leaves out HIV. That matters in eastern and southern Africa, and wherever more "
    "than about 1% of adults have it. To add it, download the World Bank's series from "
    f"https://data.worldbank.org/indicator/{INDICATOR} and give that file to init as --hiv FILE, "
    f"or type the per cent at 15-49 as --hiv {EXAMPLE}."
)
_RATIOS = {
    "hiv_catching": ("S -> I",),
    "hiv_clearing": ("I -> D", "I -> P", "I -> S"),
    "hiv_progression": ("L -> C",),
    "hiv_regression": ("C -> L",),
    "hiv_invasion": ("C -> U",),
}


def hiv_table(source: HivSource, country: Country) -> tuple[pd.DataFrame, bool]:
    """Return the shares by year, sex and age, and whether they are a stand-in from a series."""
    if isinstance(source, Mapping) or (
        isinstance(source, str) and "=" in source and not os.path.exists(source)
    ):
        series = typed_series(source)
    else:
        path = path_from(source)
        series = read_series(path, country.name, partial(is_country, country=country))
        if series is None:
            return clean_stratum(read_stratum(path)), False
    table = stand_in_table(series, demography_of(country))
    return table.rename(columns={"share": "share (%)"}), True


def with_cancer_dated(study: Study) -> pd.DataFrame:
    """Return the study's rows to write, with a year for each of cancer or deaths that has none."""
    rows = study.data
    is_undated = rows["year"].isna() & rows["measure"].isin(["cancer", "deaths"])
    return clean_table(rows.assign(year=rows["year"].mask(is_undated, str(RATES_YEAR))))


def history_with_hiv(history: History) -> dict[str, Raw]:
    """Return the [history] of `cervical-cancer`, with each ratio in the flows that it changes."""
    settings = history_as_settings(history)
    flows = settings["flows"]
    for ratio, names in _RATIOS.items():
        flows |= {name: f"{flows[name]} * {ratio} ** hiv" for name in names}
    flows["L -> P"] = flows["L -> P"].replace("clearance", "clearance * hiv_clearing ** hiv")
    return settings
