"""The reproduction number under a programme, and the least coverage that eliminates.

It is R0's, in the infection-free population with the programme's final screening and its final
vaccinated shares, as their yearly means, in any stratum's last year. Coverage on entry is close to
a quadratic in that number, so the least coverage is found by inverse quadratic interpolation within
a bracket. Yearly rounds reach nearly everyone long before their share is 1, and no parabola fits.
There the bracket is halved (Chandrupatla 1997, "A new hybrid quadratic/bisection algorithm for
finding the zero of a nonlinear function without using derivatives").
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpvjax.model.dynamics import Model
from hpvjax.model.reproduction import reproduction_number, response
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Protection, Timeline, Vaccination
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import stack
from hpvjax.runtime.devices import take
from hpvjax.solvers.course import Course
from hpvjax.solvers.years import ageing_of

_NEAR_ONE = 1e-3  # one more interpolation, with no further trial, then gains three more digits
_MOST_TRIALS = 40


class Elimination(NamedTuple):
    reproduction_number: Numbers  # under the programme
    least_coverage: Numbers  # infinite where even full coverage does not eliminate


class _Coverage(NamedTuple):
    coverage: Array  # in all of the programme's lasting deliveries
    excess: Array  # of the reproduction number over 1


class _Bracket(NamedTuple):
    too_low: _Coverage
    enough: _Coverage
    estimate: Array
    is_near: Array
    trials: Array


def elimination_by_group(
    course: Course, timeline: Timeline, vaccination: Vaccination, r0: Array
) -> Elimination:
    """Return each group of types' figures. A group is eliminated when its hardest batch is."""
    models = stack(course.final_models(timeline, vaccination))
    group_of = np.array([batch.group for batch in timeline.batches], np.int32)

    def solve(k: Array, by_batch: Elimination) -> Elimination:
        batch = timeline.order[k]
        model = take(models, jnp.asarray(group_of)[batch])
        own = elimination_under(
            timeline, model, take(vaccination.protection, batch), vaccination.shares
        )
        return jax.tree.map(lambda x, new: x.at[batch].set(new), by_batch, own)

    left_alone = Elimination(r0[group_of], jnp.where(r0[group_of] < 1, 0 * r0[0], jnp.inf))
    by_batch = lax.fori_loop(0, timeline.solves[timeline.years - 1], solve, left_alone)
    is_of_group = group_of == np.arange(len(r0))[:, None]
    return jax.tree.map(lambda x: jnp.where(is_of_group, x, 0).max(axis=1), by_batch)


def elimination_under(
    timeline: Timeline, model: Model, protection: Protection, shares: Array
) -> Elimination:
    structure = model.structure
    by_age = response(model, timeline.screening, shares)
    efficacy = (protection.takes * protection.blocks)[:, None, None]

    def reproduction(offered: Array) -> Array:
        lasting_protection = ageing_of(structure).lasting_protection
        protected = lasting_protection(structure, timeline, offered, protection.waning)
        susceptibility = 1 - (efficacy * protected).sum(axis=0)
        by_level = susceptibility.reshape(structure.levels, len(SEXES), 1, 1, -1)
        return reproduction_number(model, by_level.swapaxes(0, 1), by_age)

    lasting = shares[timeline.lasting.share]
    everyone = jnp.where(lasting > 0, 1.0, 0.0)
    levels = jnp.stack([jnp.zeros_like(lasting), everyone, lasting])
    r0, at_full_coverage, under_programme = lax.map(reproduction, levels)

    def try_estimate(search: _Bracket) -> _Bracket:
        trial = _Coverage(search.estimate, reproduction(search.estimate * everyone) - 1)
        is_enough = trial.excess < 0
        ends = (search.too_low, search.enough)
        kept, dropped = jax.tree.map(partial(jnp.where, is_enough), ends, ends[::-1])
        too_low, enough = jax.tree.map(partial(jnp.where, is_enough), (kept, trial), (trial, kept))
        is_near = abs(trial.excess) < _NEAR_ONE
        halfway = (trial.coverage + kept.coverage) / 2
        estimate = jnp.where(
            _fits_a_parabola(kept, trial, dropped),
            _inverse_quadratic(kept, dropped, trial),
            jnp.where(is_near, _secant(kept, trial), halfway),
        )
        return _Bracket(too_low, enough, estimate, is_near, search.trials + 1)

    nobody = _Coverage(jnp.zeros_like(r0), r0 - 1)
    full = _Coverage(jnp.ones_like(r0), at_full_coverage - 1)
    is_between = (r0 >= 1) & (at_full_coverage < 1)
    least = lax.while_loop(
        lambda search: ~search.is_near & (search.trials < _MOST_TRIALS),
        try_estimate,
        _Bracket(nobody, full, _secant(nobody, full), ~is_between, jnp.array(0)),
    ).estimate
    least = jnp.where(r0 < 1, 0, jnp.where(at_full_coverage < 1, least, jnp.inf))
    return Elimination(under_programme, least)


def _secant(a: _Coverage, b: _Coverage) -> Array:
    return a.coverage + (b.coverage - a.coverage) * a.excess / (a.excess - b.excess)


def _fits_a_parabola(first: _Coverage, middle: _Coverage, last: _Coverage) -> Array:
    """Return whether the parabola through three trials has no turning point among them."""
    along = (middle.coverage - first.coverage) / (last.coverage - first.coverage)
    risen = (middle.excess - first.excess) / (last.excess - first.excess)
    return (risen**2 < along) & ((1 - risen) ** 2 < 1 - along)


def _inverse_quadratic(a: _Coverage, b: _Coverage, c: _Coverage) -> Array:
    """Return the coverage with no excess on the parabola through three trials, as Neville would."""
    return _secant(_Coverage(_secant(a, c), a.excess), _Coverage(_secant(b, c), b.excess))
