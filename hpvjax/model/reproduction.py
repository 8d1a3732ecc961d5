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

from hpvjax.model.balance import Balance
from hpvjax.model.dynamics import Model, State
from hpvjax.runtime.arrays import Numbers, namespace

Response = Float[Array, "sex activity age age_exposed"]
_MOST_SQUARINGS = 50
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
) -> Float[Array, ""]:
    """R0, with one generation being one transmission.

    `susceptibility` scales each group's force of infection, which gives the reproduction number
    in a vaccinated population.
    """
    shape = model.structure.shape
    acquiring = jnp.broadcast_to(model.rates.transmission * susceptibility, shape)
    by_age = response(model) if known_response is None else known_response
    # Each sex's infectiousness, for that of the other.
    mixed = jnp.einsum("gsac,gsc,gcb->gsab", by_age, acquiring, model.age_mixing)
    generation = mixed[:, :, :, None] * model.activity_mixing[:, :, None, :, None]
    male, female = generation.reshape(2, shape[1] * shape[2], -1)
    return jnp.sqrt(_spectral_radius(male @ female))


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


def _spectral_radius(matrix: Float[Array, "n n"]) -> Array:
    """Of a non-negative matrix, by repeated squaring: no LAPACK, so it batches on any device."""
    tiny = jnp.finfo(matrix.dtype).tiny
    eps = jnp.finfo(matrix.dtype).eps

    def normalise(power: Array) -> Array:
        return power / jnp.maximum(power.max(), tiny)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = carry
        squared = normalise(power @ power)
        return squared, jnp.abs(squared - power).max(), count + 1

    def is_changing(carry: tuple[Array, Array, Array]) -> Array:
        _, change, count = carry
        return (change > 1000 * eps) & (count < _MOST_SQUARINGS)

    start = (normalise(lax.stop_gradient(matrix)), jnp.ones((), matrix.dtype), jnp.array(0))
    power, _, _ = lax.while_loop(is_changing, square, start)
    # The power has become the product of the leading eigenvectors, so this quotient has both
    # the value and the gradient of the eigenvalue.
    return jnp.sum(matrix * power.T) / jnp.maximum(jnp.trace(power), tiny)
