"""A scenario: all that is done over the years, and the arrays in which a course takes it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.types import POOLED, TypeBatch, TypeGroup
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Change, Cost, Delivery, Programme
from hpvjax.study.unknowns import Unknown, UnknownDraws, unknowns_among
from hpvjax.study.vaccines import Number, Vaccine

# Arrays are padded to multiples of these, so that one compiled program serves most scenarios.
_DELIVERIES_A_BLOCK = 8
_SHARES_A_BLOCK = 32
_YEARS_TO_CALM = 10
_FAR_FUTURE = 10**6  # a year by which all that will end has ended


class _Staged(NamedTuple):
    """A delivery in its place in a scenario."""

    delivery: Delivery
    stage: Programme
    replaced_by: Programme | None


@dataclass(frozen=True)
class Scenario:
    """Vaccination in stages, each replacing or adding to the one before, and changes.

    Its arrays depend on nothing but itself, so neither do its results.
    """

    name: str
    stages: tuple[Programme, ...] = ()
    changes: tuple[Change, ...] = ()  # where two set one parameter, the later in this order holds
    own: Programme | None = None  # the one that it is named after
    costs: tuple[Cost, ...] = ()  # of anything but doses
    stops_in: float = math.inf  # the year from which it gives no dose

    @classmethod
    def of(cls, name: str, *programmes: Programme) -> "Scenario":
        stages = tuple(programme for programme in programmes if programme.deliveries)
        changes = tuple(change for programme in programmes for change in programme.changes)
        costs = tuple(cost for programme in programmes for cost in programme.costs)
        return cls(name, stages, changes, programmes[-1], costs)

    @property
    def does_nothing(self) -> bool:
        return not self.stages and not self.changes

    @property
    def vaccines(self) -> list[Vaccine]:
        return list(dict.fromkeys(vaccine for stage in self.stages for vaccine in stage.vaccines))

    @property
    def unknowns(self) -> list[Unknown]:
        """The efficacies, prices and costs that have priors."""
        settings = [x for vaccine in self.vaccines for x in (*vaccine.efficacies, vaccine.price)]
        return unknowns_among([*settings, *(cost.per_person for cost in self.costs)])

    @cached_property
    def _staged(self) -> list[_Staged]:
        """An entry for both sexes counts as two, since a later one may take over for one sex."""
        staged = []
        for place, stage in enumerate(self.stages):
            replaced_by = next((x for x in self.stages[place + 1 :] if not x.adds), None)
            for delivery in stage.deliveries:
                sexes = delivery.sexes if delivery.kind == "entry" else [delivery.sex]
                staged += [_Staged(replace(delivery, sex=x), stage, replaced_by) for x in sexes]
        return staged

    @property
    def deliveries(self) -> list[Delivery]:
        """In the order of a timeline's axis."""
        return [staged.delivery for staged in self._staged]

    def vaccines_from(self, year: int) -> list[Vaccine]:
        """Those that it may still give in that year or later."""
        vaccines = []
        for delivery, stage, replaced_by in self._staged:
            # A cohort's coverage on entry holds until the programme's month in the next year.
            spills_over = delivery.kind == "entry" and stage.month > 1
            last = min(delivery.last_year + spills_over, self.stops_in - 1)
            if replaced_by:
                is_taken_over = delivery.kind != "entry" or replaced_by.month == 1
                last = min(last, replaced_by.first_dose - is_taken_over)
            if last >= year:
                vaccines.append(stage.vaccine_of(delivery))
        return list(dict.fromkeys(vaccines))

    @property
    def last_change(self) -> float:
        """The last year in which anything begins, ends or changes."""
        years = [x.delivery.last_change for x in self._staged if x.replaced_by is None]
        years += [change.year for change in self.changes]
        return max(years, default=0)

    @property
    def named(self) -> list[str]:
        """The study's parameters that its programmes name."""
        return [name for stage in self.stages for name in stage.named]

    @property
    def status_labels(self) -> list[str]:
        labels = ["unvaccinated", "protected"]
        if len(self.vaccines) == 2:
            labels.append("protected by the new vaccine")
        else:
            labels += [f"protected by vaccine {n}" for n in range(2, len(self.vaccines) + 1)]
        if any(vaccine.can_fail for vaccine in self.vaccines):
            labels.append("vaccinated but unprotected")
        return labels

    def batches(self, groups: Sequence[TypeGroup]) -> tuple[TypeBatch, ...]:
        """Members of a group that some vaccine protects differently are solved apart.

        Their mean efficacy could eliminate a type that nothing protects against.
        """
        vaccines = self.vaccines
        batches = []
        for place, group in enumerate(groups):
            alike: dict[tuple, list[int]] = {}
            for member in group.members:
                efficacies = tuple(vaccine.efficacy_against(member) for vaccine in vaccines)
                alike.setdefault(efficacies, []).append(member)
            for efficacies, members in alike.items():
                is_touched = bool(self.changes) or any(x != 0 for x in efficacies)
                batches.append(TypeBatch(place, tuple(members), is_touched))
        if len(batches) == 1:  # it is solved in any case, so all efficacies can share a program
            return (batches[0]._replace(is_touched=True),)
        return tuple(batches)

    def timeline(
        self, structure: Structure, clock: Clock, groups: Sequence[TypeGroup] = (POOLED,)
    ) -> Timeline:
        years = np.append(clock.programme_years, _FAR_FUTURE)
        months = np.unique([1, *(stage.month for stage in self.stages)])
        ages = np.arange(structure.age_edges[0], structure.age_edges[-1])
        room = _padded(len(self.deliveries), _DELIVERIES_A_BLOCK)

        on_entry = np.zeros((room, self._vaccine_count, len(SEXES), structure.ages), bool)
        in_round = np.zeros((room, self._vaccine_count, len(SEXES), len(ages)), bool)
        share = np.zeros((len(years), len(months), room), np.int32)
        is_own = np.zeros(room, bool)
        first_share = 1
        vaccines = self.vaccines
        for index, (delivery, stage, replaced_by) in enumerate(self._staged):
            vaccine = vaccines.index(stage.vaccine_of(delivery))
            sexes = np.isin(SEXES, delivery.sexes)
            place, is_on = _when(delivery, stage, replaced_by, years, months)
            if delivery.ages is None:
                group = delivery.entry_group(structure)
                # It takes over from any earlier stage's entry for the same sex and age.
                same = on_entry[:, :, sexes, group].any(axis=(1, 2))
                share[is_on[:, :, None] & same] = 0
                on_entry[index, vaccine, sexes, group] = True
            else:
                low, high = delivery.ages
                in_round[index, vaccine] = np.outer(sexes, (low <= ages) & (ages < high))
            share[:, :, index] = np.where(is_on, first_share + place, 0)
            is_own[index] = stage is self.own
            first_share += len(delivery.shares)
        share[years >= self.stops_in] = 0

        change_years = np.unique([change.year for change in self.changes])
        dated = [(change.year, new) for change in self.changes for new in change.settings]
        in_force = [[year <= begun for year, _ in dated] for begun in (-1, *change_years)]
        return Timeline(
            part_lengths=tuple((np.diff(months, append=13) / 12).tolist()),
            statuses=len(self.status_labels),
            idle_parts=self._idle_parts(clock, months),
            changes=tuple(new for _, new in dated),
            in_force=np.array(in_force, bool),
            period=np.searchsorted(change_years, years[:-1], "right").astype(np.int32),
            is_calm=_is_calm(years[:-1], share[:-1], in_round, change_years),
            share=share[:-1],
            lasting=share[-1].max(axis=0),
            batches=self.batches(groups),
            has_later_entry=bool(on_entry[..., 1:].any()),
            is_own=is_own,
            on_entry=on_entry,
            in_round=in_round,
        )

    def shares(self, numbers: Mapping[str, Numbers], draws: tuple[int, ...] = ()) -> Numbers:
        """As in `Doses`. `numbers` are the named parameters, each with the shape `draws`."""
        shares: list[Number] = [0.0]
        shares += [share for delivery in self.deliveries for share in delivery.shares]
        values = [numbers[share] if isinstance(share, str) else share for share in shares]
        return _side_by_side(values, _padded(len(shares), _SHARES_A_BLOCK), draws)

    def doses(
        self,
        numbers: Sequence[Mapping[str, Numbers]],
        groups: Sequence[TypeGroup] = (POOLED,),
        unknowns: UnknownDraws | None = None,
    ) -> Doses:
        """`numbers` are each group's named parameters, with a leading axis for any draws.

        Without draws of the unknowns, a prior gives its mean.
        """
        draws = () if unknowns is None else (len(unknowns),)
        vaccines = self.vaccines

        def against(batch: TypeBatch) -> list[Numbers]:
            def value(setting: Numbers) -> Numbers:
                if isinstance(setting, Prior):
                    return setting.centre if unknowns is None else unknowns.of(setting)
                return numbers[batch.group][setting] if isinstance(setting, str) else setting

            efficacies = [(x, value(x.efficacy_against(batch.members[0]))) for x in vaccines]
            takes = [1.0 if x.is_leaky else efficacy for x, efficacy in efficacies]
            blocks = [efficacy if x.is_leaky else 1.0 for x, efficacy in efficacies]
            waning = [1 / value(x.duration or math.inf) for x in vaccines]
            return [_side_by_side(x, self._vaccine_count, draws) for x in (takes, blocks, waning)]

        by_batch = zip(*map(against, self.batches(groups)), strict=True)
        takes, blocks, waning = (namespace(*x).stack(x, axis=-2) for x in by_batch)
        return Doses(takes, blocks, waning, self.shares(numbers[0], draws))

    @property
    def _vaccine_count(self) -> int:
        return max(1, len(self.vaccines))

    def _idle_parts(self, clock: Clock, months: np.ndarray) -> int:
        """How many of the first year's parts pass before anything happens in that year."""
        starts = [(stage.first_dose, stage.month) for stage in self.stages]
        starts += [(change.year, 1) for change in self.changes]
        year, month = min(starts, default=(clock.first_year, 1))
        return int(np.sum(months < month)) if year == clock.first_year else 0


