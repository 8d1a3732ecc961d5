"""Find the parameters that a study uses, and check that their names and shapes agree."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.model.dynamics import Declaration
from hpvjax.model.formulas import FUNCTIONS, MOST_LEVELS, Formula
from hpvjax.model.history import FORCE
from hpvjax.model.parameters import (
    AGE_PREFERENCES,
    OF_THE_PAPER,
    PARAMETERS,
    always_used,
    define,
    place,
    stem,
)
from hpvjax.model.scope import GROUP_NAMES, SUFFIXES, own_sex, resolve, spellings
from hpvjax.model.structure import SEXES, Structure
from hpvjax.sections import Raw
from hpvjax.study.files.schema import ModelSection, StudyFile
from hpvjax.study.groups import other_spellings, replaced_by, split_name
from hpvjax.study.settings import Parameter, build_parameter

RESERVED = (FORCE, *GROUP_NAMES, *FUNCTIONS)
_STRATUM = "the stratum"
_WHY_NO_DEFAULT = {
    "age_rates": "The default covers only the ages 15-59.",
    "activity_rates": "The default is for four activity groups.",
}


class Given(NamedTuple):
    """A setting as the user wrote it, and where it came from."""

    setting: Raw
    origin: object = None  # the file, where it is not the study's own
    note: str = ""  # the comment beside it


class Use(NamedTuple):
    """A name that is needed, the place that needs it, and what it may vary by there."""

    name: str
    where: str = ""
    varies_by: Collection[str] = ("sex", "age", "activity")


class PlacedFormula(NamedTuple):
    """A formula, and its place in a study or a programme."""

    where: str
    formula: Formula
    sets: str = ""  # the parameter that it gives a value to, if any
    sexes: tuple[str, ...] = SUFFIXES  # those for which it is evaluated

    @property
    def uses(self) -> list[Use]:
        return [Use(name, self.where) for name in self.formula.names]


def override(base: Mapping[str, Given], changes: Mapping[str, Given]) -> dict[str, Given]:
    """Return the base's settings with these changes, in which `X` replaces `Xm` and the like."""
    for name in changes:
        if split_name(name)[0] in RESERVED:
            raise InputError(f"'{name}' has a meaning of its own in formulas. Choose another name.")
        twins = other_spellings(name) & changes.keys()
        if twins:
            raise InputError(f"{name} and {twins.pop()} are the same parameter. Give one.")
    replaced = replaced_by(changes) - changes.keys()
    return {name: x for name, x in base.items() if name not in replaced} | dict(changes)


def formulas_in(declaration: Declaration) -> Iterator[PlacedFormula]:
    """Yield the formulas of the flows, the infectious compartments and the measures."""
    for flow in declaration.history.flows:
        yield PlacedFormula(f"history.flows: '{flow.name}'", flow.rate)
    for compartment, weight in declaration.history.infectious:
        yield PlacedFormula(f"history.infectious: {compartment}", weight)
    for measure in declaration.measures:
        yield PlacedFormula(f"measures.{measure.name}: times", measure.times)
        yield PlacedFormula(f"measures.{measure.name}: explained", measure.explained)


def uses_in(declaration: Declaration, given: Collection[str]) -> Iterator[Use]:
    """Yield each name that the flows, measures, programme and mixing refer to."""
    structure = declaration.structure
    for placed in formulas_in(declaration):
        is_flow = placed.where.startswith("history.flows")
        yield from (use for use in placed.uses if not (is_flow and use.name == FORCE))
    yield from (Use(name, "programme", ()) for name, _ in declaration.ranges)
    yield from (Use(name, "", define(name).varies_by) for name in always_used(structure))
    if structure.age_mixing == "groups":
        yield from (Use(name, "", ()) for name in AGE_PREFERENCES if name in given)


def uses_of_change(name: str, formula: Formula, where: str = "") -> list[Use]:
    """Return the names that a programme reads where it sets a parameter to a formula."""
    return [Use(other, where, define(name).varies_by) for other in formula.names]


