"""The reproduction number: how a faint force of infection grows from one sex to the other.

It is the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990, "On
the definition and the computation of the basic reproduction ratio R0 in models for infectious
diseases in heterogeneous populations"). That matrix comes from the derivative of a `Passage` at no
infection, so it needs no algebra of its own for each natural history.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import CELLS, Levels, after_joining, before_joining
from hpvjax.model.passage import CONSTANT_AGEING, Passage, Scheme
from hpvjax.model.screening import Moves, Screening, after_moves
from hpvjax.model.sexes import SexRates, settled_levels
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.batching import scan

# An age group's infectiousness, for each faint exposure at one of the followed ages.
Response = Float[Array, "sex level activity age followed"]

_MOST_SQUARINGS = 16
_TOLERANCE = 1e-3  # of a squaring's change; the eigenvalue's error is below its square
_RTOL = 5e-5
_FAINT = 1e-30


def response(
    model: Model,
    screening: Screening | None = None,
    shares: Numbers = None,
    *,
    by_group: bool = False,
) -> Response:
    """Return the response at the infection-free equilibrium. It is NumPy's if the model is.

    Any screening is that of the far future, and `shares` are its coverages. `by_group` passes whole
    age groups where it can, which serves for a population with no vaccination.
    """
    structure = model.structure
    scheme = Scheme.at(_RTOL) if structure.has_cohorts else CONSTANT_AGEING
    if by_group and not structure.stratum:
        structure = replace(structure, ageing="groups")
    spans = np.ones(1) if structure.has_cohorts else structure.widths
    within = structure.activities if model.differs_by_activity else 1  # or one stands for all
    by_sex = []
    for rates, levels in zip(model.sexes, settled_levels(model.population), strict=True):
        rates = jax.tree.map(lambda x: x[:, :, :: structure.activities // within], rates)
        moving: Moves = {}
        if screening and screening.is_screened[rates.sex]:
            levels = levels._replace(attendance=screening.attendance)
            rates = rates.in_cells(within * len(levels.weights))
            comes = screening.comes(screening.lasting, shares, rates.sex, within)
            moving = rates.at_each_age(structure).chances.moving(
                [x[screening.visits] for x in comes]
            )
        passage = Passage.of(rates, spans, scheme)
        caused = _response_of(structure, passage, rates, levels, within, moving)
        by_level = caused.reshape(len(caused), -1, structure.levels, within, structure.ages)
        by_sex.append(by_level.sum(axis=1).transpose(1, 2, 3, 0))
    return namespace(*by_sex).stack(by_sex)


def _response_of(
    structure: Structure,
    passage: Passage,
    rates: SexRates,
    levels: Levels,
    within: int,
    moving: Moves,
) -> Float[Numbers, "followed cell age"]:
    """People who begin a year in each compartment take the place of the statuses here."""
    xp = namespace(rates.transmission, *moving.values(), *levels)
    cells = within * len(levels.weights)
    history = rates.history.with_moves(moving)
    carriers = history.carriers
    uninfected = sorted(
        map(history.place, history.reach({history.compartments[0]}, with_force=False))
    )
    begun = sorted({*carriers, *uninfected})
    no_force = xp.zeros((structure.ages, 1, max(x.shape[CELLS] for x in jax.tree.leaves(rates))))
    start = [no_force + np.equal(begun, k)[:, None] for k in range(len(history.compartments))]

    def through(force: Numbers) -> tuple[Numbers, list[Numbers]]:
        """Return the infectiousness over each age group's span, and the shares at its end."""
        mean = passage.mean(force, start)
        return rates.infectiousness_by_status(mean), passage.end(force, start, mean)

    by_group = _with_slope(through, no_force, no_force + rates.transmission)
    ages = (
        structure.group_of,
        {edge: xp.broadcast_to(x[:, 0], (len(x), cells)) for edge, x in moving.items()},
        levels.joined,
    )

    def passed(shares: dict[int, Numbers], by_start: Numbers) -> Numbers:
        return total([x * by_start[begun.index(k)] for k, x in shares.items()])

    def older(shares: dict[int, Numbers], age: tuple) -> tuple[dict, Numbers]:
        group, moves, joined = age
        shares = {k: after_joining(x, joined, within, axis=0) for k, x in shares.items()}
        moved = {edge: x * shares[edge[0]] for edge, x in moves.items() if edge[0] in shares}
        shares = after_moves(shares, moved)
        onward = by_group[0][1]
        at_end = {k: passed(shares, onward[k][group]) for k in shares}
        return at_end, xp.stack(list(shares.values()))

    without_infection = np.ones((structure.followed.ages, 1, 1))
    if len(uninfected) > 1:
        without_infection = scan(older, {k: xp.zeros(cells) + (k == 0) for k in uninfected}, ages)

    def younger(later: dict[int, Numbers], age: tuple) -> tuple[dict, Numbers]:
        """`later` is what a person in each compartment goes on to add to each age group."""
        (group, moves, joined), weights, shares = age
        values, slopes = (
            weights * infectious[group][..., None]
            + total([x * onward[k][group][..., None] for k, x in later.items()])
            for infectious, onward in by_group
        )
        after = {k: values[begun.index(k)] for k in carriers}
        before = dict(after)
        for (source, target), share in moves.items():
            if source in after:
                before[source] += share[:, None] * (after.get(target, 0) - after[source])
        caused = passed(dict(zip(uninfected, shares[..., None], strict=True)), slopes)
        return {k: before_joining(x, joined, within) for k, x in before.items()}, caused

    of_levels = xp.stack([weighted(x, xp.ones(structure.followed.ages)) for x in levels.weights], 1)
    weights = xp.repeat(of_levels, within, 1)[..., None] * structure.pooling.T[:, None]
    nothing = dict.fromkeys(carriers, xp.zeros((cells, structure.ages)))
    from_the_oldest = jax.tree.map(lambda x: x[::-1], (ages, weights, without_infection))
    return scan(younger, nothing, from_the_oldest)[::-1]


