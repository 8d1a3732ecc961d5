"""Load a programme: a built-in one, or a TOML file; and give its keys back."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.formulas import ONE, Formula, parse_formula
from hpvjax.model.screening import Pathway
from hpvjax.model.types import ALL_TYPES
from hpvjax.sections import Raw, validate
from hpvjax.study.files.programme_schema import (
    MOST_SETTINGS,
    CampaignTable,
    ChangeTable,
    CostTable,
    ProgrammeFile,
    RoundTable,
    ScreenTable,
    VaccineKeys,
    parse_share,
)
from hpvjax.study.files.screening_files import read_screening, screening_as_settings
from hpvjax.study.files.toml_files import read_commented
from hpvjax.study.priors import as_setting, parse_amount, parse_prior
from hpvjax.study.programmes import (
    Activity,
    Change,
    Cost,
    Delivery,
    Programme,
    Screen,
    check_entries_apart,
)
from hpvjax.study.unknowns import as_unknown
from hpvjax.study.vaccines import (
    EVERY_TYPE,
    ByType,
    Efficacy,
    Number,
    Vaccine,
    types_as_key,
)
from hpvjax.tables.hpv_types import parse_types
from hpvjax.tables.text_files import path_from
from hpvjax.tables.words import FIRST_YEAR, band_label, parse_age

BUILT_IN = Path(__file__).parents[1] / "builtin" / "programmes"
_KINDS = ("entry", "round", "campaign")
_OF_DOSES = ("efficacy", "protection", "duration", "lasts", "vaccine", "doses", "price")
_MOST_DELIVERIES = 2000
_USUALLY_EVER = 0.9


def built_in_programmes() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_programme(source: str | Path | Mapping[str, Raw], relative_to: Path = Path()) -> Programme:
    """Load a programme from a built-in name, a TOML file, or a dictionary with a file's keys."""
    if isinstance(source, Mapping):
        return _build(validate(ProgrammeFile, source), "programme", "")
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
        programme = _build(validate(ProgrammeFile, content), path.stem, comments[""])
        return replace(programme, with_types=with_types)


def programme_as_settings(programme: Programme) -> dict[str, Raw]:
    """Return the keys from which `load_programme` gets this programme."""
    settings: dict[str, Any] = {"name": programme.name}
    if programme.adds:
        settings["adds"] = True
    settings |= _vaccine_as_settings(programme.vaccine)
    settings["month"] = programme.month
    settings |= screening_as_settings(programme.screening)
    for activity in programme.activities:
        settings.setdefault(activity.kind, []).append(_activity_as_settings(activity))
    for change in programme.changes:
        values = {name: formula.as_setting() for name, formula in change.settings}
        settings.setdefault("change", []).append({"year": change.year, "set": values})
    for cost in programme.costs:
        table = {
            "sex": cost.sex,
            "ages": band_label(*cost.ages),
            "per_person": as_setting(cost.per_person),
        }
        settings.setdefault("cost", []).append(table | _years_as_settings(cost))
    return settings


def _vaccine_as_settings(vaccine: Vaccine) -> dict[str, Raw]:
    def written(value: Raw) -> Raw:
        if isinstance(value, tuple):
            return {types_as_key(members): written(efficacy) for members, efficacy in value}
        return as_setting(value)

    return {key: written(value) for key, value in vaccine.given().items()}


def _activity_as_settings(activity: Delivery | Screen) -> dict[str, Raw]:
    table: dict[str, Any] = {"sex": activity.sex}
    if activity.among:
        table["among"] = activity.among
    shares = list(activity.shares) if len(activity.shares) > 1 else activity.shares[0]
    if isinstance(activity, Screen):
        table |= {"ages": list(activity.ages), "coverage": shares, "ever": activity.ever}
        return {"pathway": activity.pathway.name} | table | _years_as_settings(activity)
    if activity.ages:
        table["ages"] = band_label(*activity.ages)
    if activity.entry_age is not None:
        table["age"] = activity.entry_age
    table["uptake" if activity.kind == "round" else "coverage"] = shares
    table |= _vaccine_as_settings(activity.vaccine)
    if activity.kind == "campaign":
        return table | {"year": activity.first_year}
    return table | _years_as_settings(activity)


def _years_as_settings(part: Activity | Cost) -> dict[str, Raw]:
    if math.isinf(part.last_year):
        return {"first_year": part.first_year}
    return {"first_year": part.first_year, "last_year": int(part.last_year)}


