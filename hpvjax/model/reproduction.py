"""The reproduction number: the spectral radius of the next-generation matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.dynamics import Model

_MOST_SQUARINGS = 50


def reproduction_number(
    model: Model, susceptibility: Float[Array, "sex 1 age"] | float = 1.0
) -> Float[Array, ""]:
    """R0, with one generation being one transmission.

    `susceptibility` scales each group's force of infection, which gives the reproduction number
    in a vaccinated population.
    """
    shape = model.structure.sizes.shape
    ageing = 1 / model.structure.widths
    years = jnp.broadcast_to(1 / (ageing + model.rates.warts + model.rates.clearance), shape)
    acquiring = jnp.broadcast_to(model.rates.transmission * susceptibility, shape)

    def generation(sex: int) -> Array:
        """This sex's infected shares, for each infected share of the other."""
        infections = jnp.einsum(
            "sa,st,ab->astb", acquiring[sex], model.activity_mixing[sex], model.age_mixing[sex]
        )

        def age_on(younger: Array, group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            new, rate, stay = group
            infected = (new + rate * younger) * stay[:, None, None]
            return infected, infected

        groups = (infections, jnp.asarray(ageing), years[sex].T)
        infected = lax.scan(age_on, jnp.zeros_like(infections[0]), groups)[1]
        return infected.swapaxes(0, 1).reshape(shape[1] * shape[2], -1)

    return jnp.sqrt(_spectral_radius(generation(0) @ generation(1)))


def reproduction_number_on_host(model: Model, generations: int = 100) -> float:
    """R0 to a few digits, by following generations in NumPy. It compiles nothing."""
    ageing = 1 / model.structure.widths
    infected = np.ones(model.structure.sizes.shape)
    years = infected / (ageing + model.rates.warts + model.rates.clearance)
    growth = np.ones(2)
    for generation in range(generations):
        exposure = model.activity_mixing @ infected[::-1] @ model.age_mixing.mT
        infected = np.asarray(model.rates.transmission * exposure * years)
        for age in range(1, len(ageing)):
            infected[..., age] += ageing[age] * years[..., age] * infected[..., age - 1]
        growth[generation % 2] = infected.max()
        infected /= infected.max() or 1
    return float(np.sqrt(growth.prod()))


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
