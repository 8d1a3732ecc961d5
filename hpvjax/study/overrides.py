"""Checks of what one part of a scenario takes away from another."""

from collections.abc import Iterator

from hpvjax.errors import InputError, warn
from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.structure import Structure
from hpvjax.study.groups import overlap
from hpvjax.study.programmes import Delivery, Programme


def warn_of_what_stops(
    current: Programme, programme: Programme, structure: Structure, until: int
) -> None:
    """Name each part of `current` that would have gone on, and that `programme` has no part for."""
    if programme.adds or not programme.deliveries:
        return
    stopped = []
    for delivery in current.deliveries:
        for sex in delivery.sexes:
            year = _first_year_stopped(delivery, sex, programme, structure, until)
            if year is not None:
                aged = "aged " if delivery.ages else ""
                stopped.append(f"{sex}s {aged}{delivery.ages_in_words} in {year}")
    if stopped:
        warn(
            f"{programme.name} replaces the current programme from {programme.first_dose}, and so "
            f"stops vaccinating {'; '.join(dict.fromkeys(stopped))}. To go on with them, put "
            "adds = true at the top of its file."
        )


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
            reached = [ages for one, ages in own if one.first_year <= year <= one.last_year]
            if wanted.difference(*reached):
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