def _build(file: ProgrammeFile, usual_name: str, notes: str) -> Programme:
    name = file.name or usual_name
    deliveries = []
    for kind in _KINDS:
        for number, table in enumerate(getattr(file, kind), start=1):
            with located(f"{kind} {number}"):
                deliveries.append(_delivery(kind, number, table))
    screens = _screens(file.screen)
    if not (deliveries or screens or file.change):
        raise InputError(
            "vaccinates nobody, and changes nothing. Expected an [[entry]], a [[round]], a "
            "[[campaign]], a [[screen]] or a [[change]]."
        )
    if len(deliveries) > _MOST_DELIVERIES:
        raise InputError(f"has {len(deliveries):,} tables; the limit is {_MOST_DELIVERIES:,}.")
    changes = _changes(file.change)
    _check_one_kind_of_year([*deliveries, *screens], changes)
    check_entries_apart(deliveries)
    vaccine = replace(
        _vaccine(file), protection=file.protection, duration=file.duration, lasts=file.lasts
    )
    if file.lasts and file.duration is None:
        raise InputError("lasts says when waning begins, so it needs a duration too.")
    if deliveries:
        _warn_of_replaced_keys(vaccine, deliveries, name)
    else:
        _warn_of_unused_keys(file, name)
    programme = Programme(
        name, vaccine, tuple(deliveries), file.month, notes, tuple(changes), file.adds
    )
    programme = replace(programme, screens=screens, screening=read_screening(file))
    costs = []
    for number, table in enumerate(file.cost, start=1):
        with located(f"cost {number}"):
            costs.append(_cost(table, programme, number))
    return replace(programme, costs=tuple(costs))


def _cost(table: CostTable, programme: Programme, number: int) -> Cost:
    first = programme.first_year if table.first_year is None else table.first_year
    last = math.inf if table.last_year is None else table.last_year
    if (first >= FIRST_YEAR) != programme.in_calendar_years:
        raise InputError(
            f"first_year is {first}, and the programme begins in {programme.first_year}. Expected "
            "all calendar years, or all counted from 0."
        )
    if last < first:
        raise InputError(f"last_year is {last}; expected first_year ({first}) or later.")
    with located("per_person"):
        amount = parse_amount(table.per_person, "a yearly cost for each person")
    amount = as_unknown(amount, f"cost {number} of {programme.name}")
    return Cost(table.sex, _ages(table.ages), amount, first, last)


def _changes(tables: list[ChangeTable]) -> list[Change]:
    count = sum(len(table.set) for table in tables)
    check_range("The number of changed values", count, 0, MOST_SETTINGS)
    changes = []
    for number, table in enumerate(sorted(tables, key=lambda table: table.year), start=1):
        label = f"change {number}"
        with located(label):
            settings = tuple(_setting(name, value) for name, value in table.set.items())
        changes.append(Change(label, table.year, settings))
    return changes


def _warn_of_unused_keys(file: ProgrammeFile, name: str) -> None:
    """Warn of a vaccine's keys in a programme that gives no doses."""
    unused = [key for key in _OF_DOSES if getattr(file, key) is not None]
    if file.month > 1:
        unused.append("month")
    if unused:
        warn(
            f"{name} vaccinates nobody, so it has no use for {', '.join(unused)}. Such keys are "
            "for a programme's own doses, and leave the current programme's as they are. To give "
            "another vaccine, add an [[entry]], a [[round]] or a [[campaign]]."
        )


def _warn_of_replaced_keys(vaccine: Vaccine, deliveries: list[Delivery], name: str) -> None:
    """Warn of the programme's keys that none of its deliveries is left with."""
    in_use = [delivery.vaccine.within(vaccine).given() for delivery in deliveries]
    for key, value in vaccine.given().items():
        if all(keys.get(key) != value for keys in in_use):
            or_product = ", or another vaccine" if key == "efficacy" else ""
            warn(
                f"{name}: the {key} at its top is unused, as every entry, round and campaign gives "
                f"its own{or_product}."
            )


def _setting(name: str, value: Raw) -> tuple[str, Formula]:
    with located(name):
        return name, parse_formula(value)


