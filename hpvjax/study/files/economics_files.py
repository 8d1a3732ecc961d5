"""Load a study's economics from a TOML file or a table, check them, and give them back as keys."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from hpvjax.errors import InputError, check_choice, located
from hpvjax.model.history import VACCINATED
from hpvjax.model.screening import TREATMENTS
from hpvjax.sections import NONE, Raw, Section, says, validate
from hpvjax.study.economics import MOST_DISCOUNT, Amount, Economics, ValuedOutcome
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.priors import as_setting, parse_amount, parse_price
from hpvjax.study.study import Study
from hpvjax.study.unknowns import as_unknown
from hpvjax.tables.text_files import path_from

EconomicsSource: TypeAlias = str | Path | Mapping[str, Any]
_OF_SCREENING = re.compile(rf"tests\[[^]]+\]|{TREATMENTS}")
_PRICE = PlainValidator(partial(parse_price, meaning="the price of one dose"))
_DELIVERY = PlainValidator(partial(parse_price, meaning="the cost of giving one dose"))
_COST = PlainValidator(partial(parse_amount, meaning="the cost of one case"))
_LOSS = PlainValidator(partial(parse_amount, meaning="the health that one case loses"))
Price = Annotated[Amount, _PRICE]


def _rate(setting: Raw) -> float:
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


def _one_or_two(setting: Raw) -> Raw:
    return setting if isinstance(setting, Mapping) else {"cost": setting, "health": setting}


class _Discounts(Section):
    cost: Annotated[float, PlainValidator(_rate)]
    health: Annotated[float, PlainValidator(_rate)]


class _OutcomeSection(Section):
    cost: Annotated[Amount, _COST] = 0.0
    health_lost: Annotated[Amount, _LOSS] = 0.0
    fatal: bool = False


class _EconomicsFile(Section):
    currency: str = Field(Economics.currency, max_length=60)
    health_unit: str = Field(Economics.health_unit, max_length=60)
    perspective: str = Economics.perspective
    notes: Annotated[str, AfterValidator(lambda text: " ".join(text.split()))] = ""
    first_year: int | None = None
    discount: Annotated[_Discounts, BeforeValidator(_one_or_two)] = _Discounts(
        cost=Economics.cost_discount, health=Economics.health_discount
    )
    threshold: float | None = Field(None, ge=0)
    delivery: Annotated[Amount, _DELIVERY] = 0.0
    price: Price | None = None
    outcomes: dict[str, _OutcomeSection] = Field(min_length=1)


def load_economics(source: EconomicsSource, relative_to: Path = Path()) -> Economics | None:
    """Read a TOML file, or a dictionary with a file's keys. "none" leaves out any others."""
    if isinstance(source, Mapping):
        return _build(source)
    if not isinstance(source, str | Path):
        raise InputError(f"found {source!r:.80}; expected a TOML file, or a table of its keys.")
    path = path_from(source, relative_to)
    if says(str(source), NONE) and not path.exists():
        return None
    with located(source):
        return _build(read_toml(path))


def _build(content: Mapping[str, Raw]) -> Economics:
    """Return the economics, with each prior as an unknown."""
    keys = dict(validate(_EconomicsFile, content))
    keys["delivery"] = as_unknown(keys["delivery"], "delivery of a dose")
    keys["price"] = as_unknown(keys["price"], "price of a dose in the economics")
    discount = keys.pop("discount")
    outcomes = []
    for name, given in keys.pop("outcomes").items():
        cost = as_unknown(given.cost, f"cost of {name}")
        health_lost = as_unknown(given.health_lost, f"health lost to {name}")
        outcomes.append(ValuedOutcome(name, cost, health_lost, given.fatal))
    return Economics(
        tuple(outcomes), cost_discount=discount.cost, health_discount=discount.health, **keys
    )


def check_economics(economics: Economics, study: Study) -> Economics:
    """Return the economics with each outcome named as its measure is, if all can be counted."""
    measures = {measure.name: measure for measure in study.measures if measure != VACCINATED}
    spellings = {name.lower(): name for name in measures}
    outcomes: dict[str, ValuedOutcome] = {}
    with located("economics: outcomes"):
        for outcome in economics.outcomes:
            name = outcome.measure
            # A programme may declare tests of its own, so any test can have a price.
            of_screening = _OF_SCREENING.fullmatch(name.lower().replace(" ", ""))
            if name not in measures:
                name = of_screening[0] if of_screening else spellings.get(name.lower(), name)
            if name in outcomes:
                raise InputError(f"{name} is given twice, in two spellings. Keep one.")
            if not of_screening:
                check_choice("outcome", name, [*measures, "tests[NAME]", TREATMENTS])
            if outcome.fatal and not (name in measures and measures[name].is_rate):
                found = "is a share, and is" if name in measures else "is"
                raise InputError(f"{name} {found} marked fatal. Expected a rate of deaths.")
            if outcome.fatal and study.people.demography is None:
                raise InputError(
                    f"{name} is fatal, so the years that were left need death rates. Give the "
                    'study country = "NAME" or demography = "FILE"; or give those years as '
                    "health_lost."
                )
            outcomes[name] = replace(outcome, measure=name)
    return replace(economics, outcomes=tuple(outcomes.values()))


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
