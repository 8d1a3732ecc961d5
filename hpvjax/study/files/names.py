"""Find the parameters that formulas use, and check that their names and shapes agree."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from hpvjax.errors import InputError, located, suggest
from hpvjax.model.formulas import FUNCTIONS, MOST_LEVELS, Formula
from hpvjax.model.history import FORCE
from hpvjax.model.parameters import AGE_PREFERENCES, PARAMETERS, always_used, define, place, stem
from hpvjax.model.scope import GROUP_NAMES, SUFFIXES, own_sex, resolve, spellings
from hpvjax.model.structure import SEXES, Structure
from hpvjax.sections import Raw
from hpvjax.study.groups import Setting, other_spellings, replaced_by, split_name
from hpvjax.study.programmes import Change
from hpvjax.study.settings import Parameter, build_parameter
from hpvjax.study.study import Study

RESERVED = (FORCE, *GROUP_NAMES, *FUNCTIONS)
_FLOWS = "history.flows"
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


Settings: TypeAlias = Mapping[str, Given | Raw]  # by name


class PlacedFormula(NamedTuple):
    """A formula or a bare name, its place in a study or a programme, and what it may vary by."""

    where: str
    formula: Formula
    varies_by: Collection[str] = ("sex", "age", "activity")
    sets: str = ""  # the parameter that it gives a value to, if any

    @property
    def sexes(self) -> tuple[str, ...]:
        return SUFFIXES if "sex" in self.varies_by else ("",)


def override(base: Mapping[str, Setting], changes: Mapping[str, Setting]) -> dict[str, Setting]:
    """Return the base's settings with these changes, in which `X` replaces `Xm` and the like."""
    for name in changes:
        if split_name(name)[0] in RESERVED:
            raise InputError(f"'{name}' has a meaning of its own in formulas. Choose another name.")
        if twins := other_spellings(name) & changes.keys():
            raise InputError(f"{name} and {twins.pop()} are the same parameter. Give one.")
    replaced = replaced_by(changes) - changes.keys()
    return {name: x for name, x in base.items() if name not in replaced} | dict(changes)


def declared_formulas(study: Study) -> Iterator[PlacedFormula]:
    """Yield the formulas of the flows, the infectious compartments and the measures."""
    for flow in study.history.flows:
        yield PlacedFormula(f"{_FLOWS}: '{flow.name}'", flow.rate)
    for compartment, weight in study.history.infectious:
        yield PlacedFormula(f"history.infectious: {compartment}", weight)
    for measure in study.measures:
        yield PlacedFormula(f"measures.{measure.name}: times", measure.times)
        yield PlacedFormula(f"measures.{measure.name}: explained", measure.explained)


def read_by_name(structure: Structure, given: Collection[str]) -> list[PlacedFormula]:
    """Return the parameters that the model reads although no formula has them."""
    optional = [x for x in AGE_PREFERENCES if x in given and structure.age_mixing == "groups"]
    names = [*always_used(structure), *optional]
    return [PlacedFormula("", Formula(name), define(name).varies_by) for name in names]


def of_the_model(study: Study, given: Collection[str]) -> list[PlacedFormula]:
    return [*declared_formulas(study), *read_by_name(study.structure, given)]


def formulas_of_changes(changes: Iterable[Change], prefix: str = "") -> Iterator[PlacedFormula]:
    for change in changes:
        for name, formula in change.settings:
            where = f"{prefix}{change.label}: {name}"
            yield PlacedFormula(where, formula, define(name).varies_by, name)


def select(
    formulas: Iterable[PlacedFormula], given: Settings, structure: Structure
) -> dict[str, Parameter]:
    """Build the parameters that these formulas use, and those that theirs use in turn."""
    built: dict[str, Parameter] = {}
    varying: dict[tuple[str, str], set[str]] = {}  # by parameter and sex

    def follow(name: str, sex: str, where: str, path: tuple[tuple[str, str], ...]) -> set[str]:
        """Return what a name varies by. `path` holds the formulas that led to it."""
        if name in GROUP_NAMES:
            return {"age" if name == "age" else "sex"}
        if name == structure.stratum:
            return {_STRATUM}
        found = resolve(name, sex, given)
        if found is None:
            with located(where):
                raise InputError(_why_missing(name, sex, given, structure))
        if found == name:
            sex = own_sex(name, given) or sex
        step = found, sex
        if step in path:
            circle = " -> ".join(x for x, _ in (*path[path.index(step) :], step))
            raise InputError(f"{where}: the formulas go round in a circle: {circle}.")
        if len(path) > MOST_LEVELS:
            raise InputError(f"{where}: formulas use formulas more than {MOST_LEVELS} levels deep.")
        if step not in varying:
            varying[step] = build(found, sex, (*path, step))
        return varying[step]

    def build(name: str, sex: str, path: tuple[tuple[str, str], ...]) -> set[str]:
        """Build a parameter, and return what it varies by."""
        setting = given[name]
        setting, origin, _ = setting if isinstance(setting, Given) else Given(setting)
        with located(origin):
            built[name] = parameter = build_parameter(name, setting, structure)
        if not isinstance(parameter, Formula):
            grouping = "age" if parameter.knots else parameter.by
            return {grouping} if grouping else set()
        where = f"{origin}: {name}" if origin else name
        by = {x for other in parameter.names for x in follow(other, sex, where, path)}
        _check_varying(f"{where}: the formula '{parameter}'", by, define(name).varies_by)
        return by

    for placed in formulas:
        for name in placed.formula.names:
            if name == FORCE and placed.where.startswith(_FLOWS):
                continue
            for sex in placed.sexes:
                by = follow(name, sex, placed.where, ())
                _check_varying(f"{placed.where}: {name}", by, placed.varies_by)
    return {name: built[name] for name in sorted(given, key=place) if name in built}


def _why_missing(name: str, sex: str, given: Settings, structure: Structure) -> str:
    if name == FORCE:
        return f"found {FORCE}, which only a flow's own rate may use."
    if other := resolve(name, "m", given) or resolve(name, "f", given):
        if not sex:
            return f"{name} differs by sex, and a single number is needed here."
        whose = SEXES[SUFFIXES.index(sex)]
        return f"[parameters] needs {other[:-1]}{sex} for {whose}s, beside {other}."
    if stem(name) in PARAMETERS:
        why = _WHY_NO_DEFAULT.get(name, "It has no default, unless the study names a base.")
        return f"[parameters] needs {name}. {why}"
    known = {x[:-1].removesuffix("_") if own_sex(x, given) else x for x in given}
    near = suggest(name, sorted({*known, *GROUP_NAMES, FORCE, structure.stratum} - {""}))
    return f"unknown name '{name}'. {near} Or give it under [parameters]."


def _check_varying(what: str, varying: set[str], allowed: Collection[str]) -> None:
    # What is not a single number may differ between the levels. The mixing has its own check.
    if beyond := sorted(varying - {*allowed, _STRATUM} if allowed else varying):
        expected = (
            f"one that varies only by {' or '.join(allowed)}" if allowed else "a single number"
        )
        raise InputError(f"{what} varies by {' and '.join(beyond)}; expected {expected}.")


def is_among(name: str, names: Collection[str]) -> bool:
    """Return whether the name stands for one of these parameters, in either sex."""
    return any(
        resolve(name, sex, names) or any(name in spellings(other, sex) for other in names)
        for sex in SUFFIXES
    )
