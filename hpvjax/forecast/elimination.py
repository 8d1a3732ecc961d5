"""The reproduction number under a programme, and the least coverage that eliminates."""

import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.dynamics import Model
from hpvjax.model.reproduction import reproduction_number, response
from hpvjax.model.vaccination import Doses, Timeline, settled_protection

_LEVELS = 128  # of coverage, between two of which the threshold is interpolated
_HALVINGS = 7


def thresholds_of(model: Model, timeline: Timeline, doses: Doses) -> dict[str, Array]:
    by_age, vaccine = response(model), timeline.last_vaccine
    lasting = doses.shares[timeline.lasting]

    def reproduction(shares: Array) -> Array:
        entry, uptake = (x.sum(axis=0) for x in timeline.schedule(model.structure, shares))
        protected = settled_protection(model.structure, entry, uptake, doses.waning[vaccine])
        susceptibility = 1 - (doses.takes * doses.blocks)[vaccine] * protected[:, None]
        return reproduction_number(model, susceptibility, by_age)

    full = 1.0 * (lasting > 0)
    r0, at_full, under_programme = lax.map(reproduction, jnp.stack([0 * full, full, lasting]))

    def halve(_: Array, bracket: tuple) -> tuple:
        (low, at_low), (high, at_high) = bracket
        middle = (low + high) // 2
        at_middle = reproduction(middle / _LEVELS * full)
        return lax.cond(
            at_middle < 1,
            lambda: ((low, at_low), (middle, at_middle)),
            lambda: ((middle, at_middle), (high, at_high)),
        )

    ends = ((jnp.array(0), r0), (jnp.array(_LEVELS), at_full))
    is_between = (r0 >= 1) & (at_full < 1)
    (low, at_low), (_, at_high) = lax.fori_loop(0, _HALVINGS * is_between, halve, ends)
    least = (low + (at_low - 1) / (at_low - at_high)) / _LEVELS
    least = jnp.where(r0 < 1, 0, jnp.where(at_full < 1, least, jnp.inf))
    return {"R0": r0, "reproduction_number": under_programme, "least_coverage": least}
