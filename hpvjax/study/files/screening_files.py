"""Read `[tests]` and `[pathways]`, which a study or a programme declares.

They are kept as checked settings, since a programme's may name its study's, and become the model's
records once both are known.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated

import pydantic

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.formulas import Formula, parse_formula
from hpvjax.model.history import Flow, History
from hpvjax.model.screening import Pathway, Test
from hpvjax.model.structure import Structure
from hpvjax.sections import ONE_OR_MANY, Raw, Section, unquoted, validate
from hpvjax.study.families import FAMILIES
from hpvjax.study.files.declarations import flow_ends, known_compartment
from hpvjax.study.files.names import PlacedFormula, is_among
from hpvjax.study.priors import Prior, prior_of_share
from hpvjax.study.programmes import Programme, ScreeningKeys
from hpvjax.study.unknowns import as_unknown

Pathways = Sequence[tuple[Pathway, Mapping[str, Prior]]]  # each with its unknowns
_MOST_DECLARED = 50
_MOST_TESTS = 4  # of one pathway: its workload has a term for each subset of them
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,39}")
_ZERO = Formula(0.0, "0")
_Name = Annotated[str, pydantic.StringConstraints(strip_whitespace=True, to_lower=True)]


class _Test(Section):
    positive: dict[str, Raw]
    false_positive: Raw = 0


class _Pathway(Section):
    tests: Annotated[list[_Name], ONE_OR_MANY] = pydantic.Field(
        min_length=1, max_length=_MOST_TESTS
    )
    follow_up: Raw = 1
    treats: dict[str, Raw]


SECTIONS: dict[str, type[Section]] = {"tests": _Test, "pathways": _Pathway}


def read_screening(file: Raw) -> ScreeningKeys:
    """Return the tests and the pathways of a study's or a programme's file, by section and name."""
    screening: ScreeningKeys = {}
    for section, schema in SECTIONS.items():
        tables = getattr(file, section)
        check_range(f"The number of {section}", len(tables), 0, _MOST_DECLARED)
        for name, table in tables.items():
            with located(f"{section}.{name:.90}"):
                if not _NAME.fullmatch(name):
                    raise InputError(
                        "expected a name of up to 40 letters, digits, hyphens and underscores, "
                        "which begins with a letter."
                    )
                if (section, name.lower()) in screening:
                    raise InputError("only letter case tells it from another. Rename one.")
                settings = validate(schema, table).model_dump()
                screening[section, name.lower()] = _with_chances(settings, _checked)
    return screening


def screening_as_settings(screening: ScreeningKeys) -> dict[str, dict[str, Raw]]:
    """Return the sections that declare these tests and pathways."""
    settings: dict[str, dict[str, Raw]] = {}
    for (section, name), table in sorted(screening.items(), key=lambda x: x[0][0] != "tests"):
        settings.setdefault(section, {})[name] = table
    return settings


def _with_chances(table: Mapping[str, Raw], new: Callable[[str, str, Raw], Raw]) -> dict[str, Raw]:
    """Return a test's or a pathway's table with each chance as `new(key, part, chance)` has it."""
    changed = dict(table)
    for key in table.keys() & {"false_positive", "follow_up"}:
        changed[key] = new(key, "", table[key])
    for key in table.keys() & {"positive", "treats"}:
        changed[key] = {part: new(key, part, x) for part, x in table[key].items()}
    return changed


def _checked(key: str, part: str, setting: Raw) -> float | str:
    with located(f"{key}: '{part:.90}'" if part else key):
        chance = _chance(setting)
        if isinstance(chance, Prior):
            return str(chance)
        if not chance.names:
            value = float(chance.evaluate(float))
            if not 0 <= value <= 1:
                hint = f", so {value / 100:g} for {value:g}%" if 2 <= value <= 100 else ""
                raise InputError(f"found {value:g}; expected a chance from 0 to 1{hint}.")
        return chance.as_setting()


def _chance(setting: Raw) -> Formula | Prior:
    """Return a number or a formula as a formula, or else the prior that is written."""
    if isinstance(setting, Mapping) and list(setting) in (["formula"], ["prior"], ["value"]):
        (setting,) = setting.values()  # as a parameter may be written
    if not isinstance(setting, str):
        return parse_formula(setting)
    if isinstance(unquoted(setting.rstrip("% ")), float) and "%" in setting:
        raise InputError(f"found '{setting}'; expected a chance from 0 to 1, such as 0.9 for 90%.")
    family, bracket, _ = setting.partition("(")
    is_prior = bracket and re.sub(r"[\s_-]", "", family.lower()) in FAMILIES
    return prior_of_share(setting) if is_prior else parse_formula(setting)


def build_pathway(
    name: str, screening: ScreeningKeys, compartments: tuple[str, ...]
) -> tuple[Pathway, dict[str, Prior]]:
    """Return a pathway, and the unknown that each name in it stands for where a prior was given."""
    priors: dict[str, Prior] = {}

    def chances(section: str, owner: str) -> dict[str, Raw]:
        def as_formula(key: str, part: str, setting: Raw) -> Formula:
            chance = _chance(setting)
            if isinstance(chance, Formula):
                return chance
            unknown = as_unknown(chance, _meaning(owner, key, part))
            priors[unknown.name] = unknown
            return Formula(unknown.name, unknown.name)

        if (section, owner) not in screening:
            declared = [x for kind, x in screening if kind == section]
            hint = suggest(owner, declared) if declared else f"Declare it as [{section}.NAME]."
            raise InputError(f"unknown {section[:-1]} '{owner:.90}'. {hint}")
        return _with_chances(screening[section, owner], as_formula)

    pathway = chances("pathways", name)
    tests: list[Test] = []
    for test in pathway["tests"]:
        with located(f"pathways.{name}: tests"):
            tests.append(_test(test, chances("tests", test), compartments))
    treats: dict[tuple[str, str], Formula] = {}
    with located(f"pathways.{name}: treats"):
        for text, share in pathway["treats"].items():
            source, target = flow_ends(text, compartments)
            if source == target or (source, target) in treats:
                raise InputError(
                    f"found '{text}'; expected each move once, to another compartment."
                )
            treats[source, target] = share
    moves = tuple((*ends, share) for ends, share in treats.items())
    return Pathway(name, tuple(tests), pathway["follow_up"], moves), priors


def _test(name: str, table: Mapping[str, Raw], compartments: tuple[str, ...]) -> Test:
    with located(f"tests.{name}: positive"):
        positive = {known_compartment(x, compartments): p for x, p in table["positive"].items()}
        if compartments[0] in positive:
            raise InputError(
                f"found {compartments[0]}, in which people have no infection, so the chance would "
                "count once for each type. Give it as false_positive, which is in anyone."
            )
    return Test(name, tuple(positive.items()), table["false_positive"])


def _meaning(owner: str, key: str, part: str) -> str:
    return {
        "positive": f"chance that {owner} is positive in {part}",
        "false_positive": f"chance that {owner} is falsely positive",
        "follow_up": f"share of the positive whom {owner} treats",
        "treats": f"share of the treated whom {owner} moves, {part}",
    }[key]


def all_pathways(screening: ScreeningKeys, history: History) -> Pathways:
    """Return every declared pathway with its unknowns, having checked every test too."""
    compartments = history.compartments
    if screening and history.reported != compartments:
        raise InputError(
            'seropositivity = "persistent" has its compartments twice, with and without '
            "antibodies, and a test might miss one. To screen, declare a [history] of your own."
        )
    for (section, name), table in screening.items():
        if section == "tests":
            _test(name, table, compartments)
    return [build_pathway(x, screening, compartments) for kind, x in screening if kind != "tests"]


def suiting(
    screening: ScreeningKeys, compartments: tuple[str, ...], names: Collection[str]
) -> ScreeningKeys:
    """Return those of a base's tests and pathways whose compartments and parameters a study has."""

    def suits(section: str, name: str) -> bool:
        # A test is tried as a pathway that does nothing else.
        alone = {("pathways", name): {"tests": [name], "follow_up": 1, "treats": {}}}
        try:
            built = build_pathway(
                name, screening | alone if section == "tests" else screening, compartments
            )
        except InputError:
            return False
        return all(is_among(y, names) for x in chances_in([built]) for y in x.formula.names)

    return {key: table for key, table in screening.items() if suits(*key)}


