"""Write a country's study of cervical cancer: its tables, stand-ins and programmes to compare."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.model.structure import STANDARDS
from hpvjax.study.files.countries import Country, is_country
from hpvjax.study.files.declarations import measures_as_settings
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.stand_ins import stand_ins
from hpvjax.study.files.writing import STUDY_FILE, comment, line
from hpvjax.study.study import Study
from hpvjax.tables.gbd import gbd_mappings
from hpvjax.tables.mappings import mapping_for
from hpvjax.tables.words import STANDARDISED

BASE = "cervical-cancer"
ECONOMICS_FILE = "economics.toml"
_RATES_FILE = "rates.csv"
_STAND_INS_FILE = "stand-ins.csv"
_HIGHEST_RATE = 200  # per 100,000; no country's standardised rate is above 100
# Of one dose. PRIME's prices go by group of countries and not by vaccine, so these are guesses.
_BIVALENT = """vaccine = "bivalent"
price = 4.5  # REPLACE. PRIME has 2.90, 4.50, 13.50 or 30.81 a dose, by group of countries"""
_NONAVALENT = """vaccine = "nonavalent"
price = 13.5  # REPLACE. Assumed: the next of PRIME's prices above the bivalent vaccine's"""
_ECONOMICS = """\
# Costs and health. REPLACE marks what is not your country's own. Any amount may be a prior.
currency = "US$"
# REPLACE these notes as you go, since reports show them.
notes = '''Stand-ins, which are not this country's own figures: the price of a dose of each
vaccine, its delivery, the cost of treating a cancer, and that of screening.'''
first_year = {year} # Totals run from this year, and are discounted to it
discount = 0.03   # A year, as in WHO's PRIME app of 2025
# threshold =     # REPLACE: what one DALY is worth to you. PRIME takes half of GDP a head
price = 4.5       # REPLACE. For a programme that gives none. Each in programmes/ has its own
delivery = 5.26   # REPLACE. For each dose, from PRIME

# Health lost is in DALYs, from the disability weights of the Global Burden of Disease study 2017.
[outcomes.cancer]
cost = 640         # REPLACE. PRIME's figure for India, in US$ of 2017
health_lost = 0.3  # 0.288 for 4.8 months of treatment, and 0.049 for an assumed four years after

[outcomes.deaths]
fatal = true       # It also loses the years that were left
health_lost = 0.4  # 0.451 for 9.2 months with metastases, and 0.540 for the last month
"""
_TO_EDIT = """
# If nobody has been vaccinated, uncomment this line. Surveys dated after 2006 need it.
# programme = "none"
# If people have been, uncomment these lines instead, and say who and when.
# [programme]
# vaccine = "bivalent"
# price = 4.5  # REPLACE
# entry = [{ sex = "female", age = 10, coverage = 0.5, first_year = 2019 }]

[model]
ageing = "cohorts"  # By birthdays; or "groups", at a constant rate as in the paper

[parameters]
# Give what you know of the country. `hpvjax describe` lists every parameter.
# debut = "normal(18, 1.2)"       # The median age at first sex
# screening = 0                   # Precancers found and cured, a year; about 0.15 in the US
"""
# Each comes on top of any past vaccination, from the year YEAR.
_GIRLS = 'entry = [{ sex = "female", age = 9, coverage = 0.9, first_year = YEAR }]'
PROGRAMMES = {
    "programmes/girls.toml": ["# 90% of girls, at age 9", _BIVALENT, _GIRLS],
    "programmes/girls-with-catch-up.toml": [
        "# The same, and once 90% of those aged 9-18",
        _BIVALENT,
        _GIRLS,
        'campaign = [{ sex = "female", ages = "9-18", coverage = 0.9, year = YEAR }]',
    ],
    "programmes/both-sexes.toml": [
        "# 90% of girls and of boys, at age 9",
        _BIVALENT,
        _GIRLS.replace("female", "both"),
    ],
    "programmes/nine-valent.toml": ["# 90% of girls, with nine types", _NONAVALENT, _GIRLS],
    "programmes/screening.toml": [
        "# Precancers are found and cured at 0.15 a year more, about the rate in the US",
        'change = [{ year = YEAR, set = { screening = "screening + 0.15" } }]',
        "# REPLACE: this yearly cost for each woman is an assumption, with no source",
        'cost = [{ sex = "female", ages = "25-64", per_person = 2 }]',
    ],
}


