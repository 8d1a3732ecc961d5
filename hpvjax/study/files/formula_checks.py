"""Find formulas that are valid, but are unlikely to mean what their author meant.

There are two kinds: a condition on age that no age group meets, or that all do; and a name that
the mixing or the likelihood also reads. One that would change the numbers is refused, and a
harmless one gets a warning.
"""

import itertools
from collections.abc import Callable
from functools import partial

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
    if not (programme.changes or programme.screening or programme.named):
        return
    draws = draws[:: max(1, len(draws) // _DRAWS)]
    for doubt in _in_each_group(study, draws, lambda x: x.of_programme(programme, programme.name)):
        warn(doubt)


def _doubts(study: Study) -> list[str]:
    draws = study.draw_from_prior(np.random.default_rng(0), _DRAWS if study.priors else 1)
    return _in_each_group(study, draws, GroupFormulas.of_study)


def _in_each_group(
    study: Study, draws: np.ndarray, doubts_of: Callable[["GroupFormulas"], list[str]]
) -> list[str]:
    groups = study.type_groups
    doubts = for_each_group(groups, lambda group: doubts_of(GroupFormulas(study, group, draws)))
    return naming_groups({group.name: x for group, x in zip(groups, doubts, strict=True)})


class GroupFormulas:
    """These are a study's formulas as one group of types reads them. Each check returns doubts."""

    def __init__(self, study: Study, group: TypeGroup, draws: np.ndarray) -> None:
        self._study = study
        self._parameters = parameters = study.parameters_of(group)
        self._constants = partial(constant_conditions, study, study.type_groups.index(group), draws)
        self._meanings = _read_by_name(study)
        pathways = all_pathways(study.screening, study.history)
        self._formulas = [*formulas_in(study.declaration), *chances_in(pathways)]
        for name, parameter in parameters.items():
            if isinstance(parameter, Formula):
                own = own_sex(name, parameters) or SUFFIXES
                sexes = tuple(sex for sex in own if resolve(name, sex, parameters) == name)
                self._formulas.append(PlacedFormula(f"parameters.{name}", parameter, name, sexes))

    def of_study(self) -> list[str]:
        doubts = as_warnings(self._constants(self._formulas), self._study.structure)
        self._refuse_shared_names(self._formulas)
        programme = self._study.programme
        return doubts + self.of_programme(programme, "programme") if programme else doubts

    def of_programme(self, programme: Programme, called: str) -> list[str]:
        own = list(chances_in(pathways_of(programme) if programme.screening else ()))
        for change in programme.changes:
            for name, formula in change.settings:
                own.append(PlacedFormula(f"{called}: {change.label}: {name}", formula, name))
                self._refuse_change_of_own_names(own[-1])
        constants = self._constants(own)

        # A change may also move a limit of age in one of the study's own formulas.
        known = self._constants(self._formulas) if programme.changes else []
        in_force: list[NewValue] = []
        for change in programme.changes:
            in_force += [NewValue(name, formula, True) for name, formula in change.settings]
            new = [x for x in self._constants(self._formulas, in_force) if x not in known]
            known += new
            constants += [
                x._replace(where=f"{called}: after {change.label}: {x.where}") for x in new
            ]

        named = [PlacedFormula(called, Formula(x)) for x in programme.named if x != _EFFICACY]
        self._refuse_shared_names(own + named)
        return as_warnings(constants, self._study.structure)

    def _refuse_change_of_own_names(self, change: PlacedFormula) -> None:
        """Refuse a change to theta, which would also set a study's own theta_m and theta_f."""
        for sex in SUFFIXES if change.sets in self._meanings else ():
            own = resolve(change.sets, sex, self._parameters) or change.sets
            if stem(own) != change.sets:
                raise InputError(
                    f"{change.where} is {self._meanings[change.sets]}, and the change sets {own} "
                    f"too. Set each sex's by its full name, or rename {own}."
                )

    def _refuse_shared_names(self, formulas: list[PlacedFormula]) -> None:
        """Refuse a parameter in these formulas that is also read by its name."""
        meanings = self._meanings
        of_programme = self._study.programme.named if self._study.programme else {}
        for where, formula, sets, sexes in formulas:
            for name, sex in itertools.product(formula.names, sexes):
                found = resolve(name, sex, self._parameters) or name
                shared = stem(found)
                # One such parameter may well be tied to another, as EPSr to EPSa.
                may_be_tied = stem(sets) in meanings or sets in of_programme
                is_meant = shared == stem(sets) or (may_be_tied and shared not in _GREEK_LETTERS)
                if shared in meanings and not is_meant:
                    raise InputError(
                        f"{where} uses {name}, which is also {meanings[shared]}, so one value sets "
                        "both. If yours is another quantity, rename it. If they are the same, use "
                        f'a new name such as x here, and set {found} = {{ formula = "x" }}.'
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
