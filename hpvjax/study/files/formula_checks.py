"""Find formulas that are valid, but are unlikely to mean what their author meant.

There are two kinds: a condition on age that no age group meets, or that all do; and a name that
the mixing or the likelihood also reads. One that would change the numbers is refused, and a
harmless one gets a warning.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from hpvjax.errors import InputError, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.formulas import COMPARISONS, Formula, Tree, as_text
from hpvjax.model.parameters import AGE_PREFERENCES, PARAMETERS, always_used, stem
from hpvjax.model.scope import GROUP_NAMES, SUFFIXES, NewValue, Scope, own_sex, resolve
from hpvjax.model.structure import Structure
from hpvjax.model.types import TypeGroup
from hpvjax.study.groups import for_each_group, naming_groups
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

_DRAWS = 64  # from the prior, for a condition that has a free parameter
# Modellers call all sorts of things by these letters, so a use of one is seldom meant as ours.
_GREEK_LETTERS = ("theta", "Gamma", "sigma")
_EFFICACY = "efficacy"
_COMBINING = ("Add", "Sub", "Mult", "min", "max")  # as "and", "or" and "not" are written


class _Stated(NamedTuple):
    """A formula, and its place in the study or the programme."""

    where: str
    formula: Formula
    sets: str = ""  # the parameter that it gives a value to, if any
    sexes: tuple[str, ...] = SUFFIXES  # those for which it is evaluated


class _Kind(NamedTuple):
    """What a part of a formula has to do with age."""

    uses_age: bool
    is_condition: bool


class _Constant(NamedTuple):
    """A condition on age that has the same truth in every group."""

    where: str
    condition: str
    is_true: bool
    is_lost: bool  # it does tell some modelled ages from others, but no group's midpoint shows it


def check_formulas(study: Study, already_checked: Study | None = None) -> None:
    """Check the study's formulas and its programme's, without repeating another's warnings."""
    known = _doubts(already_checked) if already_checked else []
    for doubt in _doubts(study):
        if doubt not in known:
            warn(doubt)


def check_programme_formulas(study: Study, programme: Programme, draws: np.ndarray) -> None:
    """Check the formulas of a programme that is to be forecast from these draws."""

    def of_group(group: TypeGroup) -> list[str]:
        own_draws = draws[:, study.columns_of(study.type_groups.index(group))]
        return _doubts_of_programme(_alone(study, group), programme, own_draws, programme.name)

    for doubt in _in_each_group(study, of_group):
        warn(doubt)


def _doubts(study: Study) -> list[str]:
    return _in_each_group(study, lambda group: _doubts_of_group(_alone(study, group)))


def _in_each_group(study: Study, doubts_of: Callable[[TypeGroup], list[str]]) -> list[str]:
    names = [group.name for group in study.type_groups]
    doubts = for_each_group(study.type_groups, doubts_of)
    return naming_groups(dict(zip(names, doubts, strict=True)))


def _alone(study: Study, group: TypeGroup) -> Study:
    """Return the study of one group, whose parameters have the names that formulas use."""
    return replace(study, types=(group,), parameters=study.parameters_of(group))


def _doubts_of_group(study: Study) -> list[str]:
    draws = study.draw_from_prior(np.random.default_rng(0), _DRAWS if study.priors else 1)
    formulas = _formulas_of(study)
    doubts = _in_words(_constant_conditions(study, formulas, draws), study.structure)
    _refuse_shared_names(study, formulas)
    if study.programme:
        doubts += _doubts_of_programme(study, study.programme, draws, "programme")
    return doubts


