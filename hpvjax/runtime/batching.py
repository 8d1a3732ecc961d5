"""Ways to run one function on many members that suit a CPU."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from hpvjax.runtime import devices
from hpvjax.runtime.arrays import Numbers, namespace

# XLA shares the loops over larger arrays among a CPU's threads, which costs more than it saves.
_MOST_IN_A_BLOCK = 48_000  # bytes in one array
_MOST_IN_CACHE = 48  # draws, however small
_MOST_ON_A_GPU = 1024
VECTOR = 16  # numbers that a CPU handles at once, in float32


def batch_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a function of arrays that end in a batch axis into a function of one member.

    Under `vmap` the members are handed over together. Plain `vmap` would put the batch first, and
    leave the innermost loops to run over a few groups. The first argument is what all members
    share, and has no batch axis.
    """

    @jax.custom_batching.custom_vmap
    def batched(shared: PyTree, *members: PyTree) -> PyTree:
        return function(shared, *members)

    @batched.def_vmap
    def vmap_rule(
        size: int, mapped: list[PyTree], shared: PyTree, *members: PyTree
    ) -> tuple[PyTree, PyTree]:
        def merge(x: jax.Array, is_mapped: bool) -> jax.Array:
            if not is_mapped:
                x = jnp.broadcast_to(x, (size, *x.shape))
            return folded(x)

        assert not any(jax.tree.leaves(mapped[0])), "what members share cannot be mapped"
        merged = jax.tree.map(merge, list(members), list(mapped[1:]))
        result = unfolded(batched(shared, *merged), size)
        all_mapped = jax.tree.map(lambda _: True, result)
        return result, all_mapped

    return for_one_member(batched)


def folded(arrays: PyTree) -> PyTree:
    """Return arrays with their first axis folded into the batch: [k, ..., n] to [..., k · n]."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], len(x) * x.shape[-1]), arrays
    )


def unfolded(arrays: PyTree, count: int) -> PyTree:
    """Return the inverse of `folded`, for a first axis of this length."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], count, x.shape[-1] // count), -2, 0), arrays
    )


def for_one_member(batched: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function that calls this one on a batch of one, whose axis is last."""

    def member(shared: PyTree, *arguments: PyTree) -> PyTree:
        result = batched(shared, *jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], result)

    return member


def differentiable_batch_last(
    function: Callable[..., PyTree], differentiable: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Return `batch_last`, with a reverse-mode derivative that is batched in the same way.

    `differentiable` has the same values as `function`, and serves for the derivative alone.
    """

    def pull_back(shared: PyTree, arguments: tuple, cotangent: PyTree) -> tuple:
        gradients = jax.vjp(partial(differentiable, shared), *arguments)[1](cotangent)
        # Integers and booleans have none.
        return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, gradients)

    def forward(shared: PyTree, *arguments: PyTree) -> tuple[PyTree, tuple]:
        return batch_last(function)(shared, *arguments), (shared, arguments)

    member = jax.custom_vjp(batch_last(function))
    member.defvjp(forward, lambda saved, x: (None, *batch_last(pull_back)(*saved, x)))
    return member


def draws_in_a_block(draws: int, bytes_a_draw: int) -> int:
    """Return how many of these draws one device should solve together."""
    if not devices.on_cpu():
        return min(math.ceil(draws / jax.device_count()), _MOST_ON_A_GPU)
    return min(draws, _most_on_a_cpu(bytes_a_draw), _MOST_IN_CACHE)


