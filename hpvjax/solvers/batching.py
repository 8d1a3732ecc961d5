"""Ways to run one function on many members that suit a CPU."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from hpvjax.runtime import devices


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


def for_each(function: Callable[..., PyTree], items: Sequence[tuple], *, vectorise: bool) -> list:
    """Return `[function(*item) for item in items]`, from one copy of the function's code.

    The items are pytrees of one structure. An array that they all share is not repeated. Without
    `vectorise`, a CPU takes them in turn, so the time grows in proportion to their number.
    """
    if len(items) == 1:
        return [function(*items[0])]
    layout: Any = jax.tree.structure(items[0])
    by_leaf = list(zip(*map(layout.flatten_up_to, items), strict=True))
    stacked = {
        place: jnp.stack(jnp.broadcast_arrays(*leaves))
        for place, leaves in enumerate(by_leaf)
        if any(leaf is not leaves[0] for leaf in leaves)
    }
    if not stacked:
        return [function(*items[0])] * len(items)

    def one(own: dict[int, jax.Array]) -> PyTree:
        leaves = [own.get(place, shared) for place, (shared, *_) in enumerate(by_leaf)]
        return function(*layout.unflatten(leaves))

    together = vectorise or not devices.on_cpu()
    results = jax.vmap(one)(stacked) if together else lax.map(one, stacked)
    return [jax.tree.map(itemgetter(k), results) for k in range(len(items))]
