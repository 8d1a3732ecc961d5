"""The reproduction number: how a faint force of infection grows from one sex to the other.

It is the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990, "On
the definition and the computation of the basic reproduction ratio R0 in models for infectious
diseases in heterogeneous populations"). That matrix comes from the derivative of a `Passage` at no
infection, so it needs no algebra of its own for each natural history.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.balance import total
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import CELLS, Levels, after_joining, before_joining
from hpvjax.model.passage import CONSTANT_AGEING, USUAL_RTOL, Passage, Scheme
from hpvjax.model.screening import Moves, Screening, after_moves
from hpvjax.model.sexes import SexRates, settled_levels
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace, scan

# An age group's infectiousness, for each faint exposure at one of the followed ages.
Response = Float[Array, "sex level activity age followed"]

_MOST_GENERATIONS = 5000  # pairs of them
_TOLERANCE = 1e-6  # of the eigenvectors; the eigenvalue's error is about its square
_FAINT = 1e-30


def response(
    model: Model,
    screening: Screening | None = None,
    shares: Numbers = None,
    rtol: float = USUAL_RTOL,
) -> Response:
    """Return the response at the infection-free equilibrium. It is NumPy's if the model is.

    Any screening is that of the far future, and `shares` are its coverages.
    """
    structure = model.structure
    by_sex = []
    for rates, levels in zip(SexRates.of(model), settled_levels(model.population), strict=True):
        # Where no rate differs by cell, one activity group stands for all.
        is_alike = all(x.shape[CELLS] == 1 for x in jax.tree.leaves(rates))
        within = 1 if is_alike else structure.activities
        moving: Moves = {}
        if screening and screening.is_screened[rates.sex]:
            levels = levels._replace(attendance=screening.attendance)
            rates = rates.in_cells(within * len(levels.weights))
            comes = screening.comes(screening.lasting, shares, rates.sex, within)
            moving = rates.at_each_age(structure).chances.moving(
                [x[screening.visits] for x in comes]
            )
        caused = _response_of(structure, rates, levels, within, moving, rtol)
        by_level = caused.reshape(len(caused), -1, structure.levels, within, structure.ages)
        by_sex.append(by_level.sum(axis=1).transpose(1, 2, 3, 0))
    xp = namespace(*by_sex)
    return xp.stack(xp.broadcast_arrays(*by_sex))


def _response_of(
    structure: Structure, rates: SexRates, levels: Levels, within: int, moving: Moves, rtol: float
) -> Float[Numbers, "followed cell age"]:
    """People who begin a year in each compartment take the place of the statuses here."""
    xp = namespace(rates.transmission, *moving.values(), *levels)
    cells = within * len(levels.weights)
    history = rates.history.with_moves(moving)
    carriers = history.carriers
    uninfected = sorted(
        map(history.place, history.reach({history.compartments[0]}, with_force=False))
    )
    passage = Passage.of(rates, structure.widths, CONSTANT_AGEING)
    if structure.has_cohorts:
        passage = Passage.of(rates, np.ones(1), Scheme.at(rtol))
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
        return {k: passed(shares, onward[k][group]) for k in shares}, xp.stack(
            list(shares.values())
        )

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

    of_cells = levels.weigh_cells(xp.ones((structure.followed.ages, 1, cells)))
    weights = of_cells[:, 0, :, None] * structure.pooling.T[:, None]
    nothing = dict.fromkeys(carriers, xp.zeros((cells, structure.ages)))
    from_the_oldest = jax.tree.map(lambda x: x[::-1], (ages, weights, without_infection))
    return scan(younger, nothing, from_the_oldest)[::-1]


def _with_slope(function: Callable, at: Numbers, direction: Numbers) -> tuple[PyTree, PyTree]:
    if namespace(at, direction) is not np:
        return jax.jvp(function, (at,), (direction,))
    # The imaginary part of a faint imaginary step is the derivative, free of rounding error.
    values = function(at + _FAINT * 1j * direction)
    return jax.tree.map(np.real, values), jax.tree.map(lambda x: x.imag / _FAINT, values)


def _by_partner_age(model: Model, by_followed_age: Response) -> Numbers:
    """Return each age group's infectiousness, for that of partners of each age group."""
    xp = namespace(by_followed_age)
    exactly = {} if xp is np else {"precision": "highest"}
    in_group = 1.0 * (model.structure.pooling.T > 0)
    by_age = xp.matmul(total(list(by_followed_age.swapaxes(0, 1))), in_group, **exactly)
    by_partner_age = xp.matmul(by_age, model.age_mixing[:, None], **exactly)
    return xp.broadcast_to(by_partner_age, (*model.structure.shape, model.structure.ages))