def _check_one_kind_of_year(activities: list[Activity], changes: list[Change]) -> None:
    years: list[tuple[float, str]] = [(change.year, change.label) for change in changes]
    for x in activities:
        years += [(year, x.label) for year in (x.first_year, x.last_year) if math.isfinite(year)]
    first, early = min(years)
    last, late = max(years)
    if first < FIRST_YEAR <= last:
        raise InputError(
            f"{late} has the calendar year {last}, and {early} the year {first}. Expected all "
            "calendar years, or all counted from 0. A first year that is left out is 0."
        )


def _schedule(table: Raw) -> tuple[tuple[Number, ...], int, float]:
    """Return an activity's shares, its first year and its last."""
    last: float
    if isinstance(table, CampaignTable):
        first = last = table.year
    else:
        first = table.first_year
        last = math.inf if table.last_year is None else table.last_year
    shares = tuple(table.uptake if isinstance(table, RoundTable) else table.coverage)
    if last < first:
        raise InputError(f"last_year is {last}; expected first_year ({first}) or later.")
    if len(shares) > last - first + 1:
        raise InputError(f"found {len(shares)} shares for {last - first + 1} year(s).")
    return shares, first, last


def _delivery(kind: str, number: int, table: Raw) -> Delivery:
    delivery = Delivery(
        kind, number, table.sex, *_schedule(table), vaccine=_vaccine(table), among=table.among
    )
    if kind == "entry":
        return replace(delivery, entry_age=table.age)
    return replace(delivery, ages=_ages(table.ages))


def _screens(tables: list[ScreenTable]) -> tuple[Screen, ...]:
    stated = sorted({table.ever for table in tables if table.ever})
    if len(stated) > 1:
        raise InputError(
            f"found ever = {stated[0]:g} and ever = {stated[1]:g}; expected one value, since the "
            "same people stay away from all of a programme's screening."
        )
    highest = [x for table in tables for x in table.coverage if not isinstance(x, str)]
    ever = stated[0] if stated else max([_USUALLY_EVER, *highest])
    screens = []
    for number, table in enumerate(tables, start=1):
        with located(f"screen {number}"):
            pathway = Pathway(table.pathway.strip().lower(), (), ONE, ())
            visits = _visits(table.ages, table.every)
            screens.append(
                Screen(number, pathway, table.sex, visits, *_schedule(table), table.among, ever)
            )
    return tuple(screens)


def _visits(texts: list[str], every: int | None) -> tuple[int, ...]:
    """Return the ages at which people come, from single ages, or from bands and their step."""
    bands = [_ages(text) for text in texts]
    ages: list[int] = []
    for text, (low, high) in zip(texts, bands, strict=True):
        if math.isinf(high) or (high > low + 1 and not every):
            raise InputError(
                f"ages: found '{text}'; expected each visit's age, as in [35, 45], or a closed "
                'band and the years between visits, as in "30-49" with every = 5.'
            )
        ages += range(int(low), int(high), every or 1)
    if every and all(high == low + 1 for low, high in bands):
        raise InputError('found every, with single ages; expected a band such as "30-49".')
    for age in ages:
        if ages.count(age) > 1:
            raise InputError(f"ages: found {age} twice, which is two visits in one year.")
    return tuple(sorted(ages))


def _ages(text: str) -> tuple[float, float]:
    band = parse_age(text)
    if band:
        return band
    raise InputError(f"ages: found '{text}'; expected such as '15-26', '18', '27+' or 'all'.")


def _vaccine(table: VaccineKeys) -> Vaccine:
    efficacy: Efficacy | ByType | None = None
    with located("efficacy"):
        if isinstance(table.efficacy, Mapping):
            efficacy = _by_type(table.efficacy)
        elif table.efficacy is not None:
            efficacy = _efficacy(table.efficacy)
    with located("price"):
        price = None if table.price is None else parse_amount(table.price, "the price of one dose")
    return Vaccine(efficacy, vaccine=table.vaccine, doses=table.doses, price=price)


def _by_type(table: Mapping[Raw, Raw]) -> ByType:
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


def _efficacy(setting: Raw) -> Efficacy:
    if isinstance(setting, str) and "(" in setting:
        prior = parse_prior(setting)
        if prior.support[0] < 0 or prior.support[1] > 1:
            raise InputError(f"{prior} reaches outside 0 to 1. Try beta(a, b).")
        return prior
    try:
        return parse_share(setting)
    except ValueError as error:
        raise InputError(f"found {setting!r}; {error}.") from None
