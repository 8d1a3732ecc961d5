"""A scenario's screening, as the tables in which a course takes it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpvjax.model.screening import Invitations, Screening
from hpvjax.model.structure import SEXES, Structure
from hpvjax.study.programmes import Activity, Programme, Screen

_VISITS_A_BLOCK = 12  # so that one compiled program serves most sets of ages


def screens_of(programmes: Sequence[Programme]) -> tuple[Screen, ...]:
    """Return all their screening. One's own replaces the earlier from its first year, or adds."""
    screens: list[Screen] = []
    for programme in programmes:
        if programme.screens and not programme.adds:
            last = min(screen.first_year for screen in programme.screens) - 1
            begun = [screen for screen in screens if screen.first_year <= last]
            screens = [replace(x, last_year=min(x.last_year, last)) for x in begun]
        screens += programme.screens
    return tuple(screens)


def whom(activity: Activity, structure: Structure) -> tuple[slice, slice]:
    """Return the levels of any stratum, and the sexes, that an activity reaches."""
    sexes = np.flatnonzero(np.isin(SEXES, activity.sexes))
    level = int(activity.among == structure.stratum)
    levels = np.s_[level : level + 1] if activity.among else np.s_[:]
    return levels, np.s_[sexes[0] : sexes[-1] + 1]


def screening_tables(
    screens: Sequence[Screen], structure: Structure, years: np.ndarray, first_share: int
) -> Screening:
    """Return the tables. The last of the years is the far future.

    The screens' coverages follow each other in `Vaccination.shares`, from `first_share` on.
    """
    pathways = tuple(dict.fromkeys(screen.pathway for screen in screens))
    ages = np.unique(np.concatenate([screen.ages for screen in screens]))
    count = _VISITS_A_BLOCK * (1 + len(ages) // _VISITS_A_BLOCK)
    most_who_come = np.unique([1.0, *(screen.ever for screen in screens)])  # up to each class
    shape = len(years), len(pathways), structure.levels, len(SEXES), count
    share = np.zeros(shape, np.int32)
    factor = np.zeros((*shape, len(most_who_come)))
    for screen in screens:
        for place in np.flatnonzero((screen.first_year <= years) & (years <= screen.last_year)):
            own = place, pathways.index(screen.pathway), *whom(screen, structure)
            visits = np.searchsorted(ages, screen.ages)
            which = min(years[place] - screen.first_year, len(screen.shares) - 1)
            if screen.shares[which] != 0:  # or it may leave that year to another
                share[own][..., visits] = first_share + which
                factor[own][..., visits, :] = (most_who_come <= screen.ever) / screen.ever
        first_share += len(screen.shares)

    followed = (ages - structure.age_edges[0]).astype(np.int32)
    visits = np.full(structure.followed.ages, count - 1, np.int32)
    visits[followed] = np.arange(len(ages))
    tables = [x.reshape(*shape[:2], -1, *x.shape[4:]) for x in (share, factor)]
    return Screening(
        pathways=pathways,
        is_screened=tuple(any(sex in screen.sexes for screen in screens) for sex in SEXES),
        ages=np.pad(followed, (0, count - len(ages))),
        visits=visits,
        attendance=np.diff(most_who_come, prepend=0),
        invitations=Invitations(*(x[:-1] for x in tables)),
        lasting=Invitations(*(x[-1] for x in tables)),
    )
