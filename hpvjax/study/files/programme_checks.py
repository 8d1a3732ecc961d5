"""Refuse a programme that its study cannot follow as it is written, and warn of what it stops."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpvjax.errors import InputError, located, warn
from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.structure import Structure, age_label
from hpvjax.study.coverage import check_rounds_keep_coverage
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.files.screening_checks import check_visits
from hpvjax.study.files.screening_files import in_study
from hpvjax.study.groups import overlap
from hpvjax.study.programmes import OPTIMUM, Activity, Programme
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCTS

_Activity = TypeVar("_Activity", bound=Activity)


def programme_for(study: Study, source: str | Path | Mapping[str, Any]) -> Programme:
    """Load a programme, with the vaccines, the pathways and the levels that it means in a study."""
    programme = load_programme(source).for_types(study.types, study.programme)
    with located(programme.name):
        return in_study(programme, study.structure, study.history, study.screening)


def check_programme(study: Study, programme: Programme, *, is_stored: bool = False) -> None:
    """Check a study's own programme. That of a stored run was fitted as it is, so it stands."""
    if programme.adds:
        warn(f"{programme.name}: adds = true is unused, as there is no other programme to add to.")
    try:
        check_can_follow(study, programme)
    except InputError as error:
        if not is_stored:
            raise
        warn(f"This run was fitted with a programme that a new study may not have. {error}")


def check_can_follow(study: Study, programme: Programme, free: tuple[str, ...] = ()) -> None:
    """Check any programme. `free` are parameters that count as estimated in any case."""
    with located(programme.name):
        if study.types:
            _check_types_are_named(programme)
        check_one_vaccine_each(programme, study.structure)
        for sentence in _lost_changes(programme):
            raise InputError(sentence)
        check_visits(study, programme)
        if study.structure.has_cohorts:
            _check_wanes_by_years(programme)
        else:
            _check_under_ageing_by_groups(study, programme, free)


def _check_types_are_named(programme: Programme) -> None:
    for delivery in programme.deliveries:
        vaccine = delivery.vaccine.within(programme.vaccine)
        if vaccine.is_stated and not vaccine.is_by_type:
            (efficacy,) = vaccine.efficacies
            written = f"{efficacy:g}" if isinstance(efficacy, float) else f'"{efficacy}"'
            raise InputError(
                f"found efficacy = {written} with no vaccine, in a study with [types]. No vaccine "
                f'protects against them all, so add vaccine = "NAME" ({", ".join(PRODUCTS)}), or '
                f'write efficacy = {{ "16/18" = {written} }}. If you do mean every type, write '
                f"efficacy = {{ all = {written} }}."
            )


def check_one_vaccine_each(programme: Programme, structure: Structure) -> None:
    """Refuse different vaccines for one cohort in one year, since nothing says who gets which."""
    if len(programme.vaccines) < 2:
        return
    given = [(x, programme.vaccine_of(x)) for x in programme.deliveries]
    for (a, one), (b, other) in itertools.combinations(given, 2):
        if one != other and (whom := a.overlap(b, structure)):
            raise InputError(
                f"{a.label} and {b.label} offer different vaccines to {whom}, and nothing says "
                "who gets which. Give them ages or years that do not overlap, or the same vaccine, "
                "efficacy, doses and price."
            )


def _check_wanes_by_years(programme: Programme) -> None:
    for vaccine in programme.vaccines:
        if isinstance(vaccine.duration, float) and vaccine.duration < 1:
            raise InputError(
                f"duration is {vaccine.duration:g}; expected 1 year or more, since cohorts lose "
                "protection once a year."
            )


def _check_under_ageing_by_groups(
    study: Study, programme: Programme, free: tuple[str, ...]
) -> None:
    """Refuse the rounds that come out wrong where people age by groups, and not by cohorts."""
    if any(vaccine.lasts for vaccine in programme.vaccines):
        raise InputError(
            'lasts needs the year of each dose. Write ageing = "cohorts" under [model].'
        )
    youngest, oldest = study.structure.age_edges[0], study.structure.age_edges[-1]
    for delivery in programme.deliveries:
        if delivery.ages and 0 < delivery.ages[0] < youngest:
            raise InputError(
                f"{delivery.label}: the ages {delivery.ages_in_words} begin below the model's "
                f"{age_label(youngest, oldest)}, so the youngest would be missed. Begin at "
                f"{youngest:g}, and give the younger cohorts an [[entry]]; or lower age_edges."
            )
    # The paper's rounds are what it modelled, and the optimum's uptakes were found in this model.
    if programme.name != OPTIMUM and not _is_the_papers(programme):
        fixed = [x for x in programme.named if x not in free and not study.is_estimated(x)]
        numbers = study.numbers(fixed, np.zeros(len(study.columns)))
        check_rounds_keep_coverage(programme, study.declaration, numbers)