def _when(
    delivery: Delivery,
    stage: Programme,
    replaced_by: Programme | None,
    years: np.ndarray,
    months: np.ndarray,
) -> tuple[Int[np.ndarray, "year part"], Bool[np.ndarray, "year part"]]:
    """Which of the delivery's shares applies in each part of each year, and whether any does."""
    years = years[:, None]
    # Before the programme's month, it is still the programme's previous year.
    own_year = years - (months < stage.month)
    place = np.minimum(own_year - delivery.first_year, len(delivery.shares) - 1)
    is_on = (place >= 0) & (own_year <= delivery.last_year)
    if delivery.ages is not None:
        is_on &= months == stage.month
    if replaced_by is None:
        return place, is_on
    # Rounds stop with the year before the next programme's; entry stops when that takes over.
    next_programmes_year = years - (months < replaced_by.month) if delivery.ages is None else years
    return place, is_on & (next_programmes_year < replaced_by.first_dose)


def _is_calm(
    years: np.ndarray, share: np.ndarray, in_round: np.ndarray, change_years: np.ndarray
) -> Bool[np.ndarray, " year"]:
    has_round = (share * in_round.any(axis=(1, 2, 3))).any(axis=(1, 2))
    has_new_share = np.diff(share, axis=0, prepend=0).any(axis=(1, 2))
    is_stirred = has_round | has_new_share | np.isin(years, change_years)
    last_stirred = np.maximum.accumulate(np.where(is_stirred, years, -np.inf))
    return years >= last_stirred + _YEARS_TO_CALM


def _side_by_side(values: list[Numbers], size: int, draws: tuple[int, ...]) -> Numbers:
    """Along a last axis, which zeros pad to `size`."""
    columns = [(np.ones(draws) * value)[..., None] for value in values]
    padding = np.zeros((*draws, size - len(values)))
    return namespace(*values).concatenate([*columns, padding], axis=-1)


def _padded(count: int, block: int) -> int:
    return block * math.ceil(max(1, count) / block)
