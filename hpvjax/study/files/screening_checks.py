"""Refuse screening, or a stratum, that a study cannot follow as it is written."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from functools import partial

import numpy as np

from hpvjax.errors import InputError, located
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.formulas import Formula
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.parameters import PARAMETERS, stem
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.structure import Structure
from hpvjax.model.types import TypeGroup
from hpvjax.study.files.names import RESERVED, is_among, select
from hpvjax.study.files.screening_files import Pathways, all_pathways, chances_in, pathways_of
from hpvjax.study.groups import for_each_group, split_name
from hpvjax.study.programmes import Programme
from hpvjax.study.settings import ROUNDING
from hpvjax.study.stratum import Stratum
from hpvjax.study.study import Study
from hpvjax.tables.words import AMONG, key, measure_words

_NEEDS_COHORTS = 'needs people who age by birthdays. Write ageing = "cohorts" under [model].'
_CORNERS = 32
_EXTREME = 1e-6  # as a quantile


def check_stratum(
    stratum: Stratum,
    structure: Structure,
    measures: Sequence[Measure],
    likelihood: str,
    parameters: Collection[str],
) -> None:
    name = stratum.name
    if not structure.has_cohorts:
        raise InputError(f"[stratum] {_NEEDS_COHORTS}")
    if stratum.changes and not LIKELIHOODS[likelihood].takes_years:
        raise InputError(
            f"stratum: its shares change over the years, and the likelihood '{likelihood}' cannot "
            'take calendar years. Set likelihood = "intervals".'
        )
    is_parameter = is_among(name, [split_name(x)[0] for x in parameters])
    taken = {
        "has a meaning of its own in formulas": name.lower() in RESERVED,
        "is a parameter": is_parameter or stem(name) in PARAMETERS,
        "has a meaning of its own in a row's `among`": key(name) in AMONG or name.lower() == "not",
        "is a measure": key(name) in measure_words([*measures, VACCINATED]),
    }
    for why in filter(taken.get, taken):
        raise InputError(f"stratum: the name '{name}' is taken: it {why}. Rename one of them.")


def check_visits(study: Study, programme: Programme) -> None:
    """Refuse screening without cohorts, and two visits to the same people in one year."""
    if programme.screens and not study.structure.has_cohorts:
        raise InputError(f"[[screen]] {_NEEDS_COHORTS}")
    visits = [(screen.label, screen) for screen in programme.screens]
    current = study.programme
    if programme.adds and current and current is not programme:
        visits += [(f"{x.label} of {current.name}, which it adds to,", x) for x in current.screens]
    for (one, a), (other, b) in itertools.combinations(visits, 2):
        if whom := a.overlap(b, study.structure):
            raise InputError(
                f"{one} and {other} both screen {whom}; expected one visit a year. Give them other "
                "ages, years or `among`, or put both tests in one pathway."
            )


def check_own_screening(study: Study) -> None:
    """Check every pathway at the prior's middle, and those of past screening at its corners too."""
    declared = all_pathways(study.screening, study.history)
    if declared:
        middle = study.prior_quantiles(np.full((1, len(study.columns)), 0.5))
        _check_pathways(study, declared, middle, ())
    if study.programme and study.programme.screens:
        corners = np.random.default_rng(0).integers(2, size=(_CORNERS, len(study.columns)))
        with located("programme"):
            levels = np.clip(corners, _EXTREME, 1 - _EXTREME)
            check_chances(study, study.programme, study.prior_quantiles(levels))


def check_chances(study: Study, programme: Programme, draws: np.ndarray) -> None:
    """Require a programme's screening to have possible chances in each of these draws."""
    if not programme.screens:
        return
    pathways = pathways_of(programme)

    def read_by(group: TypeGroup) -> Collection[str]:
        return select(chances_in(pathways), study.parameters_of(group), study.structure)

    read = {name for names in for_each_group(study.type_groups, read_by) for name in names}
    _check_coverage(study, programme, draws)
    # Only the draws in which a parameter of the chances is lowest or highest need be tried.
    labels = [label.partition("[")[0] for label in study.labels]
    varying = draws[:, [label in read for label in labels]]
    extremes = {0, *varying.argmin(axis=0), *varying.argmax(axis=0)}
    if varying.shape[1] > 1:
        extremes.update(range(0, len(draws), max(1, len(draws) // _CORNERS)))
    in_force: list[NewValue] = []
    _check_pathways(study, pathways, draws[sorted(extremes)], in_force)
    for change in programme.changes:
        in_force += [NewValue(name, formula, True) for name, formula in change.settings]
        if any(is_among(name, read) for name, _ in change.settings):
            with located(f"after {change.label}"):
                _check_pathways(study, pathways, draws[sorted(extremes)], in_force)

    reached = study.history.reach({study.history.compartments[0]})
    for pathway, _ in pathways:
        for source, target, _ in pathway.treats:
            if target not in reached:
                raise InputError(
                    f"pathways.{pathway.name}: treats: '{source} -> {target}' leads where none of "
                    "the study's flows does. Declare this pathway in the study."
                )


def _check_coverage(study: Study, programme: Programme, draws: np.ndarray) -> None:
    names = [x for x in programme.named_shares if study.is_single_number(x)]
    numbers = study.numbers(names, draws)
    for screen in programme.screens:
        for share in screen.shares:
            highest = np.max(numbers.get(share, 0) if isinstance(share, str) else share)
            if screen.ever + ROUNDING < min(highest, 1):
                raise InputError(
                    f"{screen.label}: its coverage reaches {highest:.3g}, and only {screen.ever:g} "
                    "of the people ever come. Give a higher `ever`, such as ever = 1."
                )


def _check_pathways(
    study: Study, pathways: Pathways, draws: np.ndarray, changes: Sequence[NewValue]
) -> None:
    # A prior is a whole chance, so its highest value is the worst case.
    highest = {name: x.quantile(1 - _EXTREME) for _, own in pathways for name, x in own.items()}

    def check(by_group: list[dict], group: TypeGroup) -> None:
        parameters = by_group[study.type_groups.index(group)] | highest
        scope = Scope(study.structure, parameters, changes)
        for where, formula, *_ in chances_in(pathways):
            _check_chance(scope, [formula], f"{where}: '{formula}' reaches")
        for pathway, _ in pathways:
            for source in dict.fromkeys(move[0] for move in pathway.treats):
                shares = [share for start, _, share in pathway.treats if start == source]
                where = f"pathways.{pathway.name}: treats: the shares who leave {source}"
                _check_chance(scope, shares, f"{where} can add up to")

    for values in draws:
        for_each_group(study.type_groups, partial(check, study.model_parameters(values)))


def _check_chance(scope: Scope, terms: Iterable[Formula], found: str) -> None:
    values = np.ravel(sum(map(scope.by_group, terms)))
    beyond = values[~((values >= 0) & (values <= 1 + ROUNDING))]
    if len(beyond):
        worst = beyond[np.argmax(np.abs(beyond))]
        raise InputError(f"{found} {worst:.3g}; expected a chance from 0 to 1.")
