"""Refuse a programme that its study cannot follow as it is written, and warn of what it stops."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpvjax.errors import InputError, located, warn
from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.structure import Structure, age_label
from hpvjax.study.coverage import check_rounds_keep_coverage
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.files.screening_checks import check_visits
from hpvjax.study.files.screening_files import in_study
from hpvjax.study.groups import overlap
from hpvjax.study.programmes import OPTIMUM, Activity, Delivery, Programme
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCTS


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
        youngest, oldest = zip(a.reached_ages(structure), b.reached_ages(structure), strict=True)
        sexes, year = a.sexes_in_common(b), a.first_year_with(b)
        if one != other and sexes and max(youngest) < min(oldest) and year is not None:
            raise InputError(
                f"{a.label} and {b.label} offer different vaccines to {' and '.join(sexes)}s aged "
                f"{age_label(max(youngest), min(oldest))} in year {year}, and nothing says who "
                "gets which. Give them ages or years that do not overlap, or the same vaccine, "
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
    stopped = []
    for delivery in current.deliveries if programme.deliveries and not programme.adds else ():
        for sex in delivery.sexes:
            year = _first_year_stopped(delivery, sex, programme, structure, until)
            if year is not None:
                aged = "aged " if delivery.ages else ""
                stopped.append(f"{_people(sex, delivery)} {aged}{delivery.ages_in_words} in {year}")
    if stopped:
        _warn_of_replacing(programme, programme.first_dose, "vaccinating", stopped)

    # Other ages or another pathway are the point of new screening, so only its people count.
    first_visit = min((screen.first_year for screen in programme.screens), default=math.inf)
    stopped = [
        _people(sex, screen)
        for screen in current.screens
        for sex in screen.sexes
        if first_visit <= min(screen.last_year, until)
        and not _covers([x for x in programme.screens if sex in x.sexes], screen.among)
    ]
    if stopped and not programme.adds:
        _warn_of_replacing(programme, first_visit, "screening some or all", stopped)
    for sentence in _lost_changes(current, programme):
        warn(f"{programme.name}: {sentence}")


def _warn_of_replacing(programme: Programme, year: float, doing: str, people: list[str]) -> None:
    warn(
        f"{programme.name} replaces the current programme from {year}, and so stops {doing} "
        f"{'; '.join(dict.fromkeys(people))}. To go on with them, put adds = true at the top of "
        "its file."
    )


def _people(sex: str, activity: Activity) -> str:
    return f"{sex}s ({activity.among})" if activity.among else f"{sex}s"


def _covers(activities: Iterable[Activity], among: str) -> bool:
    """Return whether these are for everyone who is in a level of the stratum, or in either."""
    levels = {activity.among for activity in activities}
    return bool(levels & {"", among}) or len(levels) == 2


def _first_year_stopped(
    delivery: Delivery, sex: str, programme: Programme, structure: Structure, until: int
) -> int | None:
    def reach(one: Delivery) -> set[int]:
        low, high = one.reached_ages(structure)
        return {age for age in range(int(structure.age_edges[-1])) if low <= age < high}

    wanted = reach(delivery)
    own = [(one, reach(one)) for one in programme.deliveries if sex in one.sexes]
    for year in range(programme.first_dose, until + 1):
        if delivery.share_in(year):
            going_on = [(x, ages) for x, ages in own if x.first_year <= year <= x.last_year]
            for age in wanted:
                if not _covers([x for x, ages in going_on if age in ages], delivery.among):
                    return year
    return None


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
