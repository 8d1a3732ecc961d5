"""The built-in countries: find one by its name, and read the UN's figures for it."""

import difflib
import gzip
import io
import re
import unicodedata
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpvjax.errors import InputError
from hpvjax.study.demography import OLDEST, Demography

_FOLDER = Path(__file__).parents[1] / "builtin" / "countries"
_BAND = 5  # years of age
_LITTLE_WORDS = {"the", "and", "of"}
_MOST_NEAR = 5


class Country(NamedTuple):
    iso3: str
    name: str
    continent: str
    region: str  # the UN's
    iso2: str
    other_names: str  # with a | between them

    @property
    def names(self) -> list[str]:
        return [self.name, self.iso3, self.iso2, *self.other_names.split("|")]


def find_country(text: str) -> Country:
    """Find it by a name, a short form or an ISO code, in any case, with or without accents."""
    by_key = _by_key()
    wanted = _key(text[:200])
    if wanted in by_key:
        return by_key[wanted]
    near = [key for key in by_key if len(wanted) > 3 and wanted in key]
    near += difflib.get_close_matches(wanted, by_key, _MOST_NEAR, cutoff=0.7)
    names = list(dict.fromkeys(by_key[key].name for key in near))[:_MOST_NEAR]
    advice = f"Near names: {', '.join(names)}." if names else "Expected a name or an ISO code."
    raise InputError(
        f"Found no country '{text:.80}' among the {len(countries())} that are built in. {advice} "
        'For another place, give its own table: demography = "FILE".'
    )


def is_country(text: str, country: Country) -> bool:
    return _by_key().get(_key(text)) == country


@cache
def countries() -> list[Country]:
    table = pd.read_csv(_FOLDER / "names.csv", keep_default_na=False, encoding="utf-8")
    return [Country(**row) for row in table.to_dict("records")]


@cache
def demography_of(country: Country) -> Demography:
    with gzip.open(_FOLDER / "people.csv.gz", "rt") as file:
        own = [line for line in file if line.startswith(("iso3,", f"{country.iso3},"))]
    wide = pd.read_csv(io.StringIO("".join(own))).drop(columns="iso3")
    long = wide.melt(["quantity", "year", "sex"], var_name="age_low").astype({"age_low": float})
    table = long.pivot(index=["year", "sex", "age_low"], columns="quantity", values="value")
    table = table.reset_index()
    table["age_high"] = np.where(table["age_low"] < OLDEST, table["age_low"] + _BAND, np.inf)
    return Demography.of(table, country.name)


def type_shares(country: Country) -> tuple[str, pd.Series]:
    """Return the nearest region whose shares of the types in cancers are known, and those."""
    table = pd.read_csv(_FOLDER / "type-shares.csv", index_col="region")
    region = country.region if country.region in table.index else country.continent
    return region, table.loc[region]


@cache
def _by_key() -> dict[str, Country]:
    return {_key(name): country for country in countries() for name in country.names if name}


def _key(name: str) -> str:
    """Return a name without case, accents, punctuation or little words."""
    letters = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    words = re.findall("[a-z0-9]+", letters.replace(".", ""))
    if len(words) > 1:  # AND is Andorra's code
        words = ["saint" if word == "st" else word for word in words if word not in _LITTLE_WORDS]
    return "".join(words)
