"""Read a study's [history] and [measures]."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated

import pydantic

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.formulas import ONE, Formula, parse_formula
from hpvjax.model.history import FORCE, VACCINATED, Flow, History, Measure
from hpvjax.model.structure import STANDARDS, WHO_STANDARD
from hpvjax.sections import ONE_OR_MANY, Raw, Section, unquoted, validate
from hpvjax.study.files.toml_files import read_toml
from hpvjax.tables.words import key, parse_sex, parse_unit

_MOST_COMPARTMENTS = 30
_MOST_FLOWS = 200
_MOST_MEASURES = 30
_BUILT_IN = Path(__file__).parents[1] / "builtin" / "histories"
_PAPER_SEROPOSITIVITY = "while-immune"
_ARROW = re.compile("->|→")
_LONGEST_NAME = 40
# A measure's keys that change no fit. A `standard` does so only through standardised rows.
PRESENTATION = ("label", "standard", "threshold", "sex")
_Formula = Annotated[Formula, pydantic.PlainValidator(parse_formula)]


class HistorySection(Section):
    compartments: list[str]
    infectious: dict[str, _Formula]
    flows: dict[str, Raw]
    labels: dict[str, str] = {}  # noqa: RUF012 (pydantic copies it)

    @pydantic.field_validator("infectious", mode="before")
    @classmethod
    def _equal_weights(cls, value: Raw) -> Raw:
        return dict.fromkeys(map(str, value), 1) if isinstance(value, list) else value


class _MeasureSection(Section):
    share: Annotated[list[str] | None, ONE_OR_MANY] = None
    rate: Annotated[list[str] | None, ONE_OR_MANY] = None
    unit: str | None = None
    times: _Formula = ONE
    explained: _Formula = ONE
    label: str = ""
    standard: Raw = ()
    threshold: float | None = pydantic.Field(None, gt=0)
    sex: str | None = None

    @pydantic.field_validator("standard")
    @classmethod
    def _weights(cls, value: Raw) -> tuple[float, ...]:
        if isinstance(value, str) and value.strip().lower() in STANDARDS:
            return STANDARDS[value.strip().lower()]
        if not isinstance(value, list) or len(value) != len(WHO_STANDARD):
            count = f"that is {len(value)} weights, and " if isinstance(value, list) else ""
            raise ValueError(
                f'{count}expected "who", "segi", or {len(WHO_STANDARD)} weights, for the ages 0-4, '
                "5-9, ..., 80-84 and 85+"
            )
        value = unquoted(value)
        if not all(type(x) in (int, float) and 0 <= x < math.inf for x in value) or not any(value):
            raise ValueError("expected weights that are not negative, and not all 0")
        return tuple(map(float, value))

    @pydantic.field_validator("sex")
    @classmethod
    def _usual_word(cls, value: str) -> str:
        if (sex := parse_sex(value)) is None:
            raise ValueError("expected male, female or both")
        return sex


@cache
def built_in(seropositivity: str = _PAPER_SEROPOSITIVITY) -> tuple[History, tuple[Measure, ...]]:
    """Return the paper's history and measures, or their variant with persistent antibodies."""
    file = read_toml(_BUILT_IN / f"{seropositivity}.toml")
    history = replace(build_history(file["history"]), is_built_in=True)
    if seropositivity != _PAPER_SEROPOSITIVITY:
        plain = tuple(name.rstrip("+-") for name in history.compartments)
        paper = built_in()[0]
        history = replace(history, reported=paper.reported, reported_as=plain, labels=paper.labels)
    return history, build_measures(file["measures"], history)


def build_history(settings: Mapping[str, Raw]) -> History:
    """Check a [history] section, and return the natural history that it declares."""
    with located("history"):
        section = validate(HistorySection, settings)
    names = tuple(name.strip() for name in section.compartments)
    with located("history.compartments"):
        check_range("their number", len(names), 2, _MOST_COMPARTMENTS)
        _check_names(names, names)
    with located("history.flows"):
        check_range("their number", len(section.flows), 1, _MOST_FLOWS)
        flows = tuple(_flow(text, rate, names) for text, rate in section.flows.items())
        _check_distinct([flow.name for flow in flows])
        if not any(flow.slope for flow in flows):
            raise InputError(f'nobody is ever infected. Expected such as "S -> I" = "{FORCE}".')
    with located("history.labels"):
        labels = tuple((known_compartment(x, names), text) for x, text in section.labels.items())
    with located("history.infectious"):
        weights = tuple((known_compartment(x, names), w) for x, w in section.infectious.items())
        history = History(names, flows, weights, names, names, labels)
        reached = history.reach({names[0]})
        if not any(name in reached and weight.tree != 0 for name, weight in weights):
            raise InputError(
                "no compartment that people can reach is infectious. Expected such as { I = 1 }."
            )
        if names[0] in dict(weights):
            raise InputError(f"found {names[0]}, which people enter. List the uninfected first.")
    return history


def warn_of_unreached(history: History) -> None:
    first, *others = history.compartments
    if unreached := [name for name in others if name not in history.reach({first})]:
        warn(f"history.flows: no flow leads from {first} to {', '.join(unreached)}.")


