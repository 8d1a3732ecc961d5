"""The reproduction number: how a faint force of infection grows from one sex to the other."""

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
    shares = _profile(model, jnp.zeros((model.structure.ages, 2, model.structure.activities, 1)))[0]
    return jnp.moveaxis(jnp.stack(shares)[..., 0], 1, -1)[:, None]


def response(model: Model) -> Response:
    """The infectiousness at each age, for each faint force of infection at another."""
    pulses = _pulses(model)
    slope = jax.jvp(lambda x: _profile(model, x)[1], (0 * pulses,), (jnp.asarray(pulses),))[1]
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
    shape = model.structure.sizes.shape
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
    infectious, growth = np.ones(model.structure.sizes.shape), np.ones(2)
    for generation in range(generations):
        exposure = model.activity_mixing @ infectious[::-1] @ model.age_mixing.mT
        infectious = (by_age @ (model.rates.transmission * exposure)[..., None])[..., 0]
        growth[generation % 2] = np.abs(infectious).max()
        infectious /= growth[generation % 2] or 1
    return float(np.sqrt(growth.prod()))


def _pulses(model: Model) -> Float[np.ndarray, "age sex activity age_exposed"]:
    ages, activities = model.structure.ages, model.structure.activities
    return np.eye(ages)[:, None, None] * np.ones((2, activities, 1))


def _age_first(tree: Numbers) -> Numbers:
    return jax.tree.map(lambda x: namespace(x).moveaxis(x, 2, 0)[..., None], tree)


def _profile(model: Model, force: Numbers) -> tuple[list[Array], Array]:
    ageing = 1 / model.structure.widths[:, None, None, None]
    flows, weights = _age_first((model.rates.flows, model.rates.infectious))
    return Balance.prepare(flows, ageing, len(model.history.compartments)).age_profile(
        force, weights
    )


def _spectral_radius(matrix: Float[Array, "n n"]) -> Array:
    """Of a non-negative matrix, by repeated squaring: no LAPACK, so it batches on any device."""
    tiny, eps = jnp.finfo(matrix.dtype).tiny, jnp.finfo(matrix.dtype).eps

    def normalise(power: Array) -> Array:
        return power / jnp.maximum(power.max(), tiny)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = carry
        squared = normalise(power @ power)
        return squared, jnp.abs(squared - power).max(), count + 1

    start = (normalise(lax.stop_gradient(matrix)), jnp.ones((), matrix.dtype), jnp.array(0))
    power, _, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 1000 * eps) & (carry[2] < _MOST_SQUARINGS), square, start
    )
    # The power has become the product of the leading eigenvectors, so this quotient has both
    # the value and the gradient of the eigenvalue.
    return jnp.sum(matrix * power.T) / jnp.maximum(jnp.trace(power), tiny)
