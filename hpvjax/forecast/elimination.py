"""The reproduction number under a programme, and the least coverage that eliminates.

It is R0's, in the infection-free population with the programme's final vaccinated shares, averaged
over their yearly cycle. The least coverage is found by bisection.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.dynamics import Model
from hpvjax.model.reproduction import reproduction_number, response
from hpvjax.model.vaccination import Doses, Timeline, settled_shares
from hpvjax.solvers.batching import for_each
from hpvjax.solvers.course import Course

_HALVINGS = 7


class Elimination(NamedTuple):
    R0: Array
    reproduction_number: Array  # under the programme
    least_coverage: Array  # infinite where even full coverage does not eliminate


class _Trial(NamedTuple):
    coverage: Array  # in all of the programme's lasting deliveries
    reproduction_number: Array


def elimination_by_group(solved: Course, timeline: Timeline, doses: Doses) -> Elimination:
    """A group of types is eliminated when the hardest of its batches is."""
    batches = timeline.batches
    items = [(solved.final_models[x.group], doses.against(k)) for k, x in enumerate(batches)]
    by_batch = for_each(partial(elimination_under, timeline), items, vectorise=False)
    by_group = []
    for group in range(len(solved.models)):
        own = [x for x, batch in zip(by_batch, batches, strict=True) if batch.group == group]
        by_group.append(jnp.array(own).max(axis=0))
    result = Elimination(*jnp.stack(by_group, axis=1))
    if not timeline.changes:
        return result
    r0 = for_each(reproduction_number, [(model,) for model in solved.models], vectorise=False)
    return result._replace(R0=jnp.stack(r0))


def elimination_under(timeline: Timeline, model: Model, doses: Doses) -> Elimination:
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
