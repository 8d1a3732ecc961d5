"""What a programme's file may say, how it is loaded, and how its keys are given back."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.formulas import NAME, ONE, Formula, parse_formula
from hpvjax.model.screening import Pathway
from hpvjax.model.types import ALL_TYPES, by_number
from hpvjax.sections import ONE_OR_MANY, Raw, Section, validate
from hpvjax.study.files.economics_files import Price
from hpvjax.study.files.screening_files import read_screening, screening_as_settings
from hpvjax.study.files.toml_files import read_commented
from hpvjax.study.priors import Prior, as_setting, parse_price, parse_prior, prior_of_share
from hpvjax.study.programmes import MOST_YEARS, Change, Cost, Delivery, Programme, Screen
from hpvjax.study.unknowns import as_unknown
from hpvjax.study.vaccines import EVERY_TYPE, PRODUCTS, ByType, Efficacy, Number, Vaccine
from hpvjax.tables.hpv_types import parse_types
from hpvjax.tables.text_files import path_from
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR, band_label, parse_age, parse_sex

BUILT_IN = Path(__file__).parents[1] / "builtin" / "programmes"
_MOST_DELIVERIES = 2000
_MOST_SETTINGS = 100
_USUALLY_EVER = 0.9
# Other words for the products, in lower case and without hyphens or spaces.
_PRODUCT_WORDS = {
    "2valent": "bivalent",
    "4valent": "quadrivalent",
    "9valent": "nonavalent",
    "ninevalent": "nonavalent",
}
Part = TypeVar("Part")


def _number(setting: Raw) -> Number:
    if not isinstance(setting, bool):
        with contextlib.suppress(ValueError, TypeError):
            return float(setting)
    if isinstance(setting, str) and NAME.fullmatch(setting.strip()):
        return setting.strip()
    raise ValueError("expected a number, or the name of a parameter of the study")


def _share(setting: Raw) -> Number:
    value = _number(setting)
    if not isinstance(value, str) and not 0 <= value <= 1:
        hint = f", so {value / 100:g} for {value:g}%" if 1 < value <= 100 else ""
        raise ValueError(f"expected a share from 0 to 1{hint}")
    return value


def _shares(setting: Raw) -> tuple[Number, ...]:
    shares = setting if isinstance(setting, list) else [setting]
    if not shares:
        raise ValueError("expected a share, or one for each year")
    return tuple(map(_share, shares))


def _year(year: int) -> int:
    if not (0 <= year <= MOST_YEARS or FIRST_YEAR <= year <= LAST_YEAR):
        raise ValueError(
            f"expected a calendar year from {FIRST_YEAR} to {LAST_YEAR}, or 0 to {MOST_YEARS} "
            "counted from the programme's start"
        )
    return year


def _band(setting: Raw) -> tuple[float, float]:
    if isinstance(setting, str | int | float) and (band := parse_age(str(setting))):
        return band
    raise ValueError("expected such as '15-26', '18', '27+' or 'all'")


def _level(text: str) -> str:
    return "" if text.strip().lower() in ("all", "everyone") else " ".join(text.split())


def _product(name: str) -> str:
    word = re.sub("[-_ ]", "", name.lower())
    word = _PRODUCT_WORDS.get(word, word)
    if word not in PRODUCTS:
        raise ValueError(f"expected {', '.join(PRODUCTS)}; or give a table as its efficacy")
    return word


def _duration(setting: Raw) -> Number | Prior:
    if isinstance(setting, str) and "(" in setting:
        prior = parse_prior(setting)
        if prior.support[0] < 1:
            raise ValueError("expected a prior from 1 year up, such as loguniform(10, 1000)")
        return prior
    years = _number(setting)
    if isinstance(years, float) and not 0.01 <= years < math.inf:
        raise ValueError("expected years, from 0.01 up; leave it out for protection for life")
    return years


def _efficacy(setting: Raw) -> Efficacy:
    if isinstance(setting, str) and "(" in setting:
        return prior_of_share(setting)
    try:
        return _share(setting)
    except ValueError as error:
        raise InputError(f"found {setting!r:.80}; {error}.") from None


def _efficacies(table: Raw) -> Efficacy | ByType:
    if not isinstance(table, Mapping):
        return _efficacy(table)
    example = '{ "16/18" = 0.95, "31/45" = 0.6 }'
    if not table:
        raise InputError(f"found an empty table; expected such as {example}.")
    named_in: dict[int, Raw] = {}
    entries = []
    for key, setting in table.items():
        members = (EVERY_TYPE,) if str(key).lower() == ALL_TYPES else parse_types(str(key))
        if not members:
            raise InputError(
                f"found '{key}'; expected HPV types by number, as in {example}, or all."
            )
        for member in members:
            if named_in.setdefault(member, key) != key:
                raise InputError(f"HPV-{member} is in both '{named_in[member]}' and '{key}'.")
        with located(key):
            entries.append((members, _efficacy(setting)))
    return tuple(entries)


_Shares = Annotated[tuple[Number, ...], PlainValidator(_shares)]
_Year = Annotated[int, AfterValidator(_year)]
_Band = Annotated[tuple[float, float], PlainValidator(_band)]
_Sex = Annotated[
    Literal["male", "female", "both"], BeforeValidator(lambda x: parse_sex(str(x)) or x)
]


class VaccineKeys(Section):
    """What a programme says of its vaccine, and what each of its deliveries may say instead."""

    vaccine: Annotated[str, AfterValidator(_product)] | None = None
    efficacy: Annotated[Efficacy | ByType, PlainValidator(_efficacies)] | None = None
    doses: float | None = Field(None, gt=0, le=10)
    price: Price | None = None


class _Whom(Section):
    sex: _Sex
    among: Annotated[str, AfterValidator(_level)] = ""


class _Years(Section):
    first_year: _Year = 0
    last_year: _Year | None = None


class EntryTable(_Years, _Whom, VaccineKeys):
    age: int | None = Field(None, ge=0)
    coverage: _Shares


class RoundTable(_Years, _Whom, VaccineKeys):
    ages: _Band
    uptake: _Shares


class CampaignTable(_Whom, VaccineKeys):
    ages: _Band
    coverage: _Shares
    year: _Year = 0


class ScreenTable(_Years, _Whom):
    pathway: str
    ages: Annotated[list[_Band], ONE_OR_MANY] = Field(min_length=1)
    every: int | None = Field(None, ge=1)
    coverage: _Shares
    ever: float | None = Field(None, gt=0, le=1)


class ChangeTable(Section):
    year: _Year = 0
    set: dict[str, Annotated[Formula, PlainValidator(parse_formula)]] = Field(min_length=1)


class CostTable(Section):
    sex: _Sex
    ages: _Band
    per_person: Annotated[
        float | Prior, PlainValidator(lambda x: parse_price(x, "a yearly cost for each person"))
    ]
    first_year: _Year | None = None  # by default, the programme's
    last_year: _Year | None = None


class ProgrammeFile(VaccineKeys):
    name: str | None = None
    adds: bool = False
    protection: Literal["leaky", "all-or-nothing"] | None = None
    duration: Annotated[Number | Prior, PlainValidator(_duration)] | None = None
    lasts: int | None = Field(None, ge=0, le=100)
    month: int = Field(1, ge=1, le=12)
    entry: list[EntryTable] = Field([])
    round: list[RoundTable] = Field([])
    campaign: list[CampaignTable] = Field([])
    change: list[ChangeTable] = Field([])
    screen: list[ScreenTable] = Field([], max_length=_MOST_SETTINGS)
    tests: dict[str, Raw] = Field({})
    pathways: dict[str, Raw] = Field({})
    cost: list[CostTable] = Field([], max_length=_MOST_SETTINGS)


def built_in_programmes() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_programme(source: str | Path | Mapping[str, Raw], relative_to: Path = Path()) -> Programme:
    """Load a programme from a built-in name, a TOML file, or a dictionary with a file's keys."""
    if isinstance(source, Mapping):
        return _build(validate(ProgrammeFile, source), "programme")
    path = path_from(source, relative_to)
    name = source if path.exists() else str(source).lower()
    if name in built_in_programmes():
        path = BUILT_IN / f"{name}.toml"
    if not path.exists():
        hint = suggest(source, built_in_programmes())
        raise InputError(f"Found no file and no built-in programme '{source}'. {hint}")
    with located(source):
        content, comments = read_commented(path)
        with_types = None
        if path.parent == BUILT_IN and "with_types" in content:
            with_types = _vaccine(validate(VaccineKeys, content.pop("with_types")))
        programme = _build(validate(ProgrammeFile, content), path.stem)
        return replace(programme, notes=comments[""], with_types=with_types)


