"""Make `vmap` put its axis last, where a CPU's vector units can use it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def batch_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a function of arrays that all end in a batch axis into a function of one member.

    Under `vmap` the members are handed over together. Plain `vmap` would put the batch first,
    and leave the innermost loops to run over four activity groups.
    """

    @jax.custom_batching.custom_vmap
    def batched(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    @batched.def_vmap
    def _(size: int, mapped: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def merge(x: jax.Array, is_mapped: bool) -> jax.Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        def split(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        result = jax.tree.map(split, batched(*jax.tree.map(merge, list(arguments), list(mapped))))
        return result, jax.tree.map(lambda _: True, result)

    def member(*arguments: PyTree) -> PyTree:
        result = batched(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], result)

    return member