def _most_on_a_cpu(bytes_a_member: int) -> int:
    return VECTOR * max(1, _MOST_IN_A_BLOCK // (VECTOR * bytes_a_member))


def in_blocks(function: Callable[..., PyTree], bytes_a_member: int) -> Callable[..., PyTree]:
    """Return a function for `batch_last` that a CPU runs on a few of the members at a time.

    `bytes_a_member` is the size of one member's share of the arrays that the function works on.
    """

    def blocked(shared: PyTree, *arguments: PyTree) -> PyTree:
        count = jax.tree.leaves(arguments)[0].shape[-1]
        most = _most_on_a_cpu(bytes_a_member)
        if count <= most or not devices.on_cpu():
            return function(shared, *arguments)
        size = min(range(most, 0, -VECTOR), key=lambda size: -count % size)  # the least padding
        blocks = math.ceil(count / size)

        def filled(x: jax.Array) -> jax.Array:
            """The last block is filled with copies of the last member."""
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * size - count)], "edge")

        by_block = unfolded(jax.tree.map(filled, arguments), blocks)
        results = lax.map(lambda block: function(shared, *block), by_block)
        return jax.tree.map(lambda x: x[..., :count], folded(results))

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


def precision_of(x: jax.Array) -> AbstractContextManager:
    """JAX traces batches and derivatives later, when the caller's precision may no longer hold."""
    return jax.enable_x64(x.dtype == jnp.float64)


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


def scan(step: Callable, carried: Any, items: Any) -> Numbers:
    """Return the stacked results of `lax.scan`, which for NumPy is a plain loop."""
    leaves, layout = jax.tree.flatten(items)
    if namespace(*jax.tree.leaves(carried), *leaves) is not np:
        return lax.scan(step, carried, items)[1]
    results = []
    for item in zip(*leaves, strict=True):
        carried, result = step(carried, jax.tree.unflatten(layout, item))
        results.append(result)
    return np.stack(results)


def scan_first(
    step: Callable[[PyTree, jax.Array], tuple], start: PyTree, length: int, count: Any
) -> tuple[PyTree, PyTree]:
    """Return what `step` keeps at each index, and what it adds up over them.

    `step(carried, index)` returns `carried, (kept, added)`. Only the first `count` indices are run,
    and what is kept is 0 at the rest. Without a count all are, and there is a reverse mode.
    """
    step = jax.jit(step)  # so that it is traced once
    kept, added = jax.eval_shape(step, start, jnp.int32(0))[1]

    def next_step(carried: tuple, index: jax.Array) -> tuple[tuple, PyTree]:
        state, (kept, added) = step(carried[0], index)
        return (state, jax.tree.map(jnp.add, carried[1], added)), kept

    def into_rows(index: jax.Array, so_far: tuple) -> tuple:
        carried, kept = next_step(so_far[0], index)
        return carried, jax.tree.map(lambda x, row: x.at[index].set(row), so_far[1], kept)

    first = start, jax.tree.map(jnp.zeros_like, added)
    if count is None:
        indices = jnp.arange(length, dtype=jnp.int32)
        last, rows = lax.scan(jax.checkpoint(next_step, prevent_cse=False), first, indices)
    else:
        rows = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), kept)
        last, rows = lax.fori_loop(jnp.int32(0), count, into_rows, (first, rows))
    return rows, last[1]


@jax.custom_jvp
def stored(arrays: PyTree) -> PyTree:
    """Return the arrays, in a way that makes a CPU compute them once.

    XLA computes a result again wherever it is used, unless it passes through a branch.
    """
    if not devices.on_cpu():
        return arrays
    is_true = jax.tree.leaves(arrays)[0].ravel()[0] != -jnp.inf
    return lax.cond(is_true, lambda: arrays, lambda: jax.tree.map(jnp.negative, arrays))


stored.defjvp(lambda primals, tangents: (stored(*primals), *tangents))


def differentiated_as(plain: Callable) -> Callable[[Callable], Callable]:
    """Decorate a quicker form of a function, so that derivatives are those of the plain one."""

    def decorate(quicker: Callable) -> Callable:
        function = jax.custom_jvp(quicker)
        function.defjvp(partial(jax.jvp, plain))
        return function

    return decorate


def stack(items: Sequence[PyTree]) -> PyTree:
    """Return pytrees of one structure as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *items)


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