def build_measures(settings: Mapping[str, Raw], history: History) -> tuple[Measure, ...]:
    """Check a [measures] section, and return its measures. The first is the headline."""
    with located("measures"):
        check_range("their number", len(settings), 1, _MOST_MEASURES)
        _check_names(settings, map(key, settings))
        if VACCINATED.name in map(key, settings):
            raise InputError(f"'{VACCINATED.name}' is always there. Choose another name.")
    measures = tuple(_measure(name, table, history) for name, table in settings.items())
    for measure in measures[1:]:
        if measure.threshold:
            raise InputError(
                f"measures.{measure.name}: has a threshold, which is for the headline measure, "
                f"{measures[0].name}. List this one first."
            )
    return measures


def history_as_settings(history: History) -> dict[str, Raw]:
    """Return the [history] section that declares this history."""
    settings = {
        "compartments": history.compartments,
        "infectious": {name: weight.as_setting() for name, weight in history.infectious},
        "flows": {x.name: x.rate.as_setting() for x in history.flows if x.constant or x.slope},
    }
    if history.labels:
        settings["labels"] = dict(history.labels)
    return settings


def measures_as_settings(measures: Iterable[Measure]) -> dict[str, Raw]:
    """Return the [measures] section that declares these measures."""

    def table(measure: Measure) -> dict[str, Raw]:
        parts = list(measure.parts)
        kind = {"rate": parts, "unit": measure.unit} if measure.is_rate else {"share": parts}
        factors = {"times": measure.times, "explained": measure.explained}
        shown = {name: getattr(measure, name) for name in PRESENTATION if getattr(measure, name)}
        for name, weights in STANDARDS.items():
            if measure.standard == weights:
                shown["standard"] = name
        return kind | {key: x.as_setting() for key, x in factors.items() if x != ONE} | shown

    return {measure.name: table(measure) for measure in measures if measure.parts}


def _measure(name: str, table: Raw, history: History) -> Measure:
    with located(f"measures.{name}"):
        if not isinstance(table, Mapping):
            raise InputError(f'found {table!r:.80}; expected such as {{ share = ["I"] }}.')
        section = validate(_MeasureSection, table)
        if bool(section.share) == bool(section.rate):
            raise InputError("expected either 'share', with compartments, or 'rate', with flows.")
        parts = [known_compartment(part, history.compartments) for part in section.share or ()]
        flows = [flow.name for flow in history.flows]
        for text in section.rate or ():
            flow_name = " -> ".join(flow_ends(text, history.compartments))
            if flow_name not in flows:
                raise InputError(f"there is no flow '{text}'. {suggest(text, flows)}")
            parts.append(flow_name)
        _check_distinct(parts)
        if section.sex and not (section.threshold or section.standard):
            raise InputError(
                "'sex' says whose rate is held against a 'threshold', or is quoted by a "
                "'standard', and there is none."
            )
        keys = {x: getattr(section, x) for x in ("times", "explained", *PRESENTATION)}
        keys["label"] = section.label.strip()
        return Measure(name, bool(section.rate), tuple(parts), _denominator(section), **keys)


def _denominator(section: _MeasureSection) -> int:
    """Return the number of people that a measure is given per: 100 for a share."""
    unit = parse_unit(section.unit or ("per 1000" if section.rate else "%"))
    if section.rate and (unit is None or unit[1] == "share"):
        raise InputError(f"unit is '{section.unit}'; expected such as 'per 1000' or 'per 100000'.")
    if unit is None or (section.share and unit != (100, "share")):
        raise InputError(f"unit is '{section.unit}', but a share is always in per cent.")
    return int(unit[0])


def _flow(text: str, setting: Raw, compartments: tuple[str, ...]) -> Flow:
    with located(f"'{text:.90}'"):
        source, target = flow_ends(text, compartments)
        if source == target:
            raise InputError("leads back to its own compartment; expected two different ones.")
        rate = parse_formula(setting)
        return Flow(source, target, rate, *rate.linear_in(FORCE))


def flow_ends(text: str, compartments: tuple[str, ...]) -> list[str]:
    """Return the source and the target of a flow such as 'S -> I'."""
    ends = _ARROW.split(text)
    if len(ends) != 2:
        raise InputError(f"found '{text:.90}'; expected a flow such as 'S -> I'.")
    return [known_compartment(end, compartments) for end in ends]


def known_compartment(name: str, compartments: tuple[str, ...]) -> str:
    name = name.strip()
    if name not in compartments:
        raise InputError(f"unknown compartment '{name:.90}'. {suggest(name[:90], compartments)}")
    return name


def _check_names(names: Iterable[str], compared_as: Iterable[str]) -> None:
    for name in names:
        if not (name[:1].isalpha() and name.isprintable()) or _ARROW.search(name):
            raise InputError(f"found {name!r:.90}; expected a name that begins with a letter.")
        check_range(f"the length of '{name:.20}'", len(name), 1, _LONGEST_NAME)
    _check_distinct(list(compared_as))


def _check_distinct(names: list[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"'{twice[0]}' is there twice; expected it once.")
