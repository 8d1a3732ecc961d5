"""Vaccination where people leave an age group at a constant rate, as in the paper.

A round moves people at once, as a part of the year begins, and reaches the share of a group that
its ages cover. An entry vaccinates people as they pass into a group. So between rounds, the
unvaccinated share U of each sex obeys

    U[a]' = ageing[a] · ((1 - entry[a]) · U[a - 1] - U[a]),  with U[-1] = 1

Arrays end in an axis over the draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import ByVaccine, Coverage, Offers, Timeline
from hpvjax.runtime.arrays import Numbers, namespace

_TAYLOR_TERMS = 18  # no group is under a year wide, so that is exact to rounding


class Turn(NamedTuple):
    """Who is vaccinated in each part of a year, as shares of the unvaccinated."""

    entry: Float[Array, "*part vaccine sex age draw"]  # of those who enter each group during it
    uptake: Float[Array, "*part vaccine sex age draw"]  # at its start


def empty_register(structure: Structure, timeline: Timeline, draws: int) -> Array:
    """Return the unvaccinated shares, which are all that has to be kept from year to year."""
    return jnp.ones((len(SEXES), structure.ages, draws))


def _schedule(
    structure: Structure,
    timeline: Timeline,
    offers: Offers,
    offered: Numbers,
    weights: Numbers = None,
) -> Turn:
    """Return one part's vaccination by age group, from each layer's share at each year of age."""
    xp = namespace(offered, timeline.layers.is_entry)
    is_entry = timeline.layers.is_entry[:, None, None, None]
    ages = np.arange(structure.age_edges[-1])
    covered = np.array([structure.share_within(age, age + 1) for age in ages])
    begins = ages[:, None] == structure.age_edges[:-1]

    def by_group(by_layer: Numbers, in_group: np.ndarray) -> ByVaccine:
        by_age = timeline.by_vaccine(offers, by_layer, weights)
        exactly = {} if xp is np else {"precision": "highest"}
        return xp.einsum("vsyd,ya->vsad", by_age, in_group.astype(by_age.dtype), **exactly)

    rounds = timeline.layers.reach(offered * ~is_entry)
    return Turn(by_group(offered * is_entry, begins), by_group(rounds, covered))


def vaccinate(
    structure: Structure, timeline: Timeline, unvaccinated: Array, year: Array, shares: Array
) -> tuple[Array, Turn, Coverage]:
    """Return the unvaccinated shares a year later, with that year's doses and their coverage."""
    ageing = (1 / structure.widths)[:, None].astype(shares.dtype)

    def below(x: Array) -> Array:
        return jnp.pad(x[:, :-1], [(0, 0), (1, 0), (0, 0)], constant_values=1)

    def one_part(before: Array, part: tuple[Offers, Numbers]) -> tuple[Array, tuple]:
        offers, length = part
        turn = _schedule(structure, timeline, offers, shares[offers.share])
        own = _schedule(structure, timeline, offers, shares[offers.share], timeline.layers.is_own)
        start = before * (1 - total(list(turn.uptake)))
        missed = 1 - total(list(turn.entry))

        def slope(x: Array) -> Array:
            return length * ageing * (missed * below(x) - x)

        def horner(mean: Array, term: Numbers) -> tuple[Array, None]:
            return start + slope(mean) / term, None

        mean, _ = lax.scan(horner, start, np.arange(_TAYLOR_TERMS, 1, -1, dtype=start.dtype))
        ageing_in = length * ageing * below(mean)
        vaccinated = [x.uptake * before + x.entry * ageing_in for x in (turn, own)]
        return start + slope(mean), (turn, length * mean, vaccinated)

    offers = Offers(*(x[year] for x in timeline.offers))
    lengths = np.array(timeline.part_lengths, shares.dtype)
    end, (turns, means, vaccinated) = lax.scan(one_part, unvaccinated, (offers, lengths))
    mean, in_all, by_own = (total(list(x)) for x in (means, *vaccinated))
    return end, turns, Coverage(mean, end, in_all, by_own)


def lasting_protection(
    structure: Structure,
    timeline: Timeline,
    offered: Float[Numbers, "layer sex age"],
    waning: Numbers,
) -> Float[Numbers, "vaccine sex age"]:
    """Return the share that each vaccine protects, if it always takes and these offers last.

    It is the mean over the yearly cycle. Over a cycle nothing changes, so in each group those who
    age in or are vaccinated equal those who age out or wane.
    """
    turn = _schedule(structure, timeline, timeline.lasting, offered[..., None])
    entry, uptake = (x[..., 0] for x in turn)
    xp = namespace(entry, waning)
    rate = 1 / structure.widths
    # Entry and rounds reach people independently, so the shares that they miss multiply.
    missed_on_entry = xp.cumprod(1 - entry.sum(axis=0), axis=-1)
    missed_before_round = _missed_before_round(rate, uptake.sum(axis=0))
    missed_by_rounds = 1 - xp.cumsum(uptake.sum(axis=0) * missed_before_round / rate, axis=-1)
    unvaccinated = missed_on_entry * missed_by_rounds
    unvaccinated_below = xp.pad(unvaccinated[:, :-1], [(0, 0), (1, 0)], constant_values=1)
    vaccinated_a_year = (
        entry * rate * unvaccinated_below + uptake * missed_on_entry * missed_before_round
    )
    leaving = rate + waning[:, None, None]
    return _solve_lower(
        leaving[..., None] * np.eye(len(rate)) - np.diag(rate[1:], -1), vaccinated_a_year
    )


def _missed_before_round(rate: np.ndarray, uptake: Float[Numbers, "sex age"]) -> Numbers:
    """Return the share that yearly rounds alone have not reached, just before the next."""
    from scipy.linalg import expm  # slow to import, and needed only while tracing

    year = expm(np.diag(-rate) + np.diag(rate[1:], -1))
    # reached = year @ (reached + uptake · (1 - reached))
    return 1 - _solve_lower(
        np.eye(len(rate)) - year * (1 - uptake)[:, None], (uptake[:, None] * year).sum(axis=-1)
    )


def _solve_lower(matrix: Float[Numbers, "*any n n"], right: Float[Numbers, "*any n"]) -> Numbers:
    """Substitute forwards. A call to LAPACK would keep the program out of the cache."""
    if namespace(matrix, right) is np:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    matrix = jnp.asarray(matrix)
    right = jnp.asarray(right)

    def substitute(row: Array, known: Array) -> Array:
        rest = right[..., row] - (matrix[..., row, :] * known).sum(axis=-1)
        return known.at[..., row].set(rest / matrix[..., row, row])

    return lax.fori_loop(0, right.shape[-1], substitute, jnp.zeros_like(right))
