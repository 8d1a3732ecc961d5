"""Find formulas that are valid, but are unlikely to mean what their author meant.

One kind uses a name that the mixing or the likelihood also reads, and is refused. The other has a
condition on age that no age group meets, or that all do: `age` is a group's midpoint, so
`age == 35` may never hold. If it tells some modelled ages apart, but no midpoints, the condition is
*lost*, and is refused. Any other gets a warning.
"""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from hpvjax.errors import InputError, warn
from hpvjax.model.formulas import COMPARISONS, Formula, Tree, as_text
from hpvjax.model.history import FORCE
from hpvjax.model.parameters import AGE_PREFERENCES, PARAMETERS, always_used, stem
from hpvjax.model.scope import SUFFIXES, NewValue, Scope, own_sex, resolve
from hpvjax.model.structure import Structure
from hpvjax.model.types import TypeGroup
from hpvjax.study.files.names import PlacedFormula, declared_formulas, formulas_of_changes
from hpvjax.study.files.screening_files import all_pathways, chances_in, pathways_of
from hpvjax.study.groups import for_each_group, naming_groups
from hpvjax.study.programmes import Programme
from hpvjax.study.settings import Parameter
from hpvjax.study.study import Study

_DRAWS = 64  # for a condition that has a free parameter
_BY_AGE = 4  # the axes of a value that depends on `age`: step, level, activity and age group
# Modellers call all sorts of things by these letters, so a use of one is seldom meant as ours.
_GREEK_LETTERS = ("theta", "Gamma", "sigma")
_EFFICACY = "efficacy"
_Read = tuple[PlacedFormula, Sequence[str]]  # with the sexes for which it is evaluated


class _ConstantCondition(NamedTuple):
    where: str
    text: str
    is_true: bool
    is_lost: bool


def doubts_about(study: Study) -> list[str]:
    """Check the study's formulas and its programme's, and return the warnings that they earn."""
    draws = study.draw_from_prior(np.random.default_rng(0), _DRAWS if study.priors else 1)
    return _doubts(study, draws, None)


