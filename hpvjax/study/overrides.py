"""Checks of what one part of a scenario takes away from another."""

import math
from collections.abc import Iterable, Iterator

from hpvjax.errors import InputError, warn
from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.structure import Structure
from hpvjax.study.groups import overlap
from hpvjax.study.programmes import Activity, Delivery, Programme


def warn_of_what_stops(
    current: Programme, programme: Programme, structure: Structure, until: int
) -> None:
    """Name each part of `current` that would have gone on, and that `programme` has no part for."""
    stopped = []
    for delivery in current.deliveries if programme.deliveries and not programme.adds else ():
        for sex in delivery.sexes:
            year = _first_year_stopped(delivery, sex, programme, structure, until)
            if year is not None:
                aged = "aged " if delivery.ages else ""
                stopped.append(f"{_people(sex, delivery)} {aged}{delivery.ages_in_words} in {year}")
    if stopped:
        _warn(programme, programme.first_dose, "vaccinating", stopped)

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
        _warn(programme, first_visit, "screening some or all", stopped)


def _warn(programme: Programme, year: float, doing: str, people: list[str]) -> None:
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


def check_changes_apart(programme: Programme) -> None:
    """Refuse a change that leaves an earlier one of its programme with no year of its own."""
    for sentence in _lost_changes(programme):
        raise InputError(sentence)


def warn_of_lost_changes(current: Programme, programme: Programme) -> None:
    """Name each change of `current` whose place `programme` takes before it has happened."""
    for sentence in _lost_changes(current, programme):
        warn(f"{programme.name}: {sentence}")


def _lost_changes(*programmes: Programme) -> Iterator[str]:
    """Describe each change that a later one of the last programme leaves without effect."""
    settings = list(_settings(programmes))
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


def _settings(programmes: tuple[Programme, ...]) -> Iterator[tuple[Programme, str, int, str]]:
    """Yield what the programmes' changes set, in the order in which it is applied."""
    for programme in programmes:
        for change in programme.changes:
            for name, _ in change.settings:
                yield programme, change.label, change.year, name
