"""The turn of the year for birth cohorts: who is vaccinated, and how people age.

A cohort is the people of one sex who have one age on 1 July. At the turn of the year, in order:

1. Those who are owed a dose get it.
2. Everyone is a year older. The oldest leave, and the entrants are in the first compartment.
3. Some of the protected lose their protection.
4. The year's vaccination begins. A programme in a later month than January vaccinates only part of
   its people now, and owes the rest to the year's end, so that the year's mean is right.

Those who are vaccinated below the model's first age are protected from when they enter it.
Arrays end in an axis over the draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.sexes import Shares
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


def empty_register(structure: Structure, timeline: Timeline, draws: int) -> Register:
    nobody = jnp.zeros((timeline.vaccines, len(SEXES), structure.dosed.ages, draws))
    recent = jnp.zeros((max(timeline.lasts), *nobody.shape))
    return Register(1 + nobody[0], nobody, nobody, recent)


def vaccinate(
    structure: Structure, timeline: Timeline, register: Register, offers: Offers, shares: Array
) -> tuple[Register, Turn, Coverage]:
    """Return the register a year later, with that year's doses and their coverage."""
    first = int(structure.age_edges[0])
    layers = timeline.layers
    offers = Offers(*(x[0] for x in offers))  # a year has one part
    by_layer = layers.reach(shares[offers.share])
    reached = timeline.by_vaccine(offers, by_layer)
    at_once = timeline.by_vaccine(offers, by_layer, 1 - layers.lateness)
    missed_at_once = 1 - total(list(at_once))

    unvaccinated = _older(register.unvaccinated, -2, newborn=1)
    so_far = _older(register.so_far, -2)
    recent = _older(register.recent, -2)
    vaccinated = reached * unvaccinated
    # The entrants are taken in as unvaccinated, and then get all the doses that they have had.
    enters = (np.arange(structure.dosed.ages) == first)[:, None]
    given = jnp.where(enters, so_far + at_once * unvaccinated, at_once)
    is_held = np.arange(len(recent))[:, None] < timeline.lasts
    not_yet_waning = (recent * is_held[:, :, None, None, None]).sum(axis=0)
    newest = jnp.where(enters, so_far + vaccinated, vaccinated).at[..., :first, :].set(0)

    after = Register(
        unvaccinated=unvaccinated * (1 - total(list(reached))),
        so_far=so_far + vaccinated,
        owed=(reached - at_once) / jnp.where(missed_at_once > 0, missed_at_once, 1),
        recent=jnp.concatenate([newest[None], recent])[:-1],
    )
    turn = Turn(*(x[..., first:, :] for x in (register.owed, given, not_yet_waning)))
    in_year = (unvaccinated * missed_at_once)[:, first:]
    by_own = timeline.by_vaccine(offers, by_layer, layers.is_own) * unvaccinated
    return after, turn, Coverage(in_year, in_year, vaccinated, by_own)


def _older(x: Array, axis: int, newborn: float = 0) -> Array:
    padding = [(0, 0, 0)] * x.ndim
    padding[axis] = (1, -1, 0)
    return lax.pad(x, jnp.array(newborn, x.dtype), padding)


def aged(shares: Shares) -> Shares:
    """Return the shares a year of age on, with unvaccinated entrants in the first compartment."""
    first, *rest = (_older(x, 0) for x in shares)
    is_entrant = np.zeros((*first.shape[:2], 1, 1), bool)
    is_entrant[0, 0] = True
    return [jnp.where(is_entrant, 1, first), *rest]


def turn_of_year(
    timeline: Timeline, sex: int, shares: Shares, turn: Turn, protection: Protection
) -> Shares:
    """Return one sex's shares as a year begins, from those at the end of the last."""
    statuses = timeline.statuses[sex]
    if statuses == 1:
        return aged(shares)
    owed, given = (protection.gains(x[:, sex], statuses) for x in (turn.owed, turn.given))
    shares = aged([after_round(x, owed) for x in shares])
    if statuses > 1 + timeline.vaccines:
        losing = protection.waning[:, None, None]
        if any(timeline.lasts):
            protected = total([x[:, 1:-1, 0] for x in shares]).swapaxes(0, 1)
            held = protection.takes[:, None] * turn.not_yet_waning[:, sex]
            losing = losing * (1 - held / jnp.where(protected > 0, protected, 1))[:, :, None]
        shares = [x + waned(x, losing) for x in shares]
    return [after_round(x, given) for x in shares]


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
    missed = xp.cumprod(1 - reached.sum(axis=0), axis=-1)
    unvaccinated = xp.concatenate([xp.ones_like(missed[:, :1]), missed[:, :-1]], axis=-1)
    vaccinated = reached * unvaccinated
    if max(timeline.statuses) <= 1 + timeline.vaccines:
        protected = xp.cumsum(vaccinated, axis=-1)[..., first:]
    else:
        ages = np.arange(structure.dosed.ages)
        years_since = ages[first:] - np.maximum(ages, first)[:, None]
        waning_years = np.maximum(years_since - np.array(timeline.lasts)[:, None, None], 0)
        kept = (1 - waning[:, None, None]) ** waning_years * (years_since >= 0)
        protected = (vaccinated[..., None] * kept[:, None]).sum(axis=-2)
    return protected - (late * unvaccinated)[..., first:]
