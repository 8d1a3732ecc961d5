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
from hpvjax.model.passage import CONSTANT_AGEING, USUAL_RTOL, Passage, Scheme
from hpvjax.model.sexes import SexRates
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace

# An age group's infectiousness, for each faint force of infection at one of the followed ages.
Response = Float[Array, "sex activity age followed"]

_MOST_GENERATIONS = 5000  # pairs of them
_TOLERANCE = 1e-6  # of the eigenvectors; the eigenvalue's error is about its square
_FAINT = 1e-30


def response(model: Model, rtol: float = USUAL_RTOL) -> Response:
    """Return the response at the infection-free equilibrium. It is NumPy's if the model is."""
    by_sex = [_response_of(model.structure, rates, rtol) for rates in SexRates.of(model)]
    xp = namespace(*by_sex)
    return xp.stack(xp.broadcast_arrays(*by_sex))


def _response_of(structure: Structure, rates: SexRates, rtol: float) -> Numbers:
    """Matrices here are [followed, activity, to, from], and vectors have a `from` of length 1."""
    xp = namespace(rates.transmission)
    rates = rates.at_each_age(structure)
    scheme = Scheme.at(rtol) if structure.has_cohorts else CONSTANT_AGEING
    passage = Passage.of(rates, structure.followed.widths, scheme)
    activities = max(x.shape[2] for x in jax.tree.leaves((rates.flows, rates.infectious, passage)))
    no_force = xp.zeros((structure.followed.ages, 1, activities))

    def through(force: Numbers, start: list[Numbers]) -> tuple[Numbers, Numbers]:
        """Return the infectiousness over each age, and the shares at its end."""
        mean = passage.mean(force, start)
        infectious = rates.infectiousness_by_status(mean)
        end = xp.stack(passage.end(force, start, mean), axis=1)
        return infectious[:, None].transpose(0, 3, 1, 2), end.transpose(0, 3, 1, 2)

    def times(left: Numbers, right: Numbers) -> Numbers:
        return total([left[..., k, None] * right[..., None, k, :] for k in range(right.shape[-2])])

    units = np.eye(len(rates.history.compartments))
    infectious, onward = through(no_force, [no_force + unit[:, None] for unit in units])
    entrants = no_force[0, 0, :, None, None] + units[:, :1]
    uninfected = _scan(lambda x, matrix: (times(matrix, x), x), entrants, onward)
    at_start = list(uninfected.transpose(2, 0, 3, 1))
    at_once, left_with = _slope(lambda force: through(force, at_start), no_force)

    # From the oldest down: what a person in each compartment goes on to add to each age group.
    carriers = np.array(rates.history.carriers, int)

    def younger(later: Numbers, age: tuple) -> tuple[Numbers, Numbers]:
        weights, infectious, onward, at_once, left_with = age
        caused = weights * at_once + times(later, left_with)
        return weights * infectious + times(later, onward), caused[..., 0]

    by_age = (
        structure.pooling.T[:, :, None],
        infectious[..., carriers],
        onward[:, :, carriers][..., carriers],
        at_once,
        left_with[:, :, carriers],
    )
    nothing = xp.zeros((activities, structure.ages, len(carriers)))
    caused = _scan(younger, nothing, jax.tree.map(lambda x: x[::-1], by_age))
    return xp.moveaxis(caused[::-1], 0, -1)


def _scan(step: Callable, carried: Numbers, items: PyTree) -> Numbers:
    """Return the stacked results of `lax.scan`, which for NumPy is a plain loop."""
    if namespace(carried) is not np:
        return lax.scan(step, carried, items)[1]
    results = []
    for item in zip(*items, strict=True) if isinstance(items, tuple) else items:
        carried, result = step(carried, item)
        results.append(result)
    return np.stack(results)


def _slope(function: Callable, at: Numbers) -> PyTree:
    if namespace(at) is not np:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]
    # The imaginary part of a faint imaginary step is the derivative, free of rounding error.
    return [x.imag / _FAINT for x in function(at + _FAINT * 1j)]


def _by_partner_age(model: Model, by_followed_age: Response) -> Numbers:
    """Return each age group's infectiousness, for that of partners of each age group."""
    xp = namespace(by_followed_age)
    exactly = {} if xp is np else {"precision": "highest"}
    by_age = xp.matmul(by_followed_age, 1.0 * (model.structure.pooling.T > 0), **exactly)
    by_age = by_age * model.rates.transmission[:, :, None]
    by_partner_age = xp.matmul(by_age, model.age_mixing[:, None], **exactly)
    return xp.broadcast_to(by_partner_age, (*model.structure.shape, model.structure.ages))


def reproduction_number(
    model: Model,
    susceptibility: Float[Array, "sex 1 1 followed"] | float = 1.0,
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