def _build(file: ProgrammeFile, usual_name: str) -> Programme:
    kinds = "entry", "round", "campaign"
    deliveries = sum((_numbered(x, getattr(file, x), partial(_delivery, x)) for x in kinds), ())
    check_range("The number of deliveries", len(deliveries), 0, _MOST_DELIVERIES)
    screens = _numbered("screen", file.screen, partial(_screen, _ever(file.screen)))
    changed = sum(len(table.set) for table in file.change)
    check_range("The number of changed values", changed, 0, _MOST_SETTINGS)
    changes = tuple(
        Change(f"change {number}", table.year, tuple(table.set.items()))
        for number, table in enumerate(sorted(file.change, key=lambda x: x.year), start=1)
    )
    if not (deliveries or screens or changes):
        raise InputError(
            "vaccinates nobody, and changes nothing. Expected an [[entry]], a [[round]], a "
            "[[campaign]], a [[screen]] or a [[change]]."
        )
    if file.lasts and file.duration is None:
        raise InputError("lasts says when waning begins, so it needs a duration too.")
    programme = Programme(
        name=file.name or usual_name,
        vaccine=_vaccine(file),
        deliveries=deliveries,
        month=file.month,
        changes=changes,
        adds=file.adds,
        screens=screens,
        screening=read_screening(file),
    )
    programme = replace(programme, costs=_numbered("cost", file.cost, partial(_cost, programme)))
    _check_one_kind_of_year(programme)
    _warn_of_unused_keys(programme)
    return programme