def with_moves(history: History, screening: ScreeningKeys) -> History:
    """Return the history with each flow that only treatment has, so that a measure can name it."""
    flows = {flow.name: flow for flow in history.flows}
    for pathway, _ in all_pathways(screening, history):
        for source, target, _ in pathway.treats:
            flow = Flow(source, target, _ZERO, None, None)
            flows.setdefault(flow.name, flow)
    return replace(history, flows=tuple(flows.values()))


def pathways_of(programme: Programme) -> Pathways:
    return list({x.pathway: dict(x.priors) for x in programme.screens}.items())


def chances_in(pathways: Pathways, *, shared_only: bool = False) -> Iterator[PlacedFormula]:
    """Yield each chance that is no prior; or only those that cannot differ by group of types."""
    for pathway, priors in pathways:
        chances = {f"tests.{x.name}: false_positive": x.false_positive for x in pathway.tests}
        chances[f"pathways.{pathway.name}: follow_up"] = pathway.follow_up
        for test in () if shared_only else pathway.tests:
            chances |= {f"tests.{test.name}: positive: {x}": p for x, p in test.positive}
        for source, target, share in () if shared_only else pathway.treats:
            chances[f"pathways.{pathway.name}: treats: '{source} -> {target}'"] = share
        yield from (PlacedFormula(*x) for x in chances.items() if x[1].tree not in priors)


