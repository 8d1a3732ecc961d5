"""The turn of the year for birth cohorts: how people age, and what is done to them.

A cohort is the people of one sex who have one age on 1 July. At the turn of the year, in order:

1. Those who are owed a dose get it.
2. Everyone is a year older. The oldest leave, and the entrants are in the first compartment.
3. Some of the protected lose their protection.
4. Some join the stratum.
5. Some are screened, and treated.
6. The year's vaccination begins. A programme in a later month than January vaccinates only part of
   its people now, and owes the rest to the year's end, so that the year's mean is right.

Those who are vaccinated below the model's first age are protected from when they enter it.
Arrays end in an axis over the draws.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.levels import CELLS, Imposed, after_joining, in_cells, tiled
from hpvjax.model.screening import Invitations
from hpvjax.model.sexes import Shares, for_all_ages
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import (
    ByVaccine,
    Coverage,
    Offers,
    Protection,
    Timeline,
    after_round,
    waned,
)
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.batching import differentiated_as, scan


class Register(NamedTuple):
    """The doses that each cohort has had or is owed, as a year ends. Its ages begin at 0."""

    unvaccinated: Float[Array, "sex age draw"]
    so_far: ByVaccine
    owed: ByVaccine  # as a share of those who are still unvaccinated
    recent: Float[Array, "years_ago vaccine sex age draw"]


class Turn(NamedTuple):
    """The doses of one turn of the year, at the model's ages."""

    owed: ByVaccine  # by last year's age
    given: ByVaccine  # both are shares of the unvaccinated
    not_yet_waning: ByVaccine  # as a share of the cohort
    unvaccinated: Float[Array, "sex age draw"]  # before the doses that are given
    joined: Float[Array, "sex age 1"] | None
    comes: list[list[Array]] | None = None  # to screening, by sex and pathway


def empty_register(structure: Structure, timeline: Timeline, draws: int) -> Register:
    nobody = jnp.zeros(
        (timeline.vaccines, len(SEXES) * structure.levels, structure.dosed.ages, draws)
    )
    recent = jnp.zeros((max(timeline.lasts), *nobody.shape))
    return Register(1 + nobody[0], nobody, nobody, recent)


def vaccinate(
    structure: Structure, timeline: Timeline, register: Register, year: Array, shares: Array
) -> tuple[Register, Turn, Coverage]:
    """Return the register a year later, with that year's doses and their coverage."""
    first = int(structure.age_edges[0])
    layers = timeline.layers
    offers = Offers(*(x[year, 0] for x in timeline.offers))  # a year has one part
    stratum = timeline.stratum and Imposed(*(x[year, ..., None] for x in timeline.stratum))
    by_layer = layers.reach(shares[offers.share])
    reached = timeline.by_vaccine(offers, by_layer)
    at_once = timeline.by_vaccine(offers, by_layer, 1 - layers.lateness)
    missed_at_once = 1 - total(list(at_once))

    joined = stratum and stratum.joined
    is_held = np.arange(len(register.recent))[:, None] < timeline.lasts
    not_yet_waning = (_older(register.recent, -2) * is_held[:, :, None, None, None]).sum(axis=0)
    unvaccinated, so_far, recent = (
        after_joining(_older(x, -2, newborn), joined, len(SEXES), axis=-3)
        for x, newborn in ((register.unvaccinated, 1), (register.so_far, 0), (register.recent, 0))
    )
    vaccinated = reached * unvaccinated
    # The entrants are taken in as unvaccinated, and then get all the doses that they have had.
    enters = (np.arange(structure.dosed.ages) == first)[:, None]
    given = jnp.where(enters, so_far + at_once * unvaccinated, at_once)
    newest = jnp.where(enters, so_far + vaccinated, vaccinated).at[..., :first, :].set(0)

    after = Register(
        unvaccinated=unvaccinated * (1 - total(list(reached))),
        so_far=so_far + vaccinated,
        owed=(reached - at_once) / jnp.where(missed_at_once > 0, missed_at_once, 1),
        recent=jnp.concatenate([newest[None], recent])[:-1],
    )
    turn = Turn(register.owed, given, not_yet_waning, jnp.where(enters, 1, unvaccinated), joined)
    turn = jax.tree.map(lambda x: x[..., first:, :], turn)
    if screening := timeline.screening:
        invitations = Invitations(*(x[year] for x in screening.invitations))
        comes = [
            screening.comes(invitations, shares, k, structure.activities) for k in range(len(SEXES))
        ]
        turn = turn._replace(comes=comes)
    in_year = (unvaccinated * missed_at_once)[:, first:]
    by_own = timeline.by_vaccine(offers, by_layer, layers.is_own) * unvaccinated
    coverage = Coverage(in_year, in_year, vaccinated, by_own)
    if stratum:
        weights = jnp.concatenate([1 - stratum.share, stratum.share])
        in_all, by_own = (jnp.split(x * weights, 2, axis=1) for x in (vaccinated, by_own))
        coverage = Coverage(in_year, in_year, total(in_all), total(by_own), in_all[1])
    return after, turn, coverage


def _older(x: Array, axis: int, newborn: float = 0) -> Array:
    padding = [(0, 0, 0)] * x.ndim
    padding[axis] = (1, -1, 0)
    return lax.pad(x, jnp.array(newborn, x.dtype), padding)