def _with_slope(function: Callable, at: Numbers, direction: Numbers) -> tuple[PyTree, PyTree]:
    if namespace(at, direction) is not np:
        return jax.jvp(function, (at,), (direction,))
    # The imaginary part of a faint imaginary step is the derivative, free of rounding error.
    values = function(at + _FAINT * 1j * direction)
    return jax.tree.map(np.real, values), jax.tree.map(lambda x: x.imag / _FAINT, values)


def _two_generations(model: Model, by_followed_age: Response) -> list[Numbers]:
    """Return the matrices whose Kronecker product takes females' infectiousness to the next."""
    xp = namespace(by_followed_age)
    times = np.matmul if xp is np else partial(jnp.matmul, precision="highest")
    by_age = total(list(by_followed_age.swapaxes(0, 1)))
    if by_age.shape[-1] > model.structure.ages:
        by_age = times(by_age, 1.0 * (model.structure.pooling.T > 0))
    by_partner_age = times(by_age, model.age_mixing[:, None])
    factors = [by_partner_age[:, 0], model.activity_mixing]
    if model.differs_by_activity:
        whole = by_partner_age[:, :, :, None] * model.activity_mixing[:, :, None, :, None]
        factors = [whole.reshape(len(whole), -1, math.prod(whole.shape[-2:]))]
    return [times(females, males) for males, females in factors]


def reproduction_number(
    model: Model,
    susceptibility: Float[Array, "sex level 1 1 followed"] | float = 1.0,
    known_response: Response | None = None,
) -> Float[Array, ""]:
    """Return R0, with one generation being one transmission.

    `susceptibility` scales the force of infection at each age, which gives the reproduction number
    in a vaccinated population. It needs the `known_response`.
    """
    by_age = response(model, by_group=True) if known_response is None else known_response
    matrices = _two_generations(model, jnp.asarray(by_age * susceptibility))
    return jnp.sqrt(math.prod(map(_spectral_radius, matrices)))


def reproduction_number_on_host(model: Model) -> float:
    """Return R0 from NumPy, which compiles nothing. It is NaN where the model is impossible."""
    matrices = _two_generations(model, response(model, by_group=True))
    if not all(np.isfinite(x).all() for x in matrices):
        return math.nan
    return math.sqrt(math.prod(abs(np.linalg.eigvals(x)).max() for x in matrices))


def _spectral_radius(matrix: Float[Array, "n n"]) -> Array:
    """Square it until only its leading eigenvectors are left.

    That needs no LAPACK, so it batches on any device, and a close second eigenvalue costs little.
    """
    tiny = jnp.finfo(matrix.dtype).tiny

    def scaled(x: Array) -> Array:
        return x / jnp.maximum(x.max(), tiny)

    def squared(carried: tuple) -> tuple:
        power, _, count = carried
        higher = scaled(jnp.matmul(power, power, precision="highest"))
        return higher, abs(higher - power).max(), count + 1

    def is_changing(carried: tuple) -> Array:
        return (carried[1] > _TOLERANCE) & (carried[2] < _MOST_SQUARINGS)

    start = scaled(lax.stop_gradient(matrix)), jnp.ones((), matrix.dtype), 0
    power = lax.while_loop(is_changing, squared, start)[0]
    # With u and v those vectors, this is v'Mu / v'u, which has the eigenvalue's gradient too.
    return jnp.sum(power.T * matrix) / jnp.maximum(jnp.trace(power), tiny)
