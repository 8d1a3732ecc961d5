"""The reproduction number: how a faint force of infection grows from one sex to the other.

It is the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990, "On
the definition and the computation of the basic reproduction ratio R0 in models for infectious
diseases in heterogeneous populations"). That matrix is the derivative of the equilibrium's age
profile at no infection, so it needs no algebra of its own for each natural history.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import Balance, total
from hpvjax.model.dynamics import Model, State
from hpvjax.runtime.arrays import Numbers, namespace

Response = Float[Array, "sex activity age age_exposed"]
_MOST_GENERATIONS = 5000  # pairs of them
_TOLERANCE = 1e-6  # of the eigenvectors; the eigenvalue's error is about its square
_FAINT = 1e-30


def infection_free_state(model: Model) -> State:
    sexes, activities, ages = model.structure.shape
    shares, _ = _profile(model, jnp.zeros((ages, sexes, activities, 1)))
    return jnp.moveaxis(jnp.stack(shares)[..., 0], 1, -1)[:, None]


def response(model: Model) -> Response:
    """The infectiousness at each age, for each faint force of infection at another."""
    pulses = _pulses(model)
    _, slope = jax.jvp(lambda x: _profile(model, x)[1], (0 * pulses,), (jnp.asarray(pulses),))
    return jnp.moveaxis(slope, 0, 2)


def reproduction_number(
    model: Model,
    susceptibility: Float[Array, "sex 1 age"] | float = 1.0,
    known_response: Response | None = None,
    tolerance: float = _TOLERANCE,
) -> Float[Array, ""]:
    """R0, with one generation being one transmission.

    `susceptibility` scales each group's force of infection, which gives the reproduction number
    in a vaccinated population.
    """
    shape = model.structure.shape
    acquiring = jnp.broadcast_to(model.rates.transmission * susceptibility, shape)
    by_age = response(model) if known_response is None else known_response
    # Each age's infectiousness, for that of partners of each age.
    by_partner_age = (by_age * acquiring[:, :, None]) @ model.age_mixing[:, None]
    generations = by_partner_age, model.activity_mixing
    left, right = _leading_eigenvectors(*lax.stop_gradient(generations), tolerance)
    # This quotient has both the value and the gradient of the eigenvalue.
    grown = right
    for by_age_pair, by_activity in zip(*generations, strict=True):
        grown = (by_age_pair @ (by_activity @ grown)[..., None])[..., 0]
    tiny = jnp.finfo(grown.dtype).tiny
    return jnp.sqrt(jnp.sum(left * grown) / jnp.maximum(jnp.sum(left * right), tiny))


def reproduction_number_on_host(model: Model, generations: int = 100) -> float:
    """R0 to a few digits, by following generations in NumPy. It compiles nothing."""
    # The imaginary part of a faint imaginary step is the derivative, free of rounding error.
    stepped = np.asarray(_profile(model, _FAINT * 1j * _pulses(model))[1])
    by_age: Numbers = np.moveaxis(stepped.imag / _FAINT, 0, 2)
    infectious = np.ones(model.structure.shape)
    growth = np.ones(2)  # in the last two generations, one of each sex
    for generation in range(generations):
        exposure = model.activity_mixing @ infectious[::-1] @ model.age_mixing.mT
        infectious = (by_age @ (model.rates.transmission * exposure)[..., None])[..., 0]
        growth[generation % 2] = np.abs(infectious).max()
        infectious /= growth[generation % 2] or 1
    return float(np.sqrt(growth.prod()))


def _pulses(model: Model) -> Float[np.ndarray, "age sex activity age_exposed"]:
    """A force of infection of 1 in one age group at a time."""
    sexes, activities, ages = model.structure.shape
    return np.eye(ages)[:, None, None] * np.ones((sexes, activities, 1))


def _age_first(tree: Numbers) -> Numbers:
    return jax.tree.map(lambda x: namespace(x).moveaxis(x, 2, 0)[..., None], tree)


def _profile(model: Model, force: Numbers) -> tuple[list[Array], Array]:
    """The settled shares and infectiousness under a constant force of infection."""
    ageing = model.population.ageing[:, None, None, None]
    flows, weights = _age_first((model.rates.flows, model.rates.infectious))
    balance = Balance.prepare(flows, ageing, len(model.history.compartments))
    return balance.age_profile(force, weights)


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
            right = times(by_activity[sex] @ right, transposed[sex])
            left = by_activity[other].T @ times(left, upright[other])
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