def _doubts_of_programme(
    study: Study, programme: Programme, draws: np.ndarray, called: str
) -> list[str]:
    draws = draws[:: max(1, len(draws) // _DRAWS)]
    of_changes = [
        _Stated(f"{called}: {change.label}: {name}", formula, name)
        for change in programme.changes
        for name, formula in change.settings
    ]
    constants = _constant_conditions(study, of_changes, draws)

    # A change may also move a limit of age in one of the study's own formulas.
    formulas = _formulas_of(study)
    known = _constant_conditions(study, formulas, draws)
    in_force: list[NewValue] = []
    for change in sorted(programme.changes, key=lambda change: change.year):
        in_force += [NewValue(name, formula, True) for name, formula in change.settings]
        for constant in _constant_conditions(study, formulas, draws, in_force):
            if constant not in known:
                known.append(constant)
                where = f"{called}: after {change.label}: {constant.where}"
                constants.append(constant._replace(where=where))

    named = [_Stated(called, Formula(name)) for name in programme.named if name != _EFFICACY]
    _refuse_shared_names(study, of_changes + named)

    # A study's own theta_m and theta_f leave the mixing alone, but a change to theta sets all.
    meanings = _read_by_name(study)
    for where, _, name, _ in of_changes:
        for sex in SUFFIXES:
            own = resolve(name, sex, study.parameters) or name
            if name in meanings and stem(own) != name:
                raise InputError(
                    f"{where} is {meanings[name]}, and the change sets {own} too. Set each sex's "
                    f"by its full name, or rename {own}."
                )
    return _in_words(constants, study.structure)


def _formulas_of(study: Study) -> list[_Stated]:
    """Return the formulas of the flows, the weights, the measures and the parameters."""
    history = study.history
    formulas = [_Stated(f"history.flows: '{flow.name}'", flow.rate) for flow in history.flows]
    formulas += [_Stated(f"history.infectious: {name}", x) for name, x in history.infectious]
    for measure in study.measures:
        formulas.append(_Stated(f"measures.{measure.name}: times", measure.times))
        formulas.append(_Stated(f"measures.{measure.name}: explained", measure.explained))

    @cache
    def has_value(name: str, sex: str) -> bool:
        found = resolve(name, sex, study.parameters)
        if found is None:
            return name in (*GROUP_NAMES, study.structure.stratum)
        parameter = study.parameters[found]
        sex = own_sex(found, study.parameters) or sex
        return not isinstance(parameter, Formula) or all(has_value(x, sex) for x in parameter.names)

    # A parameter's formula may serve one sex alone, and have no value for the other.
    for name, parameter in study.parameters.items():
        if isinstance(parameter, Formula):
            sexes = tuple(
                sex
                for sex in own_sex(name, study.parameters) or SUFFIXES
                if resolve(name, sex, study.parameters) == name and has_value(name, sex)
            )
            formulas.append(_Stated(f"parameters.{name}", parameter, name, sexes))
    return formulas


def _constant_conditions(
    study: Study, formulas: list[_Stated], draws: np.ndarray, changes: Sequence[NewValue] = ()
) -> list[_Constant]:
    """Return the conditions on age that are the same for every group, in every draw."""
    conditions = _AgeConditions(study)

    @cache
    def scope_of(draw: int) -> Scope:
        return Scope(study.structure, study.model_parameters(draws[draw])[0], changes)

    def at_every_age(condition: Tree, sexes: tuple[str, ...]) -> set[float]:
        """Return its truth values at each half year of age inside the groups, in one draw."""
        edges = np.array(study.structure.age_edges)
        parameters = study.model_parameters(draws[0])[0]
        seen: set[float] = set()
        for step in np.arange(0, np.diff(edges).max(), 0.5):
            ages = np.clip(edges[:-1] + step, edges[0] + 0.5, edges[1:] - 0.5)
            scope = Scope(
                cast(Structure, SimpleNamespace(midpoints=ages, stratum=study.structure.stratum)),
                parameters,
                changes,
            )
            for sex in sexes:
                seen.update(np.ravel(scope.evaluate(Formula(condition), sex)))
        return seen

    def truth(condition: Tree, sexes: tuple[str, ...]) -> bool | None:
        """Return its one truth value, or None if that varies."""
        seen: set[float] = set()
        for draw in range(len(draws)):
            for sex in sexes:
                seen.update(np.ravel(scope_of(draw).evaluate(Formula(condition), sex)))
            if seen not in ({0.0}, {1.0}):
                return None
        return seen == {1.0}

    constants = []
    for stated in formulas:
        for condition in dict.fromkeys(conditions.within(stated.formula.tree, stated.sexes)):
            is_true = truth(condition, stated.sexes)
            if is_true is None:
                continue
            # Where a part is at fault, the whole needs no warning of its own.
            parts = [x for x in conditions.within(condition, stated.sexes) if x != condition]
            if all(truth(part, stated.sexes) is None for part in parts):
                is_lost = at_every_age(condition, stated.sexes) != {float(is_true)}
                constants.append(_Constant(stated.where, as_text(condition), is_true, is_lost))
    return constants


class _AgeConditions:
    """Finds the conditions on age in a formula: comparisons, and combinations of them.

    A combination matters because `(age > 34) * (age < 36)` can be 0 in every group although
    neither of its comparisons is. Both may be reached through parameters that are formulas.
    """

    def __init__(self, study: Study) -> None:
        self._parameters = study.parameters
        self._kind_of_name = cache(self._look_up)

    def within(self, tree: Tree, sexes: Sequence[str]) -> Iterator[Tree]:
        """Yield each condition that is written in the tree, after its parts."""
        if not isinstance(tree, tuple):
            return

        def is_condition(part: Tree) -> bool:
            return any(self._kind(part, sex).is_condition for sex in sexes)

        for operand in tree[1:]:
            yield from self.within(operand, sexes)
        if tree[0] in ("Mult", "Div"):
            # Other factors may stand between the conditions.
            factors = list(filter(is_condition, _factors(tree)))
            if len(factors) > 1:
                yield reduce(lambda left, right: ("Mult", left, right), factors)
        elif is_condition(tree):
            yield tree

    def _kind(self, tree: Tree, sex: str) -> _Kind:
        # The names come first, so that a chain of formulas does not nest their trees' recursion.
        names = {name: self._kind_of_name(name, sex) for name in Formula(tree).names}
        return _kind_of_tree(tree, names)

    def _look_up(self, name: str, sex: str) -> _Kind:
        found = resolve(name, sex, self._parameters)
        parameter = self._parameters.get(found or name)
        if not isinstance(parameter, Formula):
            return _Kind(uses_age=name == "age", is_condition=False)
        return self._kind(parameter.tree, own_sex(found or name, self._parameters) or sex)


def _kind_of_tree(tree: Tree, names: Mapping[str, _Kind]) -> _Kind:
    if isinstance(tree, str):
        return names[tree]
    if not isinstance(tree, tuple):
        return _Kind(uses_age=False, is_condition=False)
    operation, *operands = tree
    if operation == "Sub" and operands[0] == 1:  # "not"
        return _kind_of_tree(operands[1], names)
    kinds = [_kind_of_tree(operand, names) for operand in operands]
    uses_age = any(kind.uses_age for kind in kinds)
    if operation in COMPARISONS:
        return _Kind(uses_age, is_condition=uses_age)
    combines = operation in _COMBINING and all(kind.is_condition for kind in kinds)
    return _Kind(uses_age, is_condition=combines)


def _factors(tree: Tree) -> list[Tree]:
    """Return the factors of a product, without its divisors."""
    if isinstance(tree, tuple) and tree[0] == "Mult":
        return _factors(tree[1]) + _factors(tree[2])
    if isinstance(tree, tuple) and tree[0] == "Div":
        return _factors(tree[1])
    return [tree]


def _in_words(constants: list[_Constant], structure: Structure) -> list[str]:
    """Return a warning for each formula's false conditions and its true ones. Refuse lost ones."""
    grouped = defaultdict(list)
    for where, condition, is_true, is_lost in constants:
        grouped[where, is_true, is_lost].append(condition)
    midpoints = [f"{age:g}" for age in structure.midpoints]
    if len(midpoints) > 4:
        midpoints[3:-1] = ["..."]
    middle = structure.ages // 2
    low, high = structure.age_edges[middle : middle + 2]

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


def _refuse_shared_names(study: Study, formulas: list[_Stated]) -> None:
    """Refuse a parameter in these formulas that is also read by its name."""
    meanings = _read_by_name(study)
    of_programme = study.programme.named if study.programme else {}
    for where, formula, sets, sexes in formulas:
        for name, sex in itertools.product(formula.names, sexes):
            found = resolve(name, sex, study.parameters) or name
            shared = stem(found)
            if shared not in meanings or shared == stem(sets):
                continue
            # One such parameter may well be tied to another, as EPSr to EPSa.
            may_be_tied = stem(sets) in meanings or sets in of_programme
            if may_be_tied and shared not in _GREEK_LETTERS:
                continue
            raise InputError(
                f"{where} uses {name}, which is also {meanings[shared]}, so one value sets both. "
                "If yours is another quantity, rename it. If they are the same, use a new name "
                f'such as x here, and set {found} = {{ formula = "x" }}.'
            )


def _read_by_name(study: Study) -> dict[str, str]:
    """Return the parameters that act without being in any formula, and what each one is."""
    roles = dict.fromkeys([*always_used(study.structure), *AGE_PREFERENCES], "a mixing parameter")
    roles["TR"] = "a factor of the force of infection"
    roles["initial_infected"] = "a parameter of time courses"
    for name in LIKELIHOODS[study.likelihood].parameters:
        roles[name] = "a parameter of the likelihood"
    meanings = {name: f"{role} ({PARAMETERS[name].meaning})" for name, role in roles.items()}
    if study.programme and study.programme.vaccine.efficacy == _EFFICACY:
        meanings[_EFFICACY] = "the vaccine's efficacy"
    return meanings
