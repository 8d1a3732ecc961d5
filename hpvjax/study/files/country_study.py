"""Write a country's study of cervical cancer: its tables, stand-ins and programmes to compare."""

from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hpvjax.errors import InputError, warn
from hpvjax.study.files.countries import Country, is_country, type_shares
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.writing import STUDY_FILE, comment, line
from hpvjax.tables.gbd import gbd_mappings
from hpvjax.tables.words import OF_ALL_TYPES

BASE = "cervical-cancer"
PROGRAMMES_FOLDER = "programmes"
ECONOMICS_FILE = "economics.toml"
_RATES_FILE = "rates.csv"
_STAND_INS_FILE = "stand-ins.csv"
_HIGHEST_RATE = 200  # per 100,000; no country's standardised rate is above 100
_LOG_ODDS_EITHER_WAY = 0.6  # a region's share, as a guess at one country's
_ECONOMICS = """\
# Costs and health. REPLACE marks what is not your country's own. Any amount may be a prior.
currency = "US$"
# REPLACE these notes as you go, since reports show them.
notes = '''Stand-ins, which are not this country's own figures: the price of a dose, which is the
same for every vaccine here, its delivery, the cost of treating a cancer, and that of screening.'''
discount = 0.03   # A year, as in WHO's PRIME app of 2025
# threshold =     # REPLACE: what one DALY is worth to you. PRIME takes half of GDP a head
price = 4.5       # REPLACE. PRIME has 2.90, 4.50, 13.50 or 30.81 a dose, by group of countries
delivery = 5.26   # REPLACE. For each dose, from PRIME

# Health lost is in DALYs, from the disability weights of the Global Burden of Disease study 2017.
[outcomes.cancer]
cost = 640         # REPLACE. PRIME's figure for India, in US$ of 2017
health_lost = 0.3  # 0.288 for 4.8 months of treatment, and 0.049 for an assumed four years after

[outcomes.deaths]
fatal = true       # It also loses the years that were left
health_lost = 0.4  # 0.451 for 9.2 months with metastases, and 0.540 for the last month
"""
_PAST_VACCINATION = """
# If people have been vaccinated already, uncomment these lines, and say who and when.
# [programme]
# vaccine = "bivalent"
# entry = [{ sex = "female", age = 10, coverage = 0.5, first_year = 2019 }]

[parameters]
# Give what you know of the country. `hpvjax describe` lists every parameter.
# debut = "normal(18, 1.2)"       # The median age at first sex
# screening = 0                   # Precancers found and cured, a year; about 0.15 in the US
"""


def country_files(
    country: Country, data: Path | None, incidence: float | None, mortality: float | None
) -> dict[str, str | bytes]:
    """Return each file's content, by its path within the study's folder."""
    files: dict[str, str | bytes] = {}
    sources: list[dict] = []  # as the study file will name them
    to_read: list = []  # the same, before anything is written
    if data is not None:
        mappings = gbd_mappings(data, partial(is_country, country=country)) or [{}]
        name = f"data{data.suffix.lower() if data.suffix.isascii() else ''}"
        files[name] = data.read_bytes()
        sources += [{"file": name, **mapping} for mapping in mappings]
        to_read += [{"file": data, **mapping} for mapping in mappings]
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

    own = load_study(BASE, data=to_read, country=country.name).data
    stand_ins, named = _stand_ins(country, own)
    description = f"Cervical cancer in {country.name}."
    if named:
        files[_STAND_INS_FILE] = stand_ins.to_csv(index=False, lineterminator="\n")
        sources.append({"file": _STAND_INS_FILE})
        description += f" Stand-ins, which are not this country's own data: {'; '.join(named)}."
    description += f" {load_study(BASE).description}"
    study = {STUDY_FILE: _study(country, description, sources)}
    return study | files | {ECONOMICS_FILE: _ECONOMICS} | _programmes(date.today().year + 1)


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
    if incidence is not None and mortality is not None and mortality >= incidence:
        warn(f"--mortality ({mortality:g}) is not below --incidence ({incidence:g}). Swapped?")
    return pd.DataFrame(rows, columns=["measure", "sex", "age", "value", "unit"])


def _stand_ins(country: Country, own: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return rows for what the country's own lack, and what each kind is called in reports."""
    rows = []
    named = []
    if not ((own["measure"] == "cancer") & (own["type"] != "all")).any():
        region, shares = type_shares(country)
        by_group = {
            "16": shares["hpv16"],
            "18": shares["hpv18"],
            "other": 100 - shares["nine_valent"],
        }
        for group, share in by_group.items():
            low, high = 100 * expit(logit(share / 100) + _LOG_ODDS_EITHER_WAY * np.array([-1, 1]))
            rows.append(("cancer", group, "female", "all", share, low, high, OF_ALL_TYPES))
        named.append(f"the types' shares of cancers in {region} (Serrano et al. 2012)")
    if not (own["measure"] == "prevalence").any():
        # Bruni et al. 2010 (doi:10.1086/657321); it ranges from 1% to 8% between populations.
        rows.append(("prevalence", "16", "female", "18-64", 3.2, 1, 8, "%"))
        named.append("the world's prevalence of HPV-16 in women (Bruni et al. 2010)")
    columns = ["measure", "type", "sex", "age", "value", "lower", "upper", "unit"]
    return pd.DataFrame(rows, columns=columns).round(1), named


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
    return "\n".join(lines) + "\n" + _PAST_VACCINATION


def _programmes(year: int) -> dict[str, str | bytes]:
    """Each comes on top of any past vaccination."""

    def entry(sex: str) -> str:
        return f'entry = [{{ sex = "{sex}", age = 9, coverage = 0.9, first_year = {year} }}]'

    catch_up = f'campaign = [{{ sex = "female", ages = "9-18", coverage = 0.9, year = {year} }}]'
    bivalent = 'vaccine = "bivalent"'
    parts = {
        "girls": ["# 90% of girls, at age 9", bivalent, entry("female")],
        "girls-with-catch-up": [
            "# The same, and once 90% of those aged 9-18",
            bivalent,
            entry("female"),
            catch_up,
        ],
        "both-sexes": ["# 90% of girls and of boys, at age 9", bivalent, entry("both")],
        "nine-valent": [
            "# 90% of girls, at age 9. Add its own price, or it takes that of the economics",
            'vaccine = "nonavalent"',
            entry("female"),
        ],
        "screening": [
            "# Precancers are found and cured at 0.15 a year more, about the rate in the US",
            f'change = [{{ year = {year}, set = {{ screening = "screening + 0.15" }} }}]',
            "# REPLACE: this yearly cost for each woman is an assumption, with no source",
            'cost = [{ sex = "female", ages = "25-64", per_person = 2 }]',
        ],
    }
    return {
        f"{PROGRAMMES_FOLDER}/{name}.toml": "\n".join([title, "adds = true", *rest]) + "\n"
        for name, (title, *rest) in parts.items()
    }
