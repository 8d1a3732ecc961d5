"""Ways to run one function on many members that suit a CPU."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from hpvjax.runtime import devices

# XLA shares the loops over larger arrays among a CPU's threads, which costs more than it saves.
_MOST_IN_A_BLOCK = 48_000  # bytes in one array
_VECTOR = 4  # numbers that a CPU handles at once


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

    return for_one_member(batched)


def for_one_member(batched: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function that calls this one on a batch of one, whose axis is last."""

    def member(*arguments: PyTree) -> PyTree:
        result = batched(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], result)

    return member


def differentiable_batch_last(
    function: Callable[..., PyTree], differentiable: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """`batch_last`, with a reverse-mode derivative that is batched in the same way.

    `differentiable` has the same values as `function`, and serves for the derivative alone.
    """

    def pull_back(arguments: tuple, cotangent: PyTree) -> tuple:
        gradients = jax.vjp(differentiable, *arguments)[1](cotangent)
        # Integers and booleans have none.
        return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, gradients)

    def forward(*arguments: PyTree) -> tuple[PyTree, tuple]:
        return batch_last(function)(*arguments), arguments

    member = jax.custom_vjp(batch_last(function))
    member.defvjp(forward, batch_last(pull_back))
    return member


def in_blocks(function: Callable[..., PyTree], bytes_a_member: int) -> Callable[..., PyTree]:
    """Return a function that a CPU runs on a few of the members at a time.

    The members are the last axis of every array. `bytes_a_member` is the size of one member's
    share of the arrays that the function works on.
    """

    def blocked(*arguments: PyTree) -> PyTree:
        count = jax.tree.leaves(arguments)[0].shape[-1]
        most = _VECTOR * max(1, _MOST_IN_A_BLOCK // (_VECTOR * bytes_a_member))
        if count <= most or not devices.on_cpu():
            return function(*arguments)
        size = min(range(most, 0, -_VECTOR), key=lambda size: -count % size)  # the least padding
        blocks = math.ceil(count / size)

        def split(x: jax.Array) -> jax.Array:
            """The last block is filled with copies of the last member."""
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * size - count)], "edge")
            return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, size), -2, 0)

        def join(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count]

        results = lax.map(lambda block: function(*block), jax.tree.map(split, arguments))
        return jax.tree.map(join, results)

    return blocked


def in_float32(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function that rounds its arguments to float32, and computes in that throughout."""

    def rounded(x: PyTree) -> PyTree:
        is_float = jnp.issubdtype(jnp.result_type(x), jnp.floating)
        return jnp.asarray(x, jnp.float32) if is_float else x

    def single(*arguments: PyTree) -> PyTree:
        arguments = jax.tree.map(rounded, arguments)
        with jax.enable_x64(False):  # or NumPy's constants would promote the results
            return function(*arguments)

    return single


def repeat_while(
    condition: Callable[[PyTree], jax.Array],
    body: Callable[[PyTree], PyTree],
    start: PyTree,
    at_most: int | None = None,
) -> PyTree:
    """`lax.while_loop`, which with a bound on its rounds is slower, but has a reverse mode."""
    if at_most is None:
        return lax.while_loop(condition, body, start)

    @partial(jax.checkpoint, prevent_cse=False)
    def one_round(carried: PyTree, _: None) -> tuple[PyTree, None]:
        return lax.cond(condition(carried), body, lambda same: same, carried), None

    return lax.scan(one_round, start, length=at_most)[0]


def where_needed(is_needed: jax.Array, function: Callable[..., PyTree], *members: PyTree) -> PyTree:
    """Return `function` of each member that needs it, and zeros for the rest.

    The members are the last axis of every array. A CPU takes them in turn, and skips the rest.
    """

    def one(item: tuple[jax.Array, tuple]) -> PyTree:
        is_own_needed, arguments = item
        return _or_zeros(is_own_needed, function, *arguments)

    items = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (is_needed, members))
    results = lax.map(one, items) if devices.on_cpu() else jax.vmap(one)(items)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def computed_once(
    traced_true: jax.Array, function: Callable[..., PyTree], *arguments: PyTree
) -> PyTree:
    """Return `function(*arguments)`, from a branch that is always taken.

    On a CPU, XLA computes a result again wherever it is used, unless a branch holds it.
    `traced_true` is true, but must be unknown while tracing and compiling.
    """
    if not devices.on_cpu():
        return function(*arguments)
    # A gradient computes it again, which is quicker than taking its parts out of the branch.
    return _or_zeros(traced_true, jax.checkpoint(function, prevent_cse=False), *arguments)


def _or_zeros(condition: jax.Array, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)` if the condition holds, and zeros if not. It is traced once."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    result = lax.cond(
        condition,
        jaxpr_as_fun(traced),
        lambda *_: [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(shapes)],
        *jax.tree.leaves(arguments),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), result)


def for_each(function: Callable[..., PyTree], items: Sequence[tuple], *, vectorise: bool) -> list:
    """Return `[function(*item) for item in items]`, from one copy of the function's code.

    The items are pytrees of one structure. An array that they all share is not repeated. Without
    `vectorise`, a CPU takes them in turn, so the time grows in proportion to their number.
    """
    if len(items) <= 1:
        return [function(*item) for item in items]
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
