"""Derivatives of any order and in either mode, at no cost to the value or the gradient."""

from collections.abc import Callable

import jax
from jax import Array


def to_any_order(quick: Callable[[Array], Array], plain: Callable[[Array], Array]) -> Callable:
    """Return a scalar function of a vector, from two forms of it.

    `quick` needs only a reverse-mode gradient, and gives that and the value. `plain` can be
    differentiated at will, and is traced only if a second derivative is asked for.
    """
    value = jax.custom_jvp(quick)
    value_and_gradient = jax.custom_jvp(jax.value_and_grad(quick))

    @value.defjvp
    def along(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, gradient = value_and_gradient(*primals)
        return result, (gradient * tangents[0]).sum()

    @value_and_gradient.defjvp
    def curving(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
        result, gradient = value_and_gradient(*primals)
        _, change = jax.jvp(jax.grad(plain), primals, tangents)
        return (result, gradient), ((gradient * tangents[0]).sum(), change)

    return value
