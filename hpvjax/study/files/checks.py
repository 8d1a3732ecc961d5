"""Checks of a study that need the model. They compile nothing."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpvjax.errors import InputError, located, suggest
from hpvjax.model.mixing import build_mixing
from hpvjax.model.parameters import AGE_PREFERENCES, define
from hpvjax.model.rates import Condition, build_rates, conditions
from hpvjax.model.scope import SUFFIXES, NewValue, Scope, resolve, spellings
from hpvjax.study.files.formula_checks import warn_of_programme_formulas
from hpvjax.study.files.names import Given, Selection, Use, uses_in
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


def check_changes(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Check the changes of a programme that is to be run from these values of the parameters."""
    _check_changes(study, programme, values)
    warn_of_programme_formulas(study, programme, np.atleast_2d(values))


def _check_changes(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Require each change to set a model parameter, to a value that most draws allow."""
    if not programme.changes:
        return
    draws = np.atleast_2d(values)[:: max(1, len(values) // _TRIES)]
    given = {name: Given(parameter) for name, parameter in study.parameters.items()}
    settings = []
    changeable = Selection(given, study.structure)
    for use in uses_in(replace(study.declaration, ranges=()), given):
        changeable.add(use)
    names = list(changeable.parameters)
    for change in programme.changes:
        with located(change.label):
            for name, formula in change.settings:
                if not _is_among(name, names) or name in (*AGE_PREFERENCES, "initial_infected"):
                    hint = suggest(name, names)
                    if name in study.parameters:
                        hint = "Expected one that the flows, the mixing or the measures use."
                    raise InputError(f"'{name}' is no parameter that can change. {hint}")
                for other in formula.names:
                    Selection(given, study.structure).add(Use(other, name, define(name).varies_by))
                settings.append(NewValue(name, formula, True))
            _check_draws(study, draws, settings, "the draws")


def _is_among(name: str, names: list[str]) -> bool:
    """Return whether the name stands for one of these parameters, in either sex."""
    for sex in SUFFIXES:
        if resolve(name, sex, names) or any(name in spellings(other, sex) for other in names):
            return True
    return False


def _check_draws(study: Study, draws: np.ndarray, changes: Sequence[NewValue], called: str) -> None:
    """Report the commonest fault, if more than half of the draws give an impossible model."""
    faults: Counter[tuple[str, str]] = Counter()
    examples: dict[str, float] = {}
    impossible = 0
    for tried, values in enumerate(draws):
        if tried == _ENOUGH and not impossible:
            return
        broken = [
            condition
            for parameters in study.model_parameters(values)
            for condition in _broken(study, Scope(study.structure, parameters, changes))
        ]
        if broken:
            impossible += 1
        faults.update({(condition.key, condition.expected): 1 for condition in broken})
        examples |= {c.key: np.extract(~c.holds, c.value)[0] for c in broken}
    if impossible > len(draws) / 2:
        (key, expected), count = faults.most_common()[0]
        found = f"{examples[key]:.3g}"
        if examples[key] < 0:
            found += " (negative)"
        if count < len(draws):
            found = f"such values as {found} in {count / len(draws):.0%} of {called}"
        raise InputError(f"{key}: found {found}; expected {expected}.")


def _broken(study: Study, scope: Scope) -> list[Condition]:
    with np.errstate(all="ignore"):
        rates = build_rates(study.history, study.measures, scope)
        build_mixing(study.population, scope)
        required = conditions(study.history, study.measures, study.declaration.ranges, rates, scope)
        return [condition for condition in required if not np.all(condition.holds)]


def check_persistence(study: Study) -> None:
    """Refuse priors under which R0 stays at or below 1, where that means no infection."""
    if not study.declaration.r0_decides:
        return
    # Climb from the prior's middle, by moving one parameter at a time to an end of its prior.
    middle, *ends = study.prior_quantiles(np.outer([0.5, *_ENDS], np.ones(len(study.columns))))
    best = middle
    largest = np.nan_to_num(study.r0_on_host(middle))
    for _, column, end in itertools.product(range(2), range(len(middle)), ends):
        if largest > 1:
            return
        moved = np.where(np.arange(len(best)) == column, end, best)
        r0 = study.r0_on_host(moved)
        if r0 > largest:
            best = moved
            largest = r0
    draws = study.draw_from_prior(np.random.default_rng(0), _TRIES)
    if largest <= 1 and not any(study.r0_on_host(values) > 1 for values in draws):
        raise InputError(
            f"{study.name}: the infection cannot persist under these priors. The largest R0 found "
            f"is {largest:.3g}, and it must exceed 1. Allow a higher TR or mean_partner_rate, or a "
            "longer infection."
        )