def _numbered(kind: str, tables: list, build: Callable[[int, Raw], Part]) -> tuple[Part, ...]:
    """Build each table of one kind. An error says which it is, counting from 1."""
    parts = []
    for number, table in enumerate(tables, start=1):
        with located(f"{kind} {number}"):
            parts.append(build(number, table))
    return tuple(parts)


def _vaccine(table: VaccineKeys) -> Vaccine:
    return Vaccine(**{x.name: getattr(table, x.name, None) for x in fields(Vaccine)})


def _delivery(kind: str, number: int, table: Raw) -> Delivery:
    ages, age = (None, table.age) if kind == "entry" else (table.ages, None)
    return Delivery(
        kind, number, table.sex, *_schedule(table), ages, age, _vaccine(table), among=table.among
    )


def _screen(ever: float, number: int, table: ScreenTable) -> Screen:
    pathway = Pathway(table.pathway.strip().lower(), (), ONE, ())
    visits = _visits(table.ages, table.every)
    return Screen(
        "screen", number, table.sex, *_schedule(table), visits, pathway, ever, among=table.among
    )


def _cost(programme: Programme, number: int, table: CostTable) -> Cost:
    first = programme.first_year if table.first_year is None else table.first_year
    amount = as_unknown(table.per_person, f"cost {number} of {programme.name}")
    return Cost(f"cost {number}", table.sex, table.ages, amount, *_years(first, table.last_year))


def _years(first: int, last: int | None) -> tuple[int, float]:
    if last is not None and last < first:
        raise InputError(f"last_year is {last}; expected first_year ({first}) or later.")
    return first, math.inf if last is None else last


def _schedule(table: Raw) -> tuple[tuple[Number, ...], int, float]:
    """Return an activity's shares, its first year and its last."""
    is_once = isinstance(table, CampaignTable)
    first, last = (table.year,) * 2 if is_once else _years(table.first_year, table.last_year)
    shares = table.uptake if isinstance(table, RoundTable) else table.coverage
    if len(shares) > last - first + 1:
        raise InputError(f"found {len(shares)} shares for {last - first + 1} year(s).")
    return shares, first, last


def _ever(tables: list[ScreenTable]) -> float:
    """Return the share of people who ever come to a programme's screening."""
    stated = sorted({table.ever for table in tables if table.ever})
    if len(stated) > 1:
        raise InputError(
            f"found ever = {stated[0]:g} and ever = {stated[1]:g}; expected one value, since the "
            "same people stay away from all of a programme's screening."
        )
    coverages = [x for table in tables for x in table.coverage if not isinstance(x, str)]
    return stated[0] if stated else max([_USUALLY_EVER, *coverages])


