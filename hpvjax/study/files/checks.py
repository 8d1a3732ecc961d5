"""Checks of a study that need the model. They compile nothing."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hpvjax.errors import InputError, located, suggest
from hpvjax.model.conditions import Condition, conditions
from hpvjax.model.mixing import build_mixing
from hpvjax.model.parameters import AGE_PREFERENCES, define
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.types import TypeGroup
from hpvjax.study.files.formula_checks import check_programme_formulas
from hpvjax.study.files.group_checks import check_shared
from hpvjax.study.files.names import PlacedFormula, is_among, of_the_model, select
from hpvjax.study.files.screening_checks import check_chances
from hpvjax.study.files.screening_files import pathways_of
from hpvjax.study.groups import for_each_group, in_groups, names_in, split_name
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

_TRIES = 256
_ENOUGH = 16  # possible draws in a row, after which most of the prior is surely possible
_ENDS = (1e-4, 1 - 1e-4)  # of a prior, as quantiles


def check_has_data(study: Study) -> None:
    if study.data.empty:
        raise InputError(
            f"The study '{study.name}' has no data, so it can only be described and simulated. "
            'Add data = "survey.csv" at the top of its file.'
        )


def check_possible(study: Study) -> None:
    """Refuse a study in which most of the prior gives a negative rate, or the like."""
    draws = study.draw_from_prior(np.random.default_rng(0), _TRIES if study.priors else 1)
    _check_draws(study, draws, (), "the draws from the prior")
    if study.programme:
        with located("programme"):
            _check_changes(study, study.programme, draws)
            _check_durations(study, study.programme, draws)


def check_changes(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Check the changes of a programme that is to be run from these values of the parameters.

    Neither they nor its coverage may make groups of types differ in what they must share.
    """
    check_shared(study, programme, pathways_of(programme))
    _check_changes(study, programme, values)
    _check_durations(study, programme, values)
    check_chances(study, programme, np.atleast_2d(values))
    check_programme_formulas(study, programme, np.atleast_2d(values))


def _check_durations(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Refuse a parameter that gives cohorts less than a year of protection, in any draw."""
    if not study.structure.has_cohorts:
        return
    names = [x.duration for x in programme.vaccines if isinstance(x.duration, str)]
    names = list(filter(study.is_single_number, names))  # any other has a refusal of its own
    for numbers in study.parameter_map.numbers_by_group(names, values):
        for name, years in numbers.items():
            if np.min(years) < 1:
                raise InputError(
                    f"duration is {name}, which can be {np.min(years):.3g}; expected 1 year or "
                    "more, since cohorts lose protection once a year. Give it a value or a prior "
                    "from 1 up, such as truncnormal(mean, sd, 1, inf)."
                )


def _check_changes(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Require each change to set a model parameter, to a value that most draws allow."""
    if not programme.changes:
        return
    draws = np.atleast_2d(values)[:: max(1, len(values) // _TRIES)]
    changeable = {}  # what each group's flows, mixing and measures use
    for group in study.type_groups:
        parameters = study.parameters_of(group)
        changeable[group] = select(of_the_model(study, parameters), parameters, study.structure)
    in_force = []
    for change in programme.changes:
        with located(change.label):
            for name, formula in change.settings:
                in_force.append(NewValue(name, formula, True))
                _check_can_change(study, in_force[-1], changeable)
            _check_draws(study, draws, in_force, "the draws")


def _check_can_change(
    study: Study, new: NewValue, changeable: Mapping[TypeGroup, Collection[str]]
) -> None:
    name = new.name
    names = list(itertools.chain(*changeable.values()))
    if not is_among(name, names) or name in (*AGE_PREFERENCES, "initial_infected"):
        bare, owner = split_name(name)
        hint = suggest(name, names)
        if owner and study.types:
            hint = (
                f"A change is for all groups, so set {bare}. Its formula is read with each group's "
                "own parameters, by which it may differ between them."
            )
        elif any(name in study.parameters_of(group) for group in changeable):
            hint = "Expected one that the flows, the mixing or the measures use."
        raise InputError(f"'{name}' is no parameter that can change. {hint}")

    def check_names(group: TypeGroup) -> None:
        if is_among(name, changeable[group]):
            placed = PlacedFormula(name, new.formula, define(name).varies_by)
            select([placed], study.parameters_of(group), study.structure)

    for_each_group(study.type_groups, check_names)


def _check_draws(study: Study, draws: np.ndarray, changes: Sequence[NewValue], called: str) -> None:
    """Report the commonest fault, if more than half of the draws give an impossible model."""
    faults: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)  # a wrong value by draw
    groups_with: dict[str, set[str]] = defaultdict(set)
    for draw, values in enumerate(draws):
        if draw == _ENOUGH and not faults:
            return
        for group, own in zip(study.type_groups, study.model_parameters(values), strict=True):
            for key, value, holds, expected in _broken(study, Scope(study.structure, own, changes)):
                faults[key, expected][draw] = np.extract(~holds, value)[0]
                groups_with[key].add(group.name)
    if len(set(itertools.chain(*faults.values()))) > len(draws) / 2:
        (key, expected), wrong = max(faults.items(), key=lambda fault: len(fault[1]))
        *_, example = wrong.values()
        found = f"{example:.3g}" + " (negative)" * bool(example < 0)
        if len(wrong) < len(draws):
            found = f"such values as {found} in {len(wrong) / len(draws):.0%} of {called}"
        where = in_groups(sorted(groups_with[key]), len(study.type_groups))
        raise InputError(f"{where}{key}: found {found}; expected {expected}.")


def _broken(study: Study, scope: Scope) -> list[Condition]:
    with np.errstate(all="ignore"):
        build_mixing(study.population, scope)
        required = conditions(study.history, study.measures, study.declaration.ranges, scope)
        return [condition for condition in required if not np.all(condition.holds)]


def check_persistence(study: Study) -> None:
    """Refuse priors under which a group's R0 stays at or below 1, if that means no infection."""
    if not study.declaration.r0_decides:
        return
    largest = {x.name: _largest_r0(study, place) for place, x in enumerate(study.type_groups)}
    extinct = {name: r0 for name, r0 in largest.items() if r0 <= 1}
    if extinct:
        raise InputError(
            f"{study.name}: {in_groups(extinct, len(largest))}the infection cannot persist under "
            f"these priors. The largest R0 found is {max(extinct.values()):.3g}, and it must "
            "exceed 1. Allow a higher TR or mean_partner_rate, or a longer infection."
        )


def _largest_r0(study: Study, group: int) -> float:
    """Search the prior for a group's largest R0, but only until one exceeds 1."""

    def r0_at(values: np.ndarray) -> float:
        return float(np.nan_to_num(study.r0_by_group_on_host(values)[group]))

    # Climb from the prior's middle, by moving one parameter at a time to an end of its prior.
    best, *ends = study.prior_quantiles(np.outer([0.5, *_ENDS], np.ones(len(study.columns))))
    largest = r0_at(best)
    places = study.name_values(np.arange(len(best)))
    names = names_in(study.type_groups[group].name, study.parameters).values()
    columns = [column for name in names for column in np.ravel(places.get(name, []))]
    for _, column, end in itertools.product(range(2), columns, ends):
        if largest > 1:
            return largest
        moved = np.where(np.arange(len(best)) == column, end, best)
        if (r0 := r0_at(moved)) > largest:
            best, largest = moved, r0
    for values in study.draw_from_prior(np.random.default_rng(0), _TRIES):
        if largest > 1:
            break
        largest = max(largest, r0_at(values))
    return largest
