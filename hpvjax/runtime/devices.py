"""Run one function for many members (chains, draws, data sets) on every device."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree
from threadpoolctl import threadpool_limits

from hpvjax.errors import warn
from hpvjax.runtime.compiling import program_for
from hpvjax.runtime.packing import Packed
from hpvjax.runtime.processes import is_distributed
from hpvjax.runtime.tracing import shapes_of, take_apart

_AXIS = "members"


def use_all_cores() -> None:
    """Give JAX one device for each CPU core. Without it, chains share one core.

    Call it before anything has used JAX, or imported blackjax; later, it only warns. It changes the
    whole process, so the library never does it unasked.

    Examples:
        >>> hpvjax.use_all_cores()
    """
    if jax.config.values["jax_num_cpu_devices"] > 0:
        return
    if "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or 1)
    except RuntimeError:
        warn("JAX has already started, so its devices stay as they are. Call use_all_cores first.")


@contextmanager
def computing() -> Iterator[None]:
    """In float64, and with NumPy on one thread.

    Its matrices are small, idle threads would spin on the devices' cores, and results could depend
    on their number.
    """
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        yield


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


class DeviceMap:
    """`function(member, *shared)` for every member of a pytree's leading axis.

    It compiles once, for rounds of about `size` members, and takes any number of members: the
    last round is padded. With `vectorise=False`, a CPU takes its members one after another,
    which is quicker for ODE solves because none waits for another's steps. If the function is
    a method of a `Traceable`, its program is cached. One that `compile_quickly` is compiled in haste.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        size: int,
        *,
        vectorise: bool = True,
        compile_quickly: bool = False,
    ) -> None:
        devices = jax.devices()
        if not is_distributed():
            devices = devices[:size]
        self.size = math.ceil(size / len(devices)) * len(devices)
        mesh = Mesh(np.array(devices), (_AXIS,))
        self._split = NamedSharding(mesh, PartitionSpec(_AXIS))

        parts, vectorise = take_apart(function), vectorise or not on_cpu()
        self._devices, self._form = devices, (parts.form, vectorise, self.size, len(devices))
        self._numbers, self._is_brief = Packed.of(parts.numbers), compile_quickly

        def on_device(members: PyTree, shared: tuple) -> PyTree:
            numbers, *rest = shared
            whole = parts.put_together(numbers.unpack())

            def one(member: PyTree) -> PyTree:
                return whole(member, *rest)

            return jax.vmap(one)(members) if vectorise else lax.map(one, members)

        def on_all_devices(members: PyTree, shared: tuple) -> PyTree:
            # Traced out here, since diffrax's gradients fail on the types inside a shard_map.
            own = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((len(x) // len(devices), *x.shape[1:]), x.dtype),
                members,
            )
            common = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
            jaxpr, shapes = jax.make_jaxpr(on_device, return_shape=True)(own, common)
            flat = jax.shard_map(
                lambda *arguments: jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments)),
                mesh=mesh,
                in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
                out_specs=PartitionSpec(_AXIS),
                check_vma=False,
            )(members, shared)
            return jax.tree.unflatten(jax.tree.structure(shapes), flat)

        self.program = jax.jit(
            on_all_devices,
            # Every process needs every result, to decide what comes next as the others do.
            out_shardings=NamedSharding(mesh, PartitionSpec()) if is_distributed() else self._split,
        )
        self._compiled: Future[Compiled] | None = None

    def compile(self, members: PyTree, *shared: PyTree) -> Future[Compiled]:
        """Begin to, unless that is done."""
        if self._compiled is None:
            arguments = self.arguments(members, shared)
            self._compiled = program_for(
                (self._form, shapes_of(arguments)),
                lambda: self.program.lower(*arguments),
                self._devices,
                compile_quickly=self._is_brief,
            )
        return self._compiled

    def __call__(
        self,
        members: PyTree,
        *shared: PyTree,
        keep: Callable[[PyTree], PyTree] = lambda result: result,
        on_round: Callable[[int], None] = lambda done: None,
    ) -> PyTree:
        """The results as NumPy arrays. `keep` trims each round's results, to bound memory."""
        program = self.compile(members, *shared).result()
        count, whole = len(jax.tree.leaves(members)[0]), None
        ahead = None
        for first in range(0, count, self.size):
            last = min(first + self.size, count)
            result = program(*self.arguments(members, shared, first)) if ahead is None else ahead
            # The devices work while the host unpacks. Processes must gather one round at a time.
            if last < count and not is_distributed():
                ahead = program(*self.arguments(members, shared, last))
            part = keep(take(jax.device_get(result), slice(last - first)))
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
            for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                into[first:last] = x
            on_round(last)
        return whole

    def arguments(self, members: PyTree, shared: tuple, first: int = 0) -> tuple[PyTree, tuple]:
        """Of `program`, for the round that begins with this member."""

        def place(x: np.ndarray) -> jax.Array:
            x = np.asarray(x)[first : first + self.size]
            if len(x) < self.size:
                x = x[np.minimum(np.arange(self.size), len(x) - 1)]
            return jax.make_array_from_callback(x.shape, self._split, x.__getitem__)

        return jax.tree.map(place, members), (self._numbers, *shared)


def take(members: PyTree, index: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[index], members)


def join(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