def _visits(bands: list[tuple[float, float]], every: int | None) -> tuple[int, ...]:
    """Return the ages at which people come, from single ages, or from bands and their step."""
    ages: list[int] = []
    for low, high in bands:
        if math.isinf(high) or (high > low + 1 and not every):
            raise InputError(
                f"ages: found '{band_label(low, high)}'; expected each visit's age, as in "
                '[35, 45], or a closed band and the years between visits, as in "30-49" with '
                "every = 5."
            )
        ages += range(int(low), int(high), every or 1)
    if every and all(high == low + 1 for low, high in bands):
        raise InputError('found every, with single ages; expected a band such as "30-49".')
    for age in ages:
        if ages.count(age) > 1:
            raise InputError(f"ages: found {age} twice, which is two visits in one year.")
    return tuple(sorted(ages))


def _check_one_kind_of_year(programme: Programme) -> None:
    ends = [(x.last_year, x.label) for x in programme.activities if math.isfinite(x.last_year)]
    years = [*programme.beginnings, *((x.first_year, x.label) for x in programme.costs), *ends]
    (first, early), (last, late) = min(years), max(years)
    if first < FIRST_YEAR <= last:
        raise InputError(
            f"{late} has the calendar year {last}, and {early} the year {first}. Expected all "
            "calendar years, or all counted from 0. A first year that is left out is 0."
        )


def _warn_of_unused_keys(programme: Programme) -> None:
    """Warn of the keys at a programme's top that none of its deliveries is left with."""
    in_use = [x.vaccine.within(programme.vaccine).given() for x in programme.deliveries]
    given = programme.vaccine.given()
    unused = [key for key in given if all(keys.get(key) != given[key] for keys in in_use)]
    for key in unused if in_use else ():
        or_product = ", or another vaccine" if key == "efficacy" else ""
        warn(
            f"{programme.name}: the {key} at its top is unused, as every entry, round and campaign "
            f"gives its own{or_product}."
        )
    unused += ["month"] * (programme.month > 1)
    if unused and not in_use:
        warn(
            f"{programme.name} vaccinates nobody, so it has no use for {', '.join(unused)}. Such "
            "keys are for a programme's own doses, and leave the current programme's as they are. "
            "To give another vaccine, add an [[entry]], a [[round]] or a [[campaign]]."
        )


def programme_as_settings(programme: Programme) -> dict[str, Raw]:
    """Return the keys from which `load_programme` gets this programme."""
    settings: dict[str, Any] = {"name": programme.name, "adds": programme.adds or None}
    settings |= _keys_of_vaccine(programme.vaccine) | {"month": programme.month}
    settings |= screening_as_settings(programme.screening)
    tables = [(activity.kind, _keys_of(activity)) for activity in programme.activities]
    for change in programme.changes:
        values = {name: formula.as_setting() for name, formula in change.settings}
        tables.append(("change", {"year": change.year, "set": values}))
    for kind, table in [*tables, *(("cost", _keys_of(cost)) for cost in programme.costs)]:
        settings.setdefault(kind, []).append(_given(table))
    return _given(settings)


def _keys_of(part: Delivery | Screen | Cost) -> dict[str, Raw]:
    last_year = None if math.isinf(part.last_year) else int(part.last_year)
    years = {"first_year": part.first_year, "last_year": last_year}
    if isinstance(part, Cost):
        amount = as_setting(part.per_person)
        return {"sex": part.sex, "ages": band_label(*part.ages), "per_person": amount} | years
    whom = {"sex": part.sex, "among": part.among or None}
    shares = list(part.shares) if len(part.shares) > 1 else part.shares[0]
    if isinstance(part, Screen):
        visits = {"ages": list(part.ages), "coverage": shares, "ever": part.ever}
        return {"pathway": part.pathway.name, **whom, **visits, **years}
    return {
        **whom,
        "ages": part.ages and band_label(*part.ages),
        "age": part.entry_age,
        "uptake" if part.kind == "round" else "coverage": shares,
        **_keys_of_vaccine(part.vaccine),
        **({"year": part.first_year} if part.kind == "campaign" else years),
    }


def _keys_of_vaccine(vaccine: Vaccine) -> dict[str, Raw]:
    keys = {key: as_setting(value) for key, value in vaccine.given().items()}
    if isinstance(vaccine.efficacy, tuple):
        keys["efficacy"] = {
            ALL_TYPES if EVERY_TYPE in members else by_number(members): as_setting(efficacy)
            for members, efficacy in vaccine.efficacy
        }
    return keys


def _given(table: dict[str, Raw]) -> dict[str, Raw]:
    return {key: value for key, value in table.items() if value is not None}