def _is_the_papers(programme: Programme) -> bool:
    counted = programme.starting_in(-programme.first_year)
    return programme.name == "paper" and counted.deliveries == load_programme("paper").deliveries


def warn_of_what_stops(
    current: Programme, programme: Programme, structure: Structure, until: int
) -> None:
    """Name each part of `current` that would have gone on, or happened, but for `programme`."""

    def warn_of(doing: str, year: int, stopped: Iterable[str]) -> None:
        if people := "; ".join(dict.fromkeys(stopped)):
            warn(
                f"{programme.name} replaces the current programme from {year}, and so stops "
                f"{doing} {people}. To go on with them, put adds = true at the top of its file."
            )

    if programme.deliveries and not programme.adds:
        years = range(programme.first_dose, until + 1)
        warn_of("vaccinating", years.start, _unvaccinated(current, programme, structure, years))
    if programme.screens and not programme.adds:
        year = min(screen.first_year for screen in programme.screens)
        # Other ages or another pathway are the point of new screening, so only its people count.
        screened = {person[:2] for x in programme.screens for person in x.people(structure)}
        unscreened = [
            whom
            for whom, screen in _by_sex(current.screens)
            if year <= min(screen.last_year, until)
            and {person[:2] for person in screen.people(structure)} - screened
        ]
        warn_of("screening some or all", year, unscreened)
    for sentence in _lost_changes(current, programme):
        warn(f"{programme.name}: {sentence}")


def _by_sex(activities: Iterable[_Activity]) -> Iterator[tuple[str, _Activity]]:
    """Yield each activity for one sex at a time, after words for its people."""
    for activity in activities:
        for sex in activity.sexes:
            whom = f"{sex}s ({activity.among})" if activity.among else f"{sex}s"
            yield whom, replace(activity, sex=sex)


def _unvaccinated(
    current: Programme, programme: Programme, structure: Structure, years: range
) -> Iterator[str]:
    """Name whom `current` would offer a dose and `programme` does not, with the first such year."""
    own = [(x, x.people(structure)) for x in programme.deliveries]
    for whom, delivery in _by_sex(current.deliveries):
        wanted = delivery.people(structure)
        for year in filter(delivery.share_in, years):
            going_on = [people for x, people in own if x.first_year <= year <= x.last_year]
            if wanted.difference(*going_on):
                yield f"{whom} {'aged ' * bool(delivery.ages)}{delivery.ages_in_words} in {year}"
                break


def _lost_changes(*programmes: Programme) -> Iterator[str]:
    """Describe each change that a later one of the last programme leaves without effect."""
    settings = [  # in the order in which they are applied
        (programme, change.label, change.year, name)
        for programme in programmes
        for change in programme.changes
        for name, _ in change.settings
    ]
    for place, (programme, label, year, name) in enumerate(settings):
        if programme is not programmes[-1]:
            continue
        for earlier_programme, earlier_label, earlier_year, earlier_name in settings[:place]:
            is_same_table = earlier_programme is programme and earlier_label == label
            # One table may set a parameter for both sexes, and then make an exception of one.
            is_for_one_sex = any(name in spellings(earlier_name, sex) for sex in SUFFIXES)
            is_exception = is_same_table and is_for_one_sex
            if earlier_year >= year and overlap(name, earlier_name) and not is_exception:
                whose = "" if earlier_programme is programme else "the current programme's "
                yield (
                    f"{label} sets {name} from year {year}, which overrides what "
                    f"{whose}{earlier_label} does to {earlier_name} from year {earlier_year}. "
                    "Changes do not multiply, since each formula is in the fitted values. To "
                    "have both, write them as one formula."
                )