def reproduction_number(
    model: Model,
    susceptibility: Float[Array, "sex level 1 1 followed"] | float = 1.0,
    known_response: Response | None = None,
    tolerance: float = _TOLERANCE,
) -> Float[Array, ""]:
    """Return R0, with one generation being one transmission.

    `susceptibility` scales the force of infection at each age, which gives the reproduction number
    in a vaccinated population.
    """
    by_age = response(model) if known_response is None else known_response
    generations = (
        _by_partner_age(model, jnp.asarray(by_age * susceptibility)),
        model.activity_mixing,
    )
    left, right = _leading_eigenvectors(*lax.stop_gradient(generations), tolerance)
    # This quotient has both the value and the gradient of the eigenvalue.
    grown = right
    for by_age_pair, by_activity in zip(*generations, strict=True):
        grown = (by_age_pair * _over_activity(by_activity, grown)[:, None]).sum(axis=-1)
    tiny = jnp.finfo(grown.dtype).tiny
    return jnp.sqrt(jnp.sum(left * grown) / jnp.maximum(jnp.sum(left * right), tiny))


def _over_activity(matrix: Array, x: Float[Array, "activity age"]) -> Array:
    return total([matrix[:, k, None] * row for k, row in enumerate(x)])


def reproduction_number_on_host(model: Model, generations: int = 100) -> float:
    """Return R0 to a few digits, by following generations in NumPy. It compiles nothing."""
    by_age = _by_partner_age(model, response(model))
    infectious = np.ones(model.structure.shape)
    growth = np.ones(2)  # in the last two generations, one of each sex
    for generation in range(generations):
        infectious = (by_age @ (model.activity_mixing @ infectious[::-1])[..., None])[..., 0]
        growth[generation % 2] = np.abs(infectious).max()
        infectious /= growth[generation % 2] or 1
    return float(np.sqrt(growth.prod()))


def _leading_eigenvectors(
    by_age: Float[Array, "sex activity age partner_age"],
    by_activity: Float[Array, "sex activity partner_activity"],
    tolerance: float,
) -> tuple[Array, Array]:
    """Return the left and the right one, of the map from females to males and back.

    This is power iteration. It needs no LAPACK, so it batches on any device.
    """
    # Taken apart out here, or each generation would copy them.
    upright = list(by_age)
    transposed = list(by_age.mT)
    tolerance = max(tolerance, 100 * jnp.finfo(by_age.dtype).eps)

    def times(vectors: Array, matrices: Array) -> Array:
        """Written out, since a library is slow to multiply so many small matrices."""
        return total([vectors[:, k, None] * matrices[:, k] for k in range(vectors.shape[1])])

    def two_generations(carry: tuple) -> tuple:
        before, _, count = carry
        left, right = before
        for sex, other in ((0, 1), (1, 0)):
            right = times(_over_activity(by_activity[sex], right), transposed[sex])
            left = _over_activity(by_activity[other].T, times(left, upright[other]))
        vectors = jnp.stack([left, right])
        vectors /= jnp.maximum(vectors.max(axis=(1, 2), keepdims=True), jnp.finfo(left.dtype).tiny)
        return vectors, jnp.abs(vectors - before).max(), count + 1

    def is_changing(carry: tuple) -> Array:
        _, change, count = carry
        return (change > tolerance) & (count < _MOST_GENERATIONS)

    ones = jnp.ones((2, *by_age.shape[1:3]), by_age.dtype)
    start = (ones, jnp.ones((), by_age.dtype), jnp.array(0))
    left, right = lax.while_loop(is_changing, two_generations, start)[0]
    return left, right
