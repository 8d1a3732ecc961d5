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
    def vmap_rule(size: int, mapped: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def merge(x: jax.Array, is_mapped: bool) -> jax.Array:
            """Fold the axis of `vmap` into the batch: [size, ..., n] to [..., size · n]."""
            if not is_mapped:
                x = jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        def split(x: jax.Array) -> jax.Array:
            """Undo `merge`."""
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        merged = jax.tree.map(merge, list(arguments), list(mapped))
        result = jax.tree.map(split, batched(*merged))
        all_mapped = jax.tree.map(lambda _: True, result)
        return result, all_mapped

    def member(*arguments: PyTree) -> PyTree:
        """Call the function on a batch of one."""
        result = batched(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], result)

    return member
