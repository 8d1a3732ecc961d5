"""Load a vaccination programme: a built-in one, or a TOML file. And the same in reverse."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import pydantic

from hpvjax.errors import InputError, check_range, located, suggest
from hpvjax.model.formulas import NAME, Formula, parse_formula
from hpvjax.sections import Raw, Section, validate
from hpvjax.study.files.toml_files import read_commented
from hpvjax.study.priors import Prior, parse_prior
from hpvjax.study.programmes import MOST_YEARS, Change, Delivery, Number, Programme, Vaccine
from hpvjax.tables.text_files import path_from
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR, band_label, parse_age, parse_sex

BUILT_IN = Path(__file__).parents[1] / "builtin" / "programmes"
_KINDS = ("entry", "round", "campaign")
_MOST_DELIVERIES = 2000
_MOST_SETTINGS = 100


def _number(setting: Raw) -> Number:
    if not isinstance(setting, bool):
        with contextlib.suppress(ValueError, TypeError):
            return float(setting)
    if isinstance(setting, str) and NAME.fullmatch(setting.strip()):
        return setting.strip()
    raise ValueError("expected a number, or the name of a parameter of the study")


def _share(setting: Raw) -> Number:
    if not isinstance(value := _number(setting), str) and not 0 <= value <= 1:
        hint = f", so {value / 100:g} for {value:g}%" if 1 < value <= 100 else ""
        raise ValueError(f"expected a share from 0 to 1{hint}")
    return value


class _Dated(Section):
    @pydantic.field_validator("first_year", "last_year", "year", check_fields=False)
    @classmethod
    def _a_year(cls, value: int | None) -> int | None:
        if value is not None and not (0 <= value <= MOST_YEARS or FIRST_YEAR <= value <= LAST_YEAR):
            raise ValueError(
                f"expected a calendar year from {FIRST_YEAR} to {LAST_YEAR}, or 0 to {MOST_YEARS} "
                "counted from the programme's start"
            )
        return value


class _Delivery(_Dated):
    sex: Literal["male", "female", "both"]

    @pydantic.field_validator("sex", mode="before")
    @classmethod
    def _usual_word(cls, value: Raw) -> Raw:
        return parse_sex(str(value)) or value

    @pydantic.field_validator("coverage", "uptake", mode="before", check_fields=False)
    @classmethod
    def _shares(cls, setting: Raw) -> list[Number]:
        if not (values := setting if isinstance(setting, list) else [setting]):
            raise ValueError("expected a share, or one for each year")
        return [_share(value) for value in values]


class _Entry(_Delivery):
    coverage: list[float | str]
    first_year: int = 0
    last_year: int | None = None


class _Round(_Delivery):
    ages: str
    uptake: list[float | str]
    first_year: int = 0
    last_year: int | None = None


class _Campaign(_Delivery):
    ages: str
    coverage: list[float | str]
    year: int = 0


class _Change(_Dated):
    year: int = 0
    set: dict[str, Any] = pydantic.Field(min_length=1)


class _ProgrammeFile(Section):
    name: str | None = None
    efficacy: Raw = None
    protection: Literal["leaky", "all-or-nothing"] | None = None
    duration: Raw = None
    month: int = pydantic.Field(1, ge=1, le=12)
    entry: list[_Entry] = []  # noqa: RUF012 (pydantic copies them)
    round: list[_Round] = []  # noqa: RUF012
    campaign: list[_Campaign] = []  # noqa: RUF012
    change: list[_Change] = []  # noqa: RUF012

    @pydantic.field_validator("duration")
    @classmethod
    def _years(cls, setting: Raw) -> Number | None:
        years = None if setting is None else _number(setting)
        if isinstance(years, float) and not 0.01 <= years < math.inf:
            raise ValueError("expected years, from 0.01 up; leave it out for protection for life")
        return years


def built_in_programmes() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_programme(source: str | Path | Mapping[str, Raw], relative_to: Path = Path()) -> Programme:
    """A built-in name, a TOML file, or a dictionary with a file's keys."""
    if isinstance(source, Mapping):
        return _build(validate(_ProgrammeFile, source), "programme", "")
    path = path_from(source, relative_to)
    name = source if path.exists() else str(source).lower()
    if name in built_in_programmes():
        path = BUILT_IN / f"{name}.toml"
    if not path.exists():
        hint = suggest(source, built_in_programmes())
        raise InputError(f"Found no file and no built-in programme '{source}'. {hint}")
    with located(source):
        content, comments = read_commented(path)
        return _build(validate(_ProgrammeFile, content), path.stem, comments[""])


