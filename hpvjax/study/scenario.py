"""A scenario: all that is done over the years, and the arrays in which a course takes it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Declaration
from hpvjax.model.levels import Imposed, over_levels
from hpvjax.model.screening import Invitations, Screening, workload_names
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.types import TypeBatch, TypeGroup
from hpvjax.model.vaccination import Layers, Offers, Protection, Timeline, Vaccination
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.devices import take
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Activity, Change, Cost, Delivery, Programme, Screen
from hpvjax.study.stratum import Stratum
from hpvjax.study.unknowns import Unknown, UnknownDraws, as_unknown, unknowns_among
from hpvjax.study.vaccines import Number, Vaccine

# Arrays are padded to multiples of these, so that one compiled program serves most scenarios.
_LAYERS_A_BLOCK = 4
_SHARES_A_BLOCK = 64
_VISITS_A_BLOCK = 12
_FAR_FUTURE = 10**6  # a year by which all that will end has ended


class _StagedDelivery(NamedTuple):
    """A delivery in its place in a scenario."""

    delivery: Delivery
    stage: Programme
    replaced_by: Programme | None


@dataclass(frozen=True)
class Scenario:
    """Vaccination in stages, each replacing or adding to the one before, screening and changes.

    Its arrays depend on nothing but itself, so neither do its results.
    """

    name: str
    stages: tuple[Programme, ...] = ()
    changes: tuple[Change, ...] = ()  # where two set one parameter, the later in this order holds
    own: Programme | None = None  # the one that it is named after
    costs: tuple[Cost, ...] = ()  # of anything but doses
    stops_in: float = math.inf  # the year from which it gives no dose
    screens: tuple[Screen, ...] = ()

    @classmethod
    def of(cls, name: str, *programmes: Programme) -> "Scenario":
        """Put programmes in order. One's screening replaces the earlier from its start, or adds."""
        stages = tuple(programme for programme in programmes if programme.deliveries)
        changes = tuple(change for programme in programmes for change in programme.changes)
        costs = tuple(cost for programme in programmes for cost in programme.costs)
        screens: list[Screen] = []
        for programme in programmes:
            if programme.screens and not programme.adds:
                last = min(screen.first_year for screen in programme.screens) - 1
                begun = [screen for screen in screens if screen.first_year <= last]
                screens = [replace(x, last_year=min(x.last_year, last)) for x in begun]
            screens += programme.screens
        own = programmes[-1] if programmes else None
        return cls(name, stages, changes, own, costs, screens=tuple(screens))

    @property
    def does_nothing(self) -> bool:
        return not (self.stages or self.changes or self.screens)

    @cached_property
    def vaccines(self) -> list[Vaccine]:
        return list(dict.fromkeys(vaccine for stage in self.stages for vaccine in stage.vaccines))

    @property
    def unknowns(self) -> list[Unknown]:
        """The efficacies, durations, chances of screening, prices and costs that have priors."""
        settings = [x for y in self.vaccines for x in (*y.efficacies, y.duration, y.price)]
        costs = (cost.per_person for cost in self.costs)
        return unknowns_among([*settings, *self._uncertain_chances.values(), *costs])

    @property
    def _uncertain_chances(self) -> dict[str, Unknown]:
        return {name: as_unknown(x, name) for screen in self.screens for name, x in screen.priors}

    @property
    def workload(self) -> list[str]:
        """The names of its counts of tests and treatments."""
        return workload_names([screen.pathway for screen in self.screens])

    @cached_property
    def _staged(self) -> list[_StagedDelivery]:
        """An entry for both sexes counts as two, since a later one may take over for one sex."""
        staged = []
        for place, stage in enumerate(self.stages):
            replaced_by = next((x for x in self.stages[place + 1 :] if not x.adds), None)
            for delivery in stage.deliveries:
                sexes = delivery.sexes if delivery.kind == "entry" else [delivery.sex]
                staged += [
                    _StagedDelivery(replace(delivery, sex=x), stage, replaced_by) for x in sexes
                ]
        return staged

    @property
    def deliveries(self) -> list[Delivery]:
        """The deliveries, in the order of their shares in `Vaccination`."""
        return [staged.delivery for staged in self._staged]

    def vaccines_from(self, year: int) -> list[Vaccine]:
        """Return the vaccines that it may still give in that year or later."""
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
        years += [change.year for change in self.changes] + [x.last_change for x in self.screens]
        return max(years, default=0)

    @property
    def named(self) -> list[str]:
        """The study's parameters that its programmes name."""
        coverages = [x for screen in self.screens for x in screen.shares if isinstance(x, str)]
        return [name for stage in self.stages for name in stage.named] + coverages

    @property
    def status_labels(self) -> list[str]:
        labels = ["unvaccinated", "protected"]
        if len(self.vaccines) == 2:
            labels.append("protected by the new vaccine")
        else:
            labels += [f"protected by vaccine {n}" for n in range(2, len(self.vaccines) + 1)]
        if any(x.duration is not None or not x.is_leaky for x in self.vaccines):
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
            batches += [TypeBatch(place, tuple(members)) for members in alike.values()]
        return tuple(batches)

    def timeline(
        self,
        declaration: Declaration,
        clock: Clock,
        is_at_rest: bool = True,
        stratum: Stratum | None = None,
    ) -> Timeline:
        """Return its tables. Unless the infection begins at rest, every type is solved in them."""
        structure = declaration.structure
        assert bool(stratum) == bool(structure.stratum)
        years = clock.programme_years
        and_later = np.append(years, _FAR_FUTURE)
        months, layers, offers = self._offers(structure, and_later)
        imposed = None
        if stratum:  # in which nobody is below the model's first age
            shares = [stratum.shares_in(x, structure.followed) for x in (and_later - 1, and_later)]
            padding = [(0, 0)] * 3 + [(int(structure.age_edges[0]), 0)]
            imposed = Imposed.after(*np.pad(shares, padding))
        is_dosed = [any(sex in x.sexes for x in self.deliveries) for sex in SEXES]

        batches = self.batches(declaration.groups)
        onsets = [x.year for x in self.changes] + [x.first_year for x in self.screens]
        if stratum and stratum.changes:
            assert clock.first_year <= stratum.first_year + 1, "it must begin at the equilibrium"
            onsets.append(stratum.first_year + 1)
        # In age groups, the vaccinated have spent less time at risk, so even a type that nothing
        # protects against is not as common in them as in the rest.
        touches_all = bool(onsets) or not (is_at_rest and structure.has_cohorts)
        efficacies = [{x.efficacy_against(y.members[0]) for x in self.vaccines} for y in batches]
        is_touched = np.array([touches_all or not x <= {0} for x in efficacies])
        first_year = min(onsets + [x.first_dose for x in self.stages], default=math.inf)
        has_begun = years >= (first_year if is_at_rest else 0)

        change_years = np.unique([change.year for change in self.changes])
        dated = [(change.year, new) for change in self.changes for new in change.settings]
        in_force = [[year <= begun for year, _ in dated] for begun in (-1, *change_years)]
        return Timeline(
            part_lengths=tuple((np.diff(months, append=13) / 12).tolist()),
            statuses=tuple(len(self.status_labels) if x else 1 for x in is_dosed),
            lasts=tuple(vaccine.lasts or 0 for vaccine in self.vaccines) or (0,),
            batches=batches,
            most_solves=int(is_touched.sum()),
            changes=tuple(new for _, new in dated),
            in_force=np.array(in_force, bool),
            years=np.array(len(years), np.int32),
            period=np.searchsorted(change_years, years, "right").astype(np.int32),
            order=np.argsort(~is_touched, kind="stable").astype(np.int32),
            solves=(has_begun * is_touched.sum()).astype(np.int32),
            layers=layers,
            offers=take(offers, np.s_[:-1]),
            lasting=Offers(*(x[-1].max(axis=0) for x in offers)),
            screening=self._screening(structure, and_later) if self.screens else None,
            stratum=take(imposed, np.s_[:-1]),
            lasting_stratum=take(imposed, -1),
        )

    def _offers(self, structure: Structure, years: np.ndarray) -> tuple[np.ndarray, Layers, Offers]:
        """Return the months at which a year's parts begin, and the offers in each part."""
        months = np.unique([1, *(x.month for x in self.stages if not structure.has_cohorts)])
        shape = len(years), len(months), structure.levels, len(SEXES), int(structure.age_edges[-1])
        vaccines = self.vaccines
        tables: list[np.ndarray] = []  # for each layer, its shares and its vaccines
        kinds = []  # for each layer, the fields of `Layers`
        entries: list[np.ndarray] = []
        first_share = 1
        for stage in self.stages:
            rounds: list[np.ndarray] = []
            entry = np.zeros((2, *shape), np.int32)
            for staged in (x for x in self._staged if x.stage is stage):
                delivery = staged.delivery
                when, is_on = _when(staged, years, months, structure.has_cohorts)
                is_on &= years[:, None] < self.stops_in
                low, high = np.minimum(delivery.reached_ages(structure), shape[-1]).astype(int)
                cells = np.s_[:], is_on, *_whom(delivery, structure), np.s_[low:high]
                layer = entry
                if delivery.ages is None:
                    for earlier in entries:  # it takes over from their entry at this age
                        earlier[cells] = 0
                else:
                    if all(x[cells].any() for x in rounds):
                        rounds.append(np.zeros_like(entry))
                    layer = next(x for x in rounds if not x[cells].any())
                vaccine = np.full(is_on.sum(), vaccines.index(stage.vaccine_of(delivery)))
                layer[cells] = np.array([first_share + when[is_on], vaccine])[..., None, None, None]
                first_share += len(delivery.shares)
            entries.append(entry)
            own, lateness = [*rounds, entry], (stage.month - 1) / 12
            tables += own
            kinds += [(x is own[0], x is entry, stage is self.own, lateness) for x in own]

        spare = _padded(len(tables), _LAYERS_A_BLOCK) - len(tables)
        tables += [np.zeros((2, *shape), np.int32)] * spare
        kinds += [(False, False, False, 0.0)] * spare
        offers = np.stack(tables, 3).reshape(2, *shape[:2], len(tables), -1, shape[-1])
        return months, Layers(*map(np.array, zip(*kinds, strict=True))), Offers(*offers)

    def _screening(self, structure: Structure, years: np.ndarray) -> Screening:
        """Return the tables of who is invited. The last of the years is the far future."""
        screens = self.screens
        pathways = tuple(dict.fromkeys(screen.pathway for screen in screens))
        ages = np.unique(np.concatenate([screen.ages for screen in screens]))
        count = _padded(len(ages) + 1, _VISITS_A_BLOCK)  # the last stands for no visit
        most_who_come = np.unique([1.0, *(screen.ever for screen in screens)])  # up to each class
        shape = len(years), len(pathways), structure.levels, len(SEXES), count
        share = np.zeros(shape, np.int32)
        factor = np.zeros((*shape, len(most_who_come)))
        first_share = 1 + sum(len(delivery.shares) for delivery in self.deliveries)
        for screen in screens:
            which = np.clip(years - screen.first_year, 0, len(screen.shares) - 1)
            # With a coverage of 0, it may leave that year to another.
            is_on = np.array([screen.share_in(year) != 0 for year in years.tolist()])
            whom = pathways.index(screen.pathway), *_whom(screen, structure)
            for visit in np.searchsorted(ages, screen.ages):
                share[is_on, *whom, visit] = first_share + which[is_on, None, None]
                factor[is_on, *whom, visit] = (most_who_come <= screen.ever) / screen.ever
            first_share += len(screen.shares)

        followed = (ages - structure.age_edges[0]).astype(np.int32)
        visits = np.full(structure.followed.ages, count - 1, np.int32)
        visits[followed] = np.arange(len(ages))
        tables = Invitations(*(x.reshape(*shape[:2], -1, *x.shape[4:]) for x in (share, factor)))
        return Screening(
            pathways=pathways,
            is_screened=tuple(any(sex in screen.sexes for screen in screens) for sex in SEXES),
            ages=np.pad(followed, (0, count - len(ages))),
            visits=visits,
            attendance=np.diff(most_who_come, prepend=0),
            invitations=take(tables, np.s_[:-1]),
            lasting=take(tables, -1),
        )

    def shares(self, numbers: Mapping[str, Numbers], draws: tuple[int, ...] = ()) -> Numbers:
        """Return every coverage and uptake. `numbers` are the parameters that they name."""
        shares: list[Number] = [0.0]
        shares += [share for x in (*self.deliveries, *self.screens) for share in x.shares]
        values = [numbers[share] if isinstance(share, str) else share for share in shares]
        return _side_by_side(values, _padded(len(shares), _SHARES_A_BLOCK), draws)

    def vaccination(
        self, parameter_map: ParameterMap, values: Numbers, unknowns: UnknownDraws | None = None
    ) -> Vaccination:
        """Return its numbers at the free parameters' values, which may have an axis of draws.

        Without draws of the unknowns, a prior gives its mean.
        """
        numbers = parameter_map.numbers_by_group(self.named, values)
        draws = values.shape[:-1]
        vaccines = self.vaccines

        def drawn(prior: Prior) -> Numbers:
            return prior.centre + np.zeros(draws) if unknowns is None else unknowns.of(prior)

        def against(batch: TypeBatch) -> list[Numbers]:
            def value(setting: Numbers) -> Numbers:
                if isinstance(setting, Prior):
                    return drawn(setting)
                return numbers[batch.group][setting] if isinstance(setting, str) else setting

            efficacies = [(x, value(x.efficacy_against(batch.members[0]))) for x in vaccines]
            takes = [1.0 if x.is_leaky else efficacy for x, efficacy in efficacies]
            blocks = [efficacy if x.is_leaky else 1.0 for x, efficacy in efficacies]
            waning = [1 / value(x.duration or math.inf) for x in vaccines]
            return [_side_by_side(x, max(1, len(x)), draws) for x in (takes, blocks, waning)]

        by_batch = zip(*map(against, self.batches(parameter_map.declaration.groups)), strict=True)
        protection = Protection(*(namespace(*x).stack(x, axis=-2) for x in by_batch))
        chances = {name: drawn(prior) for name, prior in self._uncertain_chances.items()}
        return Vaccination(protection, self.shares(numbers[0], draws), chances)

    def reached(self, structure: Structure, years: np.ndarray) -> Float[np.ndarray, "year sex age"]:
        """Return who may be vaccinated in each of some consecutive years, at the followed ages.

        It is 0 where nobody can be, 1 where everyone is, and between them elsewhere.
        """
        _, layers, offers = self._offers(structure, years)
        shares = self.shares(dict.fromkeys(self.named, 0.5))
        offered = np.moveaxis(shares[offers.share].max(axis=1), 1, 0)
        by_layer = layers.reach(offered)
        reached = by_layer.sum(axis=0)
        if not structure.has_cohorts:  # whose people soon reach any older group
            in_group = np.add.reduceat(reached, np.array(structure.age_edges[:-1], int), axis=-1)
            return 0.5 * (in_group.cumsum(axis=0).cumsum(axis=-1) > 0)
        missed = np.ones_like(reached)
        for year in range(1, len(years)):
            missed[year, :, 1:] = (missed[year - 1] * (1 - reached[year - 1]))[:, :-1]
        at_once = np.tensordot(1 - layers.lateness, by_layer, 1)
        by_level = (1 - missed * (1 - at_once))[..., int(structure.age_edges[0]) :]
        return over_levels(by_level, structure.levels, axis=1) / structure.levels


