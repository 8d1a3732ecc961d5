"""Find formulas that are valid, but are unlikely to mean what their author meant.

There are two kinds: a condition on age that no age group meets, or that all do; and a name that
the mixing or the likelihood also reads. One that would change the numbers is refused, and a
harmless one gets a warning.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpvjax.errors import InputError, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import AGE_PREFERENCES, PARAMETERS, always_used, stem
from hpvjax.model.scope import SUFFIXES, NewValue, own_sex, resolve
from hpvjax.model.types import TypeGroup
from hpvjax.study.files.age_conditions import as_warnings, constant_conditions
from hpvjax.study.files.names import PlacedFormula, formulas_in
from hpvjax.study.files.screening_files import all_pathways, chances_in, pathways_of
from hpvjax.study.groups import for_each_group, naming_groups
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

_DRAWS = 64  # from the prior, for a condition that has a free parameter
# Modellers call all sorts of things by these letters, so a use of one is seldom meant as ours.
_GREEK_LETTERS = ("theta", "Gamma", "sigma")
_EFFICACY = "efficacy"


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
    doubts = as_warnings(constant_conditions(study, formulas, draws), study.structure)
    _refuse_shared_names(study, formulas)
    if study.programme:
        doubts += _doubts_of_programme(study, study.programme, draws, "programme")
    return doubts


def _doubts_of_programme(
    study: Study, programme: Programme, draws: np.ndarray, called: str
) -> list[str]:
    draws = draws[:: max(1, len(draws) // _DRAWS)]
    of_changes = [
        PlacedFormula(f"{called}: {change.label}: {name}", formula, name)
        for change in programme.changes
        for name, formula in change.settings
    ]
    own = [*of_changes, *chances_in(pathways_of(programme) if programme.screening else ())]
    constants = constant_conditions(study, own, draws)

    # A change may also move a limit of age in one of the study's own formulas.
    formulas = _formulas_of(study)
    known = constant_conditions(study, formulas, draws)
    in_force: list[NewValue] = []
    for change in sorted(programme.changes, key=lambda change: change.year):
        in_force += [NewValue(name, formula, True) for name, formula in change.settings]
        for constant in constant_conditions(study, formulas, draws, in_force):
            if constant not in known:
                known.append(constant)
                where = f"{called}: after {change.label}: {constant.where}"
                constants.append(constant._replace(where=where))

    named = [PlacedFormula(called, Formula(name)) for name in programme.named if name != _EFFICACY]
    _refuse_shared_names(study, own + named)

    # A study's own theta_m and theta_f leave the mixing alone, but a change to theta sets all.
    meanings = _read_by_name(study)
    for where, _, name, _ in of_changes:
        for sex in SUFFIXES:
            also = resolve(name, sex, study.parameters) or name
            if name in meanings and stem(also) != name:
                raise InputError(
                    f"{where} is {meanings[name]}, and the change sets {also} too. Set each sex's "
                    f"by its full name, or rename {also}."
                )
    return as_warnings(constants, study.structure)


def _formulas_of(study: Study) -> list[PlacedFormula]:
    """Return the formulas of the history, the measures, the screening and the parameters."""
    pathways = all_pathways(study.screening, study.history.compartments)
    formulas = [*formulas_in(study.declaration), *chances_in(pathways)]
    for name, parameter in study.parameters.items():
        if isinstance(parameter, Formula):
            own = own_sex(name, study.parameters) or SUFFIXES
            sexes = tuple(sex for sex in own if resolve(name, sex, study.parameters) == name)
            formulas.append(PlacedFormula(f"parameters.{name}", parameter, name, sexes))
    return formulas


def _refuse_shared_names(study: Study, formulas: list[PlacedFormula]) -> None:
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