def check_programme_formulas(study: Study, programme: Programme, draws: np.ndarray) -> None:
    """Check the formulas of a programme that is to be forecast from these draws."""
    if programme.changes or programme.screening or programme.named:
        for doubt in _doubts(study, draws[:: max(1, len(draws) // _DRAWS)], programme):
            warn(doubt)


def _doubts(study: Study, draws: np.ndarray, forecast: Programme | None) -> list[str]:
    """Check the programme of a forecast, or without one the whole study, in each group of types."""
    programme = forecast or study.programme
    called = forecast.name if forecast else "programme"
    changes = programme.changes if programme else ()
    declared = [
        *declared_formulas(study),
        *chances_in(all_pathways(study.screening, study.history)),
    ]
    changing = list(formulas_of_changes(changes, f"{called}: "))
    added = [*chances_in(pathways_of(forecast))] if forecast and forecast.screening else []
    named = [x for x in (programme.named if programme else ()) if x != _EFFICACY]
    added += [*changing, *(PlacedFormula(called, Formula(x)) for x in named)]

    def of_group(group: TypeGroup) -> list[str]:
        parameters = study.parameters_of(group)
        of_study = [*((x, SUFFIXES) for x in declared), *_of_parameters(parameters)]
        new = ([] if forecast else of_study) + [(x, SUFFIXES) for x in added]
        _refuse_second_meanings(study, parameters, new, changing)
        find = partial(_constant_conditions, study, study.type_groups.index(group), draws)
        constants = list(find(new))
        # A change may also move a limit of age in one of the study's own formulas.
        known = list(find(of_study)) if changes else []
        in_force: list[NewValue] = []
        for change in changes:
            in_force += [NewValue(name, formula, True) for name, formula in change.settings]
            moved = [x for x in find(of_study, in_force) if x not in known]
            known += moved
            after = f"{called}: after {change.label}"
            constants += [x._replace(where=f"{after}: {x.where}") for x in moved]
        return _as_warnings(constants, study.structure)

    return naming_groups(study.type_groups, for_each_group(study.type_groups, of_group))


def _of_parameters(parameters: Mapping[str, Parameter]) -> Iterator[_Read]:
    for name, parameter in parameters.items():
        if isinstance(parameter, Formula):
            own = own_sex(name, parameters) or SUFFIXES
            sexes = [sex for sex in own if resolve(name, sex, parameters) == name]
            yield PlacedFormula(f"parameters.{name}", parameter, sets=name), sexes


def _refuse_second_meanings(
    study: Study,
    parameters: Mapping[str, Parameter],
    formulas: Iterable[_Read],
    changes: Iterable[PlacedFormula],
) -> None:
    """Refuse a parameter in these formulas or changes that also acts without being in any."""
    roles = dict.fromkeys([*always_used(study.structure), *AGE_PREFERENCES], "a mixing parameter")
    roles["TR"] = "a factor of the force of infection"
    roles["initial_infected"] = "a parameter of time courses"
    roles |= dict.fromkeys(study.noise_names, "a parameter of the likelihood")
    meanings = {name: f"{role} ({PARAMETERS[name].meaning})" for name, role in roles.items()}
    if study.programme and study.programme.vaccine.efficacy == _EFFICACY:
        meanings[_EFFICACY] = "the vaccine's efficacy"

    for (where, _, _, sets), sex in itertools.product(changes, SUFFIXES):
        own = resolve(sets, sex, parameters) or sets
        if sets in meanings and stem(own) != sets:  # as theta would set a study's own theta_m
            raise InputError(
                f"{where} is {meanings[sets]}, and the change sets {own} too. Set each sex's by "
                f"its full name, or rename {own}."
            )
    of_programme = study.programme.named if study.programme else {}
    for (where, formula, _, sets), sexes in formulas:
        # One such parameter may well be tied to another, as EPSr to EPSa.
        may_be_tied = stem(sets) in meanings or sets in of_programme
        for name, sex in itertools.product(formula.names, sexes):
            found = resolve(name, sex, parameters) or name
            shared = stem(found)
            is_meant = shared == stem(sets) or (may_be_tied and shared not in _GREEK_LETTERS)
            if shared in meanings and not is_meant:
                raise InputError(
                    f"{where} uses {name}, which is also {meanings[shared]}, so one value sets "
                    "both. If yours is another quantity, rename it. If they are the same, use "
                    f'a new name such as x here, and set {found} = {{ formula = "x" }}.'
                )


def _constant_conditions(
    study: Study,
    group: int,
    draws: np.ndarray,
    formulas: Iterable[_Read],
    changes: Sequence[NewValue] = (),
) -> Iterator[_ConstantCondition]:
    """Yield the conditions on age that are alike in all age groups and draws, for some types.

    A condition is a comparison, or combines two values that vary with age: `(age > 34) *
    (age < 36)` can be 0 in every group although neither of its factors is.
    """
    # The first step has the groups' midpoints, and the rest each half year of age inside them.
    edges = np.array(study.structure.age_edges)
    steps = np.arange(0, np.diff(edges).max(), 0.5)[:, None]
    inside = np.clip(edges[:-1] + steps, edges[0] + 0.5, edges[1:] - 0.5)
    ages = np.vstack([study.structure.midpoints, inside])[:, None, None]
    stepped = cast(Structure, SimpleNamespace(midpoints=ages, stratum=study.structure.stratum))

    @cache
    def scope(draw: int) -> Scope:
        return Scope(stepped, study.model_parameters(draws[draw])[group] | {FORCE: 1.0}, changes)

    def by_step(tree: Tree, sexes: Sequence[str], draw: int = 0) -> np.ndarray:
        """Return its values as [step, any]. There are none unless it depends on age."""
        values = [np.empty((len(ages), 0))]
        for sex in sexes:
            with contextlib.suppress(KeyError):  # a formula may have a value for one sex alone
                value = scope(draw).evaluate(Formula(tree), sex)
                values += [value.reshape(len(ages), -1)] if np.ndim(value) == _BY_AGE else []
        return np.hstack(values)

    for placed, sexes in formulas:
        for tree in dict.fromkeys(_operations(placed.formula.tree)):
            values = by_step(tree, sexes)
            if set(values[0]) not in ({0}, {1}):
                continue
            truth = values[0, 0]
            if tree[0] not in COMPARISONS:
                varying = sum(len(set(by_step(x, sexes)[0])) > 1 for x in tree[1:])
                # (age < 30) + (age > 30) is meant to be 1 throughout, and is 0 only for an instant.
                values = values[2::2] if truth else values
                if varying < 2 or (truth and values.all()):
                    continue
            if all((by_step(tree, sexes, draw)[0] == truth).all() for draw in range(len(draws))):
                is_lost = bool((values != truth).any())
                yield _ConstantCondition(placed.where, as_text(tree), bool(truth), is_lost)


def _operations(tree: Tree) -> Iterator[tuple]:
    """Yield each operation in a tree, after those in its operands."""
    if isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _operations(operand)
        yield tree


def _as_warnings(constants: Iterable[_ConstantCondition], structure: Structure) -> list[str]:
    """Return a warning for each formula's false conditions and its true ones. Refuse lost ones."""
    grouped = defaultdict(list)
    for where, condition, is_true, is_lost in constants:
        grouped[where, is_true, is_lost].append(condition)
    midpoints = [f"{age:g}" for age in structure.midpoints]
    if len(midpoints) > 4:
        midpoints[3:-1] = ["..."]
    low, high, *_ = structure.age_edges[structure.ages // 2 :]

    doubts = []
    for (where, is_true, is_lost), conditions in grouped.items():
        verb = "is" if len(conditions) == 1 else "are"
        truth = "true (1)" if is_true else "false (0)"
        doubts.append(
            f"{where}: {' and '.join(conditions)} {verb} {truth} in every age group. In a formula, "
            f"age is the group's midpoint: {', '.join(midpoints)}. Choose groups by their edges, "
            f"as in (age > {low:g}) * (age < {high:g}), or give other age_edges."
        )
        if is_lost:
            raise InputError(doubts[-1])
    return doubts
