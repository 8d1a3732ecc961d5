"""Rows from elsewhere, for what a country's own data lack and a fit cannot do without."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hpvjax.model.types import ALL_TYPES
from hpvjax.study.files.countries import Country, type_shares
from hpvjax.study.study import Study
from hpvjax.tables.words import OF_ALL_TYPES

_COLUMNS = ["measure", "type", "sex", "age", "value", "lower", "upper", "unit"]
_LOG_ODDS_EITHER_WAY = 0.6  # a region's share, as a guess at one country's
_SURVEYS_YEAR, _RATIO_YEAR = 2005, 2015  # roughly, where rows need a year
_SWEEPS = 50
_LEAST_SHARE = 0.5  # per cent, so that a user's rounded shares leave every group some cancers


def stand_ins(country: Country, study: Study) -> tuple[pd.DataFrame, list[str]]:
    """Return rows for what the study's own lack, and what each kind is called in reports."""
    region, regional = type_shares(country)
    rows = []
    for group, share in _missing_shares(study, regional).items():
        low, high = 100 * expit(logit(share / 100) + _LOG_ODDS_EITHER_WAY * np.array([-1, 1]))
        rows.append(("cancer", group, "female", "all", share, low, high, OF_ALL_TYPES))
    named = [f"the types' shares of cancers in {region} (Serrano et al. 2012)"] if rows else []
    if not (study.data["measure"] == "prevalence").any():
        # Bruni et al. 2010 (doi:10.1086/657321); it ranges from 1% to 8% between populations.
        rows.append(("prevalence", "16", "female", "18-64", 3.2, 1, 8, "%"))
        named.append("the world's prevalence of HPV-16 in women (Bruni et al. 2010)")
    if not (study.data["measure"] == "precancer").any():
        # The mean and range of 0.7% in West Bengal (Mittal et al. 2014, World Cancer Congress),
        # 2.0% in rural India (doi:10.1002/ijc.27633), and 1.3% in urban and 2.7% in rural China
        # (Zhao et al. 2012, doi:10.1002/ijc.27571).
        rows.append(("precancer", ALL_TYPES, "female", "30-49", 1.7, 0.7, 2.7, "%"))
        named.append("precancer in four surveys of unscreened women in India and China")
    table = pd.DataFrame(rows, columns=_COLUMNS).round(1)
    if study.people.stratum is None:
        return table, named
    # Those surveys are of women of whom few had HIV, or had been vaccinated.
    among = np.where(table["measure"] == "cancer", "", "not hiv")
    table = table.assign(among=among, year=_SURVEYS_YEAR)
    if not ((study.data["measure"] == "cancer") & (study.data["among"] == "hiv")).any():
        ratio = ("cancer", ALL_TYPES, "female", "25-64", 4.1, 2.3, 6.6, "ratio", "hiv", _RATIO_YEAR)
        table.loc[len(table)] = ratio
        named.append("the ratio of cancer in women with HIV to that in others (Liu et al. 2018)")
    return table, named


def _missing_shares(study: Study, regional: pd.Series) -> dict[str, float]:
    """Return the share of cancers of each group that the study's rows would let die out.

    The priors allow any group an R0 below 1. Only a row of its own rules that out, since the other
    groups' shares can stretch to 100%. The region's shares are scaled to agree with the study's.
    """
    by_group = {
        "hpv16": regional["hpv16"],
        "hpv18": regional["hpv18"],
        "five": regional["nine_valent"] - regional["hpv16"] - regional["hpv18"],
        "other": 100 - regional["nine_valent"],
    }
    members = {x.types.name: list(x.types.members or ()) for x in study.views}
    by_type = pd.Series(
        {x: share / len(members[name]) for name, share in by_group.items() for x in members[name]}
    )
    typed = study.data[(study.data["measure"] == "cancer") & (study.data["type"] != ALL_TYPES)]
    shares = typed[typed["unit"] == OF_ALL_TYPES].groupby("type")["value"].mean()
    for _ in range(_SWEEPS):
        for name, share in shares.clip(_LEAST_SHARE, 100 - _LEAST_SHARE).items():
            inside = by_type.index.isin(members[name])
            now = by_type[inside].sum()
            by_type *= np.where(inside, share / now, (100 - share) / (100 - now))

    missing = [
        name
        for name in by_group
        if not any({*members[own]} <= {*members[name]} for own in typed["type"])
    ]
    return {name: max(by_type[members[name]].sum(), _LEAST_SHARE) for name in missing}
