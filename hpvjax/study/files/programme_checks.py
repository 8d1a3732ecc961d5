"""Warnings about a programme that need its study."""

import numpy as np

from hpvjax.study.coverage import warn_of_lost_coverage
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.overrides import warn_of_lost_changes, warn_of_nothing_to_add_to
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study


def warn_of_programme(study: Study, programme: Programme, current: Programme | None = None) -> None:
    """`current` is the one that it follows."""
    if current is None:
        warn_of_nothing_to_add_to(programme)
        warn_of_lost_changes(programme)
    else:
        warn_of_lost_changes(current, programme)
    if not _is_the_papers(programme):
        fixed = [name for name in programme.named if not study.is_estimated(name)]
        numbers = study.numbers(fixed, np.zeros(len(study.columns)))
        warn_of_lost_coverage(programme, study.population, numbers)


def _is_the_papers(programme: Programme) -> bool:
    """Its rounds are what the paper modelled, and no statement of a coverage."""
    counted = programme.starting_in(-programme.first_year)
    return programme.name == "paper" and counted.deliveries == load_programme("paper").deliveries
