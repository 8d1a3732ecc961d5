"""Write a country's study of cervical cancer: its tables, stand-ins and programmes to compare."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.model.structure import STANDARDS
from hpvjax.sections import inline_toml
from hpvjax.study.files.countries import Country, is_country
from hpvjax.study.files.declarations import measures_as_settings
from hpvjax.study.files.hiv_study import (
    ADVICE,
    HivSource,
    history_with_hiv,
    hiv_table,
    with_cancer_dated,
)
from hpvjax.study.files.layers import BUILT_IN
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.stand_ins import stand_ins
from hpvjax.study.files.writing import STUDY_FILE, comment, line, section
from hpvjax.study.study import Study
from hpvjax.tables.gbd import gbd_mappings
from hpvjax.tables.mappings import mapping_for
from hpvjax.tables.words import STANDARDISED

BASE = "cervical-cancer"
ECONOMICS_FILE = "economics.toml"
_START = BUILT_IN / "countries" / "start"  # the texts to begin from; YEAR in them is next year
_PROGRAMMES = (
    "girls", "girls-with-catch-up", "both-sexes", "nine-valent", "screening", "who-90-70-90",
)  # fmt: skip
_HIV_PROGRAMMES = ("hiv-catch-up", "hiv-screening")
_STAND_INS_FILE = "stand-ins.csv"
_HIV_FILE = "hiv.csv"
_HIGHEST_RATE = 200  # per 100,000; no country's standardised rate is above 100


def programme_files(*, with_hiv: bool) -> list[str]:
    """Return the paths of the programmes to compare, within the study's folder."""
    return [f"programmes/{x}.toml" for x in _PROGRAMMES + (_HIV_PROGRAMMES if with_hiv else ())]


def country_files(
    country: Country,
    table: Mapping[str, Any] | None,
    incidence: float | None,
    mortality: float | None,
    hiv: HivSource | None,
) -> dict[str, str | bytes]:
    """Return each file's content, by its path within the study's folder.

    `table` is the country's own file, with the keys that say how to read it.
    """
    files: dict[str, str | bytes] = {}
    sources: list[dict] = []  # the user's tables, as the study will name them
    to_read: list = []  # and as they are now
    if table is not None:
        path = table["file"]
        to_read = _mappings(country, table)
        name = f"data{path.suffix.lower() if path.suffix.isascii() else ''}"
        files[name] = path.read_bytes()
        sources = [mapping | {"file": name} for mapping in to_read]
    if incidence is not None or mortality is not None:
        to_read.append(_standardised_rows(incidence, mortality))
        files["rates.csv"] = _csv(to_read[-1])
        sources.append({"file": "rates.csv"})
    if not sources:
        raise InputError(
            "--country needs the country's cancer rates: a table with --data FILE, or --incidence "
            "and --mortality, which GLOBOCAN gives as ASR (World)."
        )

    # Whether people were vaccinated is for the user to say, in the file that is being written.
    load = partial(load_study, BASE, country=country.name, programme="none")
    stratum: dict[str, Any] = {}
    if hiv is None:
        own = load(data=to_read)
    else:
        shares, is_stand_in = hiv_table(hiv, country)
        files[_HIV_FILE] = _csv(shares)
        stratum = {"name": "hiv", "label": "HIV", "shares": _HIV_FILE, "stand_in": is_stand_in}
        # With one year of the table, rows need no years yet.
        latest = shares[shares["year"] == shares["year"].max()]
        own = load(data=to_read, stratum=stratum | {"shares": latest})
        if own.data["year"].isna().any():
            dated = with_cancer_dated(own)
            files = {"data.csv": _csv(dated), _HIV_FILE: files[_HIV_FILE]}
            sources, to_read = [{"file": "data.csv"}], [dated]
        own = load(data=to_read, stratum=stratum | {"shares": shares})

    borrowed, named = stand_ins(country, own)
    if named:
        files[_STAND_INS_FILE] = _csv(borrowed)
        sources.append({"file": _STAND_INS_FILE})
    if stratum.get("stand_in"):
        named.append("HIV by sex and age, which is derived from the national series at 15-49")
    year = str(date.today().year + 1)
    for name in (ECONOMICS_FILE, *programme_files(with_hiv=bool(stratum))):
        files[name] = _start(name).replace("YEAR", year)
    return {STUDY_FILE: _study(country, named, sources, stratum) + _measures(own)} | files


def _csv(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, lineterminator="\n")


def _start(name: str) -> str:
    return (_START / name).read_text("utf-8")


def _mappings(country: Country, table: Mapping[str, Any]) -> list[dict]:
    """Return how to read the table. The user's keys amend those that suit a known export."""
    own = mapping_for(table).model_dump(exclude_defaults=True)
    known = gbd_mappings(table["file"], partial(is_country, country=country))
    return [own | {key: x | own.get(key, {}) for key, x in one.items()} for one in known or [{}]]


def _standardised_rows(incidence: float | None, mortality: float | None) -> pd.DataFrame:
    rows = []
    given = ("incidence", "cancer", incidence), ("mortality", "deaths", mortality)
    for flag, measure, rate in given:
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


def _study(
    country: Country, borrowed: list[str], sources: list[dict], stratum: Mapping[str, Any]
) -> str:
    """Return the study's file. It ends with the sections that HIV adds, or else how to add it."""
    base = load_study(BASE)
    sentences = [f"Cervical cancer in {country.name}."]
    if borrowed:
        sentences.append(
            f"Stand-ins, which are not this country's own data: {'; '.join(borrowed)}."
        )
    on_hiv = "There is no HIV, so the model suits countries with much of it less well."
    end = "\n".join(["", *comment(ADVICE), ""])
    if stratum:
        on_hiv = "HIV is imposed by a table, and its treatment changes no risk of cancer."
        added = section("stratum", stratum) + section("history", history_with_hiv(base.history))
        end = _start("hiv.toml") + "\n".join([*added, ""])
    tables = [source if len(source) > 1 else source["file"] for source in sources]
    lines = [
        *comment(f"{sentences[0]} Replace any stand-ins by its own data."),
        line("base", BASE),
        line("name", country.name),
        line("description", " ".join([*sentences, base.description, on_hiv])),
        line("country", country.name, "For the UN's figures on its people"),
        line("economics", ECONOMICS_FILE, "Costs and health, which change no fit"),
        "data = [",
        *(f"  {inline_toml(table)}," for table in tables),
        "]",
    ]
    return "\n".join(lines) + "\n" + _start("to-edit.toml") + end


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
