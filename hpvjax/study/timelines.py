"""From programmes to the arrays that a trajectory follows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Activity, Change, Number, Programme, Vaccine
from hpvjax.tables.words import FIRST_YEAR


@dataclass(frozen=True)
class Scenario:
    """What is done: vaccination in stages, each of which replaces the one before, and changes."""

    name: str
    stages: tuple[Programme, ...] = ()
    changes: tuple[Change, ...] = ()  # where two set one parameter, the later in this order holds
    own: Programme | None = None  # the one that it is named after

    @classmethod
    def of(cls, name: str, *programmes: Programme) -> "Scenario":
        stages = tuple(programme for programme in programmes if programme.activities)
        changes = tuple(change for programme in programmes for change in programme.changes)
        return cls(name, stages, changes, programmes[-1])

    @property
    def vaccines(self) -> list[Vaccine]:
        return list(dict.fromkeys(stage.vaccine for stage in self.stages))

    @property
    def activities(self) -> list[Activity]:
        return [activity for stage in self.stages for activity in stage.activities]

    @property
    def shares(self) -> list[Number]:
        return [0.0, *(share for activity in self.activities for share in activity.shares)]

    @property
    def last_change(self) -> float:
        activities = self.stages[-1].activities if self.stages else ()
        return max([0, *(a.last_change for a in activities), *(c.year for c in self.changes)])

    @property
    def named(self) -> list[str]:
        return [name for stage in self.stages for name in stage.named]


class Timelines:
    """Gives all these scenarios arrays of one shape, so that one compiled program serves them."""

    def __init__(
        self, scenarios: Sequence[Scenario], structure: Structure, first_year: int, years: int
    ) -> None:
        self._structure, self._years = structure, np.arange(first_year, first_year + years)
        stages = [stage for scenario in scenarios for stage in scenario.stages]
        self._months = np.unique([1, *(stage.month for stage in stages)])
        self._vaccines = max(1, *(len(scenario.vaccines) for scenario in scenarios))
        # With room to spare, so that the same program serves most later forecasts too.
        self._activities = 8 * math.ceil(max(1, *(len(s.activities) for s in scenarios)) / 8)
        self._shares = 32 * math.ceil(max(len(s.shares) for s in scenarios) / 32)
        can_fail = any(not s.vaccine.is_leaky or s.vaccine.duration is not None for s in stages)
        protected = ["protected", "protected by the new vaccine"][: self._vaccines]
        self.status_labels = [
            "unvaccinated",
            *protected,
            *["vaccinated but unprotected"] * can_fail,
        ]
        self._changes = [(s.name, change) for s in scenarios for change in s.changes]
        self._eras = np.unique([change.year for _, change in self._changes])
        first = min(
            [(stage.first_dose, stage.month) for stage in stages]
            + [(year, 1) for year in self._eras]
        )
        self._idle = int(np.sum(self._months < first[1])) * (first[0] == first_year >= FIRST_YEAR)

    def timeline(self, scenario: Scenario) -> Timeline:
        edges = self._structure.age_edges
        ages, shape = np.arange(edges[0], edges[-1]), (self._activities, self._vaccines, 2)
        entering, reached = np.zeros(shape, bool), np.zeros((*shape, len(ages)), bool)
        share = np.zeros((len(self._years), len(self._months), self._activities), np.int32)
        lasting, first = np.zeros(self._activities, np.int32), 1
        for index, (stage, following, activity) in enumerate(_in_order(scenario)):
            who = (index, scenario.vaccines.index(stage.vaccine))
            sexes = np.isin(SEXES, activity.sexes)
            if activity.ages is None:
                entering[who] = sexes
            else:
                reached[who] = np.outer(
                    sexes, (activity.ages[0] <= ages) & (ages < activity.ages[1])
                )
            # Before the programme's month, it is still the programme's previous year.
            year = self._years[:, None] - (self._months < stage.month)
            place = np.minimum(year - activity.first_year, len(activity.shares) - 1)
            is_on = (
                self._is_on(stage, following, activity)
                & (place >= 0)
                & (year <= activity.last_year)
            )
            share[:, :, index] = is_on * (first + place)
            first += len(activity.shares)
            lasting[index] = (first - 1) * (following is None and math.isinf(activity.last_year))
        last = scenario.vaccines.index(scenario.stages[-1].vaccine) if scenario.stages else 0
        parts = tuple((np.diff(self._months, append=13) / 12).tolist())
        settings = [(name, c.year, setting) for name, c in self._changes for setting in c.settings]
        holding = [
            [name == scenario.name and year <= era for name, year, _ in settings]
            for era in (-1, *self._eras)
        ]
        return Timeline(
            parts,
            len(self.status_labels),
            self._idle,
            tuple(setting for *_, setting in settings),
            np.array(holding, bool),
            np.searchsorted(self._eras, self._years, "right").astype(np.int32),
            share,
            lasting,
            np.array(last, np.int32),
            entering,
            reached,
        )

    def doses(
        self, scenario: Scenario, numbers: Mapping[str, Numbers], levels: np.ndarray | None = None
    ) -> Doses:
        """`numbers` are the named parameters. `levels` are quantiles of an efficacy's own prior.

        Both may have a leading axis of draws. Without levels, a prior gives its mean.
        """
        xp, ones = namespace(*numbers.values()), np.ones(() if levels is None else levels.shape)

        def value(x: Numbers) -> Numbers:
            if isinstance(x, Prior):
                return x.centre if levels is None else x.quantile(levels)
            return numbers[x] if isinstance(x, str) else x

        def padded(settings: list, size: int) -> Numbers:
            return xp.concatenate(
                [
                    *((ones * value(x))[..., None] for x in settings),
                    np.zeros((*ones.shape, size - len(settings))),
                ],
                axis=-1,
            )

        vaccines = scenario.vaccines
        return Doses(
            padded([1.0 if v.is_leaky else v.efficacy for v in vaccines], self._vaccines),
            padded([v.efficacy if v.is_leaky else 1.0 for v in vaccines], self._vaccines),
            padded([1 / value(v.duration or math.inf) for v in vaccines], self._vaccines),
            padded(scenario.shares, self._shares),
        )

    def _is_on(
        self, stage: Programme, following: Programme | None, activity: Activity
    ) -> np.ndarray:
        """Rounds stop with the year before the next programme's; entry, when that takes over."""
        years, months = self._years[:, None], self._months
        end, month = (following.first_dose, following.month) if following else (math.inf, 1)
        if activity.ages is None:
            return years - (months < month) < end
        return (years < end) & (months == stage.month)


def _in_order(scenario: Scenario) -> Iterator[tuple[Programme, Programme | None, Activity]]:
    for stage, following in zip(scenario.stages, (*scenario.stages[1:], None), strict=False):
        for activity in stage.activities:
            yield stage, following, activity
