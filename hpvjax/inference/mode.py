"""The posterior mode, in the unconstrained coordinates, by optax's L-BFGS."""

from collections.abc import Callable

import jax
import numpy as np
import optax
from jaxtyping import Float

_MOST_STEPS = 200
_MOST_HALVINGS = 12
_GRADIENT_TOLERANCE = 1e-5  # nats for each posterior standard deviation


def find_mode(
    value_and_gradient: Callable,
    start: Float[np.ndarray, " column"],
    draws: Float[np.ndarray, "draw column"],
) -> Float[np.ndarray, " column"]:
    """Climb from `start`. The `draws` give the scale of each direction.

    The line search is a loop on the host, so that the density's gradient is compiled only once.
    """
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / len(draws)
    spread = np.linalg.cholesky(covariance + 1e-4 * np.diag(np.diag(covariance) + 1e-4))

    def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(start + spread @ whitened)
        return -float(value), -spread.T @ np.asarray(gradient)

    lbfgs = optax.scale_by_lbfgs(memory_size=20)
    update = jax.jit(lbfgs.update)
    point = np.zeros_like(start)
    state = jax.jit(lbfgs.init)(point)
    value, gradient = loss(point)
    for _ in range(_MOST_STEPS):
        if not np.abs(gradient).max() > _GRADIENT_TOLERANCE:
            break
        direction, state = update(gradient, state, point)
        step = -np.asarray(direction)
        if not step @ gradient < 0:
            step = -gradient
        for _ in range(_MOST_HALVINGS):
            new_value, new_gradient = loss(point + step)
            if new_value < value and np.isfinite(new_gradient).all():
                break
            step = step / 2
        else:
            break  # what is left to gain is below the solver's own error
        point, value, gradient = point + step, new_value, new_gradient
    return start + spread @ point
