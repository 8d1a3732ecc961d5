"""Load a study's economics from a TOML file or a table, check them, and give them back as keys."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pydantic

from hpvjax.errors import InputError, check_choice, located
from hpvjax.model.history import VACCINATED
from hpvjax.model.screening import TREATMENTS
from hpvjax.sections import Raw, Section, validate
from hpvjax.study.economics import MOST_DISCOUNT, USUAL_DISCOUNT, Economics, ValuedOutcome
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.priors import as_setting, parse_amount, parse_price
from hpvjax.study.study import Study
from hpvjax.study.unknowns import as_unknown
from hpvjax.tables.text_files import path_from

EconomicsSource: TypeAlias = str | Path | Mapping[str, Any]
WITHOUT = "none"  # in place of a file, to leave out those of a base or of the study
_OF_SCREENING = re.compile(rf"tests\[[^]]+\]|{TREATMENTS}")


class _OutcomeSection(Section):
    cost: Raw = 0.0
    health_lost: Raw = 0.0
    fatal: bool = False


class _Discounts(Section):
    cost: float
    health: float

    @pydantic.field_validator("cost", "health", mode="before")
    @classmethod
    def _a_rate(cls, setting: Raw) -> float:
        try:
            is_percentage = isinstance(setting, str) and setting.strip().endswith("%")
            rate = float(setting.strip(" %")) / 100 if is_percentage else float(setting)
        except (TypeError, ValueError):
            raise ValueError("expected a yearly rate, such as 0.03") from None
        if not 0 <= rate <= MOST_DISCOUNT:
            could_be_per_cent = 0 < rate <= 100 * MOST_DISCOUNT and not is_percentage
            hint = f", so {rate / 100:g} for {rate:g}%" if could_be_per_cent else ""
            raise ValueError(f"expected a yearly rate from 0 to {MOST_DISCOUNT:g}{hint}")
        return rate


class _EconomicsFile(Section):
    currency: str = pydantic.Field(Economics.currency, max_length=60)
    health_unit: str = pydantic.Field(Economics.health_unit, max_length=60)
    perspective: str = Economics.perspective
    notes: str = ""
    first_year: int | None = None
    discount: _Discounts = _Discounts(cost=USUAL_DISCOUNT, health=USUAL_DISCOUNT)
    threshold: float | None = pydantic.Field(None, ge=0)
    delivery: Raw = 0.0
    price: Raw = None
    outcomes: dict[str, Raw] = pydantic.Field(min_length=1)

    @pydantic.field_validator("discount", mode="before")
    @classmethod
    def _one_or_two(cls, setting: Raw) -> Raw:
        return setting if isinstance(setting, Mapping) else {"cost": setting, "health": setting}


def load_economics(source: EconomicsSource, relative_to: Path = Path()) -> Economics | None:
    """Read a TOML file, or a dictionary with a file's keys."""
    if isinstance(source, Mapping):
        return _build(validate(_EconomicsFile, source))
    if not isinstance(source, str | Path):
        raise InputError(f"found {source!r:.80}; expected a TOML file, or a table of its keys.")
    path = path_from(source, relative_to)
    if str(source).lower() == WITHOUT and not path.exists():
        return None
    with located(source):
        return _build(validate(_EconomicsFile, read_toml(path)))


def _build(file: _EconomicsFile) -> Economics:
    outcomes = []
    for name, table in file.outcomes.items():
        with located(f"outcomes: {name}"):
            outcomes.append(_outcome(name, table))
    with located("delivery"):
        delivery = parse_price(file.delivery, "the cost of giving one dose")
    with located("price"):
        price = None if file.price is None else parse_price(file.price, "the price of one dose")
    return Economics(
        outcomes=tuple(outcomes),
        currency=file.currency,
        health_unit=file.health_unit,
        perspective=file.perspective,
        first_year=file.first_year,
        cost_discount=file.discount.cost,
        health_discount=file.discount.health,
        threshold=file.threshold,
        delivery=as_unknown(delivery, "delivery of a dose"),
        price=as_unknown(price, "price of a dose in the economics"),
        notes=" ".join(file.notes.split()),
    )


def _outcome(measure: str, table: Raw) -> ValuedOutcome:
    if not isinstance(table, Mapping):
        raise InputError(
            f"found {table!r:.80}; expected such as {{ cost = 640, health_lost = 0.3 }}."
        )
    given = validate(_OutcomeSection, table)
    with located("cost"):
        cost = parse_amount(given.cost, "the cost of one case")
    with located("health_lost"):
        health_lost = parse_amount(given.health_lost, "the health that one case loses")
    cost = as_unknown(cost, f"cost of {measure}")
    health_lost = as_unknown(health_lost, f"health lost to {measure}")
    return ValuedOutcome(measure, cost, health_lost, given.fatal)


def check_economics(economics: Economics, study: Study) -> Economics:
    """Return the economics with each outcome named as its measure is, if all can be counted."""
    names = [measure.name for measure in study.measures if measure != VACCINATED]
    spellings = {name.lower(): name for name in names}

    def spelt(name: str) -> str:
        if name not in names and _OF_SCREENING.fullmatch(plain := name.lower().replace(" ", "")):
            return plain
        return name if name in names else spellings.get(name.lower(), name)

    outcomes = tuple(replace(x, measure=spelt(x.measure)) for x in economics.outcomes)
    for outcome in outcomes:
        with located("economics: outcomes"):
            if sum(other.measure == outcome.measure for other in outcomes) > 1:
                raise InputError(f"{outcome.measure} is given twice, in two spellings. Keep one.")
            # A programme may declare tests of its own, so any test can have a price.
            if outcome.measure not in names and _OF_SCREENING.fullmatch(outcome.measure):
                if outcome.fatal:
                    raise InputError(
                        f"{outcome.measure} is marked fatal. Expected a rate of deaths."
                    )
                continue
            check_choice("outcome", outcome.measure, [*names, "tests[NAME]", TREATMENTS])
            if outcome.fatal and not study.measure_named(outcome.measure).is_rate:
                raise InputError(
                    f"{outcome.measure} is a share, and is marked fatal. Expected a rate of deaths."
                )
            if outcome.fatal and study.people.demography is None:
                raise InputError(
                    f"{outcome.measure} is fatal, so the years that were left need death rates. "
                    'Give the study country = "NAME" or demography = "FILE"; or give those years '
                    "as health_lost."
                )
    return replace(economics, outcomes=outcomes)


def economics_as_settings(economics: Economics) -> dict[str, Raw]:
    """Return the keys of a file that states these economics."""
    outcomes = {
        x.measure: {key: as_setting(getattr(x, key)) for key in _OutcomeSection.model_fields}
        for x in economics.outcomes
    }
    settings = vars(economics) | {
        "notes": economics.notes or None,
        "discount": {"cost": economics.cost_discount, "health": economics.health_discount},
        "outcomes": outcomes,
    }
    return {
        key: as_setting(settings[key])
        for key in _EconomicsFile.model_fields
        if settings[key] is not None
    }