class Selection:
    """Follows each use through the formulas, and builds the parameters that it comes to."""

    def __init__(self, given: Mapping[str, Given], structure: Structure) -> None:
        self._given, self._structure = given, structure
        self._built: dict[str, Parameter] = {}
        self._varying: dict[tuple[str, str], set[str]] = {}
        self.uses_stratum = False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {n: self._built[n] for n in sorted(self._given, key=place) if n in self._built}

    def add(self, uses: Iterable[Use]) -> dict[str, Parameter]:
        """Follow these uses too, and return every parameter that is built so far."""
        for use in uses:
            for sex in SUFFIXES if "sex" in use.varies_by else [""]:
                varying = self._follow(use.name, sex, use.where, ())
                _check_varying(f"{use.where}: {use.name}", varying, use.varies_by)
        return self.parameters

    def _follow(self, name: str, sex: str, where: str, path: tuple[str, ...]) -> set[str]:
        """Return what a name varies by. `path` holds the formulas that led to it."""
        if name in GROUP_NAMES:
            return {"age" if name == "age" else "sex"}
        if name == self._structure.stratum:
            self.uses_stratum = True
            return {_STRATUM}
        found = resolve(name, sex, self._given)
        if found is None:
            raise InputError(self._why_missing(name, sex, where))
        if found == name:
            sex = own_sex(name, self._given) or sex
        step = f"{found}:{sex}"
        if step in path:
            circle = [x.partition(":")[0] for x in (*path[path.index(step) :], step)]
            raise InputError(f"{where}: the formulas go round in a circle: {' -> '.join(circle)}.")
        if len(path) > MOST_LEVELS:
            raise InputError(f"{where}: formulas use formulas more than {MOST_LEVELS} levels deep.")
        if (found, sex) not in self._varying:
            self._varying[found, sex] = self._visit(found, sex, (*path, step))
        return self._varying[found, sex]

    def _visit(self, name: str, sex: str, path: tuple[str, ...]) -> set[str]:
        """Build a parameter, and return what it varies by."""
        setting, origin, _ = self._given[name]
        with located(origin):
            parameter = build_parameter(name, setting, self._structure)
        self._built[name] = parameter
        if not isinstance(parameter, Formula):
            if parameter.knots:
                return {"age"}
            return {parameter.by} if parameter.by else set()
        where = f"{origin}: {name}" if origin else name
        varying: set[str] = set()
        for other in parameter.names:
            varying |= self._follow(other, sex, where, path)
        _check_varying(f"{where}: the formula '{parameter}'", varying, define(name).varies_by)
        return varying

    def _why_missing(self, name: str, sex: str, where: str) -> str:
        prefix = f"{where}: " if where else ""
        if name == FORCE:
            return f"{prefix}found {FORCE}, which only a flow's own rate may use."
        sexes_given = [suffix for suffix in SUFFIXES if resolve(name, suffix, self._given)]
        if sexes_given:
            if not sex:
                return f"{prefix}{name} differs by sex, and a single number is needed here."
            other = resolve(name, sexes_given[0], self._given) or name
            whose = SEXES[SUFFIXES.index(sex)]
            return f"{prefix}[parameters] needs {other[:-1]}{sex} for {whose}s, beside {other}."
        if stem(name) in PARAMETERS:
            why = _WHY_NO_DEFAULT.get(name, "It has no default, unless the study names a base.")
            return f"{prefix}[parameters] needs {name}. {why}"
        known = {x[:-1].removesuffix("_") if own_sex(x, self._given) else x for x in self._given}
        near = suggest(name, sorted({*known, *GROUP_NAMES, FORCE, self._structure.stratum} - {""}))
        return f"{prefix}unknown name '{name}'. {near} Or give it under [parameters]."


def is_among(name: str, names: Collection[str]) -> bool:
    """Return whether the name stands for one of these parameters, in either sex."""
    for sex in SUFFIXES:
        if resolve(name, sex, names) or any(name in spellings(other, sex) for other in names):
            return True
    return False


def report_unused(names: Collection[str], used: Collection[str], likelihood: str) -> None:
    """Refuse an unused name as a likely mistake, or only warn if it is one of the paper's."""
    for name in names:
        if name in ModelSection.model_fields:
            raise InputError(f"'{name}' belongs under [model], not [parameters].")
        if name in StudyFile.model_fields:
            raise InputError(f"'{name}' belongs at the top of the file, above every [section].")
        if name in PARAMETERS and name not in OF_THE_PAPER:
            raise InputError(f"nothing uses {name}. It is for {PARAMETERS[name].needs}.")
        if stem(name) not in OF_THE_PAPER:
            near = suggest(name, dict.fromkeys([*used, *OF_THE_PAPER]))
            raise InputError(f"unknown parameter '{name}': nothing uses it. {near}")
    if names:
        warn(f"This model and the likelihood '{likelihood}' have no use for {' or '.join(names)}.")


def _check_varying(what: str, varying: set[str], allowed: Collection[str]) -> None:
    # What is not a single number may differ between the levels. The mixing has its own check.
    beyond = sorted(varying - {*allowed, _STRATUM} if allowed else varying)
    if beyond:
        expected = (
            f"one that varies only by {' or '.join(allowed)}" if allowed else "a single number"
        )
        raise InputError(f"{what} varies by {' and '.join(beyond)}; expected {expected}.")