def programme_as_settings(programme: Programme) -> dict[str, Raw]:
    """The inverse of `load_programme`."""
    settings: dict[str, Any] = {"name": programme.name}
    settings |= {name: x for name, x in vars(programme.vaccine).items() if x is not None}
    if isinstance(prior := settings.get("efficacy"), Prior):
        settings["efficacy"] = str(prior)
    settings["month"] = programme.month
    for delivery in programme.deliveries:
        kind, shares = delivery.label.split()[0], list(delivery.shares)
        table: dict[str, Any] = {"sex": delivery.sex}
        table |= {"ages": band_label(*delivery.ages)} if delivery.ages else {}
        table["uptake" if kind == "round" else "coverage"] = shares if shares[1:] else shares[0]
        table["year" if kind == "campaign" else "first_year"] = delivery.first_year
        if kind != "campaign" and math.isfinite(delivery.last_year):
            table["last_year"] = int(delivery.last_year)
        settings.setdefault(kind, []).append(table)
    for change in programme.changes:
        values = {name: formula.as_setting() for name, formula in change.settings}
        settings.setdefault("change", []).append({"year": change.year, "set": values})
    return settings


def _build(file: _ProgrammeFile, usual_name: str, notes: str) -> Programme:
    deliveries = []
    for kind in _KINDS:
        for number, item in enumerate(getattr(file, kind), start=1):
            with located(label := f"{kind} {number}"):
                deliveries.append(_delivery(label, item))
    if not (deliveries or file.change):
        raise InputError(
            "vaccinates nobody, and changes nothing. Expected an [[entry]], a [[round]], a "
            "[[campaign]] or a [[change]]."
        )
    check_range(
        "The number of changed values", sum(len(x.set) for x in file.change), 0, _MOST_SETTINGS
    )
    changes = []
    for number, item in enumerate(sorted(file.change, key=lambda item: item.year), start=1):
        with located(label := f"change {number}"):
            changes.append(
                Change(label, item.year, tuple(_setting(*pair) for pair in item.set.items()))
            )
    if len(deliveries) > _MOST_DELIVERIES:
        raise InputError(f"has {len(deliveries):,} tables; the limit is {_MOST_DELIVERIES:,}.")
    _check_one_kind_of_year(deliveries, changes)
    for a, b in itertools.combinations([x for x in deliveries if x.ages is None], 2):
        year = max(a.first_year, b.first_year)
        if {*a.sexes} & {*b.sexes} and year <= min(a.last_year, b.last_year):
            raise InputError(
                f"{a.label} and {b.label} both give the coverage of year {year}'s cohort. "
                "Give the earlier one a last_year."
            )
    with located("efficacy"):
        vaccine = Vaccine(_efficacy(file.efficacy), file.protection, file.duration)
    return Programme(
        file.name or usual_name, vaccine, tuple(deliveries), file.month, notes, tuple(changes)
    )


def _setting(name: str, value: Raw) -> tuple[str, Formula]:
    with located(name):
        return name, parse_formula(value)


def _check_one_kind_of_year(deliveries: list[Delivery], changes: list[Change]) -> None:
    years = [(x, a.label) for a in deliveries for x in (a.first_year, a.last_year) if x < math.inf]
    years += [(change.year, change.label) for change in changes]
    (first, early), (last, late) = min(years), max(years)
    if first < FIRST_YEAR <= last:
        raise InputError(
            f"{late} has the calendar year {last}, and {early} the year {first}. Expected all "
            "calendar years, or all counted from 0. A first year that is left out is 0."
        )


def _delivery(label: str, item: Raw) -> Delivery:
    is_campaign = isinstance(item, _Campaign)
    first, last = (item.year, item.year) if is_campaign else (item.first_year, item.last_year)
    last = math.inf if last is None else last
    shares = tuple(item.uptake if isinstance(item, _Round) else item.coverage)
    if last < first:
        raise InputError(f"last_year is {last}; expected first_year ({first}) or later.")
    if len(shares) > last - first + 1:
        raise InputError(f"found {len(shares)} shares for {last - first + 1} year(s).")
    ages = None if isinstance(item, _Entry) else _ages(item.ages)
    return Delivery(label, item.sex, ages, shares, first, last)


def _ages(text: str) -> tuple[float, float]:
    if band := parse_age(text):
        return band
    raise InputError(f"ages: found '{text}'; expected such as '15-26', '18', '27+' or 'all'.")


def _efficacy(setting: Raw) -> Number | Prior | None:
    if isinstance(setting, str) and "(" in setting:
        prior = parse_prior(setting)
        if prior.support[0] < 0 or prior.support[1] > 1:
            raise InputError(f"{prior} reaches outside 0 to 1. Try beta(a, b).")
        return prior
    try:
        return None if setting is None else _share(setting)
    except ValueError as error:
        raise InputError(f"found {setting!r}; {error}.") from None