@differentiated_as(partial(_older, axis=0))
def _shifted(x: Array) -> Array:
    """XLA fuses a choice of rows with what follows, which it does not do for padding."""
    ages = np.arange(len(x), dtype=np.int32)
    below = x.at[np.maximum(ages - 1, 0)].get(mode="promise_in_bounds")
    return below * for_all_ages(ages > 0, x)


def aged(shares: Shares) -> Shares:
    """Return the shares a year of age on, with unvaccinated entrants in the first compartment."""
    first, *rest = map(_shifted, shares)
    entrants = np.zeros((*first.shape[:2], 1, 1), first.dtype)
    entrants[0, 0] = 1
    return [first + entrants, *rest]


def of_sex(by_level: Array, sex: int, structure: Structure) -> Array:
    """Return a register's [sex, age, draw] in one sex's cells, with any other axis as statuses."""
    by_age = jnp.moveaxis(by_level, -2, 0)
    by_age = by_age if by_age.ndim == 4 else by_age[:, None]
    levels = range(sex, by_age.shape[CELLS], len(SEXES))
    return in_cells([by_age[:, :, k, None] for k in levels], structure.activities)


class Cohorts(NamedTuple):
    """One sex's cohorts at one turn of the year. Screening comes between the two steps."""

    structure: Structure
    timeline: Timeline
    sex: int
    turn: Turn
    protection: Protection

    def _in_cells(self, by_level: Array, like: Array) -> Array:
        return tiled(of_sex(by_level, self.sex, self.structure), like.shape[CELLS])

    def _dosed(self, shares: Shares, doses: ByVaccine) -> Shares:
        statuses = self.timeline.statuses[self.sex]
        if statuses == 1 or not shares:
            return shares
        gains = self.protection.gains(self._in_cells(doses, shares[0]), statuses)
        return [after_round(x, gains) for x in shares]

    def a_year_older(self, shares: Shares) -> Shares:
        """Return the shares before screening, from those at the end of the last year."""
        timeline, turn, protection = self.timeline, self.turn, self.protection
        shares = aged(self._dosed(shares, turn.owed))
        if timeline.statuses[self.sex] > 1 + timeline.vaccines:
            losing = protection.waning[None, :, None]
            if any(timeline.lasts):
                protected = total([x[:, 1:-1] for x in shares])
                held = protection.takes[:, None] * self._in_cells(turn.not_yet_waning, protected)
                losing = losing * (1 - held / jnp.where(protected > 0, protected, 1))
            shares = [x + waned(x, losing.swapaxes(0, 1)) for x in shares]
        joined = None if turn.joined is None else turn.joined[self.sex, :, None, None]
        return [after_joining(x, joined, self.structure.activities) for x in shares]

    def vaccinated(self, shares: Shares) -> Shares:
        """Return the shares once the year's first doses are given."""
        return self._dosed(shares, self.turn.given)


def lasting_protection(
    structure: Structure,
    timeline: Timeline,
    offered: Float[Numbers, "layer sex age"],
    waning: Numbers,
) -> Float[Numbers, "vaccine sex followed"]:
    """Return the share that each vaccine protects, if it always takes and these offers last."""
    xp = namespace(offered, waning, timeline.layers.is_first)
    first = int(structure.age_edges[0])
    by_layer = timeline.layers.reach(offered[..., None])
    reached = timeline.by_vaccine(timeline.lasting, by_layer)[..., 0]
    late = timeline.by_vaccine(timeline.lasting, by_layer, timeline.layers.lateness)[..., 0]
    joined = timeline.lasting_stratum and timeline.lasting_stratum.joined
    unvaccinated = _missed_before(1 - reached.sum(axis=0), joined)
    vaccinated = reached * unvaccinated
    if max(timeline.statuses) <= 1 + timeline.vaccines and joined is None:
        protected = xp.cumsum(vaccinated, axis=-1)
    else:
        ages = np.arange(structure.dosed.ages)
        years_since = ages - np.maximum(ages, first)[:, None]  # by the age at the dose, and now
        waning_years = np.maximum(years_since - np.array(timeline.lasts)[:, None, None], 0)
        kept = (1 - waning[:, None, None]) ** waning_years * (years_since >= 0)
        if joined is not None:
            joined = 1 - xp.cumprod(1 - joined[:, None] * (ages > ages[:, None]), axis=-1)
        had = xp.broadcast_to(vaccinated[..., None], (*vaccinated.shape, len(ages)))
        had = after_joining(had, joined, len(SEXES), axis=1)
        protected = (had * kept[:, None]).sum(axis=-2)
    return (protected - late * unvaccinated)[..., first:]


def _missed_before(misses: Float[Numbers, "sex age"], joined: Numbers) -> Numbers:
    """Return the share of a cohort who come to each age's offers still unvaccinated."""
    xp = namespace(misses, joined)
    if joined is None:
        missed = xp.cumprod(misses, axis=-1)
        return xp.concatenate([xp.ones_like(missed[:, :1]), missed[:, :-1]], axis=-1)

    def next_age(missed: Numbers, age: tuple) -> tuple[Numbers, Numbers]:
        missed = after_joining(missed, age[1], len(SEXES), axis=0)
        return missed * age[0], missed

    return scan(next_age, xp.ones_like(misses[:, 0]), (misses.T, joined.T)).T