def country_files(
    country: Country,
    table: Mapping[str, Any] | None,
    incidence: float | None,
    mortality: float | None,
) -> dict[str, str | bytes]:
    """Return each file's content, by its path within the study's folder.

    `table` is the country's own file, with the keys that say how to read it.
    """
    files: dict[str, str | bytes] = {}
    sources: list[dict] = []  # as the study file will name them
    to_read: list = []  # the same, before anything is written
    if table is not None:
        path = table["file"]
        to_read = _mappings(country, table)
        name = f"data{path.suffix.lower() if path.suffix.isascii() else ''}"
        files[name] = path.read_bytes()
        sources = [mapping | {"file": name} for mapping in to_read]
    if incidence is not None or mortality is not None:
        rates = _standardised_rows(incidence, mortality)
        files[_RATES_FILE] = rates.to_csv(index=False, lineterminator="\n")
        sources.append({"file": _RATES_FILE})
        to_read.append(rates)
    if not sources:
        raise InputError(
            "--country needs the country's cancer rates: a table with --data FILE, or --incidence "
            "and --mortality, which GLOBOCAN gives as ASR (World)."
        )

    # Whether people were vaccinated is for the user to say, in the file that is being written.
    own = load_study(BASE, data=to_read, country=country.name, programme="none")
    borrowed, named = stand_ins(country, own)
    description = f"Cervical cancer in {country.name}."
    if named:
        files[_STAND_INS_FILE] = borrowed.to_csv(index=False, lineterminator="\n")
        sources.append({"file": _STAND_INS_FILE})
        description += f" Stand-ins, which are not this country's own data: {'; '.join(named)}."
    description += f" {load_study(BASE).description}"
    year = str(date.today().year + 1)
    files[ECONOMICS_FILE] = _ECONOMICS.format(year=year)
    for name, (title, *rest) in PROGRAMMES.items():
        files[name] = "\n".join([title, "adds = true", *rest, ""]).replace("YEAR", year)
    return {STUDY_FILE: _study(country, description, sources) + _measures(own)} | files


def _mappings(country: Country, table: Mapping[str, Any]) -> list[dict]:
    """Return how to read the table. The user's keys amend those that suit a known export."""
    own = mapping_for(table).model_dump(exclude_defaults=True)
    known = gbd_mappings(table["file"], partial(is_country, country=country))
    return [own | {key: x | own.get(key, {}) for key, x in one.items()} for one in known or [{}]]


def _standardised_rows(incidence: float | None, mortality: float | None) -> pd.DataFrame:
    rows = []
    for flag, measure, rate in (
        ("incidence", "cancer", incidence),
        ("mortality", "deaths", mortality),
    ):
        if rate is None:
            continue
        if not 0 < rate <= _HIGHEST_RATE:
            raise InputError(
                f"--{flag} is {rate:g}; expected a Segi-standardised rate per 100,000 women, "
                f"above 0 and at most {_HIGHEST_RATE}."
            )
        rows.append((measure, "female", "segi-standardised", rate, "per 100000"))
    if incidence is not None and mortality is not None and mortality > incidence:
        raise InputError(
            f"--mortality is {mortality:g}, which is above --incidence, {incidence:g}; expected "
            "no more deaths than cancers. Are they swapped?"
        )
    return pd.DataFrame(rows, columns=["measure", "sex", "age", "value", "unit"])


def _study(country: Country, description: str, sources: list[dict]) -> str:
    tables = [source if len(source) > 1 else source["file"] for source in sources]
    lines = [
        *comment(f"Cervical cancer in {country.name}. Replace any stand-ins by its own data."),
        line("base", BASE),
        line("name", country.name),
        line("description", description),
        line("country", country.name, "For the UN's figures on its people"),
        line("economics", ECONOMICS_FILE, "Costs and health, which change no fit"),
        "data = [",
        *(f"  {line('x', table).removeprefix('x = ')}," for table in tables),
        "]",
    ]
    return "\n".join(lines) + "\n" + _TO_EDIT


def _measures(study: Study) -> str:
    """Return the base's measures on the standard of the study's own rates, if that is another."""
    ages = study.data["age"].tolist()
    used = [weights for name, weights in STANDARDS.items() if f"{name}-{STANDARDISED}" in ages]
    if not used or used == [study.headline.standard]:
        return ""
    standard = next(weights for weights in used if weights != study.headline.standard)
    measures = [replace(x, standard=standard) if x.standard else x for x in study.measures]
    note = (
        "Forecasts, and the WHO's threshold of 4 for elimination, are on the standard of your own "
        'rates. With standard = "who", rates are about a tenth higher than with "segi".'
    )
    tables = [line(name, table) for name, table in measures_as_settings(measures).items()]
    return "\n".join(["", *comment(note), "[measures]", *tables, ""])