def _whom(activity: Activity, structure: Structure) -> tuple[slice, slice]:
    """Return the levels of any stratum, and the sexes, that an activity reaches."""
    sexes = np.flatnonzero(np.isin(SEXES, activity.sexes))
    level = int(activity.among == structure.stratum)
    levels = np.s_[level : level + 1] if activity.among else np.s_[:]
    return levels, np.s_[sexes[0] : sexes[-1] + 1]


def _when(
    staged: _StagedDelivery, years: np.ndarray, months: np.ndarray, is_whole_years: bool
) -> tuple[Int[np.ndarray, "year part"], Bool[np.ndarray, "year part"]]:
    """Return which of a delivery's shares applies in each part of each year, and if any does."""
    delivery, stage, replaced_by = staged
    is_round = delivery.ages is not None

    def year_of(programme: Programme) -> np.ndarray:
        """Before its month, an entry into an age group is still in its previous year."""
        return years[:, None] - ((months < programme.month) & (not (is_round or is_whole_years)))

    place = np.minimum(year_of(stage) - delivery.first_year, len(delivery.shares) - 1)
    is_on = (place >= 0) & (year_of(stage) <= delivery.last_year)
    if is_round and not is_whole_years:
        is_on &= months == stage.month
    if replaced_by:
        is_on &= year_of(replaced_by) < replaced_by.first_dose
    return place, is_on


def _side_by_side(values: list[Numbers], size: int, draws: tuple[int, ...]) -> Numbers:
    """Return the values along a last axis, which zeros pad to `size`."""
    columns = [(np.ones(draws) * value)[..., None] for value in values]
    padding = np.zeros((*draws, size - len(values)))
    return namespace(*values).concatenate([*columns, padding], axis=-1)


def _padded(count: int, block: int) -> int:
    return block * math.ceil(max(1, count) / block)
