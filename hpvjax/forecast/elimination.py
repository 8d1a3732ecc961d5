"""The reproduction number under a programme, and the least coverage that eliminates.

It is R0's, in the infection-free population with the programme's final vaccinated shares, averaged
over their yearly cycle. The least coverage is found by bisection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.dynamics import Model
from hpvjax.model.reproduction import reproduction_number, response
from hpvjax.model.vaccination import Doses, Timeline, settled_shares

_HALVINGS = 7


class Elimination(NamedTuple):
    R0: Array
    reproduction_number: Array  # under the programme
    least_coverage: Array  # infinite where even full coverage does not eliminate


class _Trial(NamedTuple):
    coverage: Array  # in all of the programme's lasting deliveries
    reproduction_number: Array


def elimination_under(model: Model, timeline: Timeline, doses: Doses) -> Elimination:
    by_age = response(model)
    efficacy = (doses.takes * doses.blocks)[:, None, None]

    def reproduction(shares: Array) -> Array:
        schedule = timeline.schedule(model.structure, shares)
        protected = settled_shares(model.population, schedule, doses.waning)
        susceptibility = 1 - (efficacy * protected).sum(axis=0)
        return reproduction_number(model, susceptibility[:, None], by_age)

    lasting = doses.shares[timeline.lasting]
    everyone = jnp.where(lasting > 0, 1.0, 0.0)
    levels = jnp.stack([jnp.zeros_like(lasting), everyone, lasting])
    r0, at_full_coverage, under_programme = lax.map(reproduction, levels)

    def halve(_: Array, bracket: tuple[_Trial, _Trial]) -> tuple[_Trial, _Trial]:
        low, high = bracket
        coverage = (low.coverage + high.coverage) / 2
        middle = _Trial(coverage, reproduction(coverage * everyone))
        return lax.cond(
            middle.reproduction_number < 1, lambda: (low, middle), lambda: (middle, high)
        )

    ends = _Trial(jnp.zeros_like(r0), r0), _Trial(jnp.ones_like(r0), at_full_coverage)
    is_between = (r0 >= 1) & (at_full_coverage < 1)
    low, high = lax.fori_loop(0, jnp.where(is_between, _HALVINGS, 0), halve, ends)
    way = (low.reproduction_number - 1) / (low.reproduction_number - high.reproduction_number)
    least = low.coverage + way * (high.coverage - low.coverage)
    least = jnp.where(r0 < 1, 0, jnp.where(at_full_coverage < 1, least, jnp.inf))
    return Elimination(r0, under_programme, least)
