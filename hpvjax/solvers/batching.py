"""Make `vmap` put its axis last, where a CPU's vector units can use it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a function of arrays that all end in a batch axis into a function of one member.

    Under `vmap` the members are handed over together. Plain `vmap` would put the batch first,
    and leave the innermost loops to run over four activity groups.
    """

    @jax.custom_batching.custom_vmap
    def batched(*arguments: Any) -> Any:
        return function(*arguments)

    @batched.def_vmap
    def _(size: int, mapped: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merge(x: jax.Array, is_mapped: bool) -> jax.Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        def split(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        result = jax.tree.map(split, batched(*jax.tree.map(merge, list(arguments), list(mapped))))
        return result, jax.tree.map(lambda _: True, result)

    def member(*arguments: Any) -> Any:
        result = batched(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], result)

    return member