def _used_by(programme: Programme, screening: ScreeningKeys) -> set[tuple[str, str]]:
    used = {("pathways", screen.pathway.name) for screen in programme.screens} & screening.keys()
    return used | {("tests", test) for key in used for test in screening[key]["tests"]}


def with_priors_named(
    screening: ScreeningKeys, programme: Programme
) -> tuple[ScreeningKeys, dict[str, tuple[Prior, str]]]:
    """Turn each prior in the pathways of past screening into a parameter, since data bear on it.

    Return the settings with a name in each one's place, and each name's prior and meaning.
    """
    used = _used_by(programme, screening)
    parameters: dict[str, tuple[Prior, str]] = {}

    def named(owner: str, table: Mapping[str, Raw]) -> dict[str, Raw]:
        def as_name(key: str, part: str, setting: Raw) -> Raw:
            prior = _chance(setting)
            if not isinstance(prior, Prior):
                return setting
            name = "_".join(re.findall(r"\w+", f"{owner} {part} {key}"))
            while name in parameters:
                name += "_"
            parameters[name] = prior, f"The {_meaning(owner, key, part)}"
            return name

        return _with_chances(table, as_name)

    return {k: named(k[1], x) if k in used else x for k, x in screening.items()}, parameters


def in_study(
    programme: Programme, structure: Structure, history: History, screening: ScreeningKeys
) -> Programme:
    """Return a programme with its pathways built, and each `among` as the study spells it.

    Its own tests and pathways take the place of any that the study has under the same names.
    """
    screening = screening | programme.screening
    if programme.screening:
        all_pathways(screening, history)
    unused = [".".join(x) for x in programme.screening if x not in _used_by(programme, screening)]
    if unused:
        warn(f"{programme.name}: no [[screen]] uses its {' or '.join(unused)}.")

    def among(part: Raw) -> Raw:
        name = structure.stratum
        levels = {x.lower(): x for x in (name, f"not {name}")} if name else {}
        if part.among and part.among.lower() not in levels:
            expected = f"expected {name} or not {name}" if name else "the study has no [stratum]"
            raise InputError(f"{part.label}: found among = '{part.among:.90}'; {expected}.")
        return replace(part, among=levels.get(part.among.lower(), ""))

    screens = []
    for screen in map(among, programme.screens):
        with located(screen.label):
            pathway, priors = build_pathway(screen.pathway.name, screening, history.compartments)
        screens.append(replace(screen, pathway=pathway, priors=tuple(priors.items())))
    deliveries = tuple(map(among, programme.deliveries))
    return replace(programme, deliveries=deliveries, screens=tuple(screens))
