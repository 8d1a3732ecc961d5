"""Run one function for many items (chains, draws, data sets) on every device."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

import jax
import numpy as np
from jax import default_matmul_precision, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree
from threadpoolctl import threadpool_limits

from hpvjax.errors import warn
from hpvjax.runtime.arrays import namespace
from hpvjax.runtime.compiling import program_for
from hpvjax.runtime.processes import is_distributed
from hpvjax.runtime.tracing import partition

_AXIS = "items"
_SMALL_ROUND = 256  # up to this size, padding a round costs less than compiling for another size
_EXACT_PRODUCTS = "highest"  # or a GPU rounds the factors of a product in float32 to ten bits
# XLA takes this only for a whole process. It counts the bytes that one round of a loop touches.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=200000"


def use_all_cores() -> None:
    """Give JAX one device for each CPU core. Without it, chains share one core.

    It also lets XLA compile small loops whole, which makes equilibria about twice as quick. Call it
    before anything has used JAX, or imported blackjax; later, it only warns. It changes the whole
    process, so the library never does it unasked.

    Examples:
        >>> hpvjax.use_all_cores()
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={_WHOLE_LOOPS}".strip()
    if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags:
        return
    # A cluster's scheduler may allow this process only some of the machine's cores.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or 1)
    except RuntimeError:
        warn("JAX has already started, so its devices stay as they are. Call use_all_cores first.")


@contextmanager
def computing() -> Iterator[None]:
    """Compute in float64, with NumPy on one thread.

    NumPy's matrices are small here. Its idle threads would spin on the devices' cores, and results
    could depend on their number.
    """
    with (
        jax.enable_x64(True),
        default_matmul_precision(_EXACT_PRODUCTS),
        threadpool_limits(1, "blas"),
    ):
        yield


def on_cpu() -> bool:
    """Return whether programs run on a CPU, and not on an accelerator."""
    return jax.default_backend() == "cpu"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree as one array for each dtype, because each array's transfer has a fixed cost."""

    arrays: dict[str, PyTree]
    structure: PyTree = field(metadata={"static": True})
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "Packed":
        """Pack NumPy or JAX arrays, whose first `batch_axes` axes stay as they are."""
        leaves, structure = jax.tree.flatten(tree)
        layout = []
        parts: dict[str, list] = {}
        for x in leaves:
            dtype = str(jax.dtypes.canonicalize_dtype(x.dtype))
            layout.append((dtype, x.shape[batch_axes:]))
            parts.setdefault(dtype, []).append(x.reshape(*x.shape[:batch_axes], -1))
        arrays = {key: namespace(xs[0]).concat(xs, axis=-1) for key, xs in parts.items()}
        return cls(arrays, structure, tuple(layout))

    def unpack(self) -> PyTree:
        leaves = []
        used = dict.fromkeys(self.arrays, 0)
        for dtype, shape in self.layout:
            array = self.arrays[dtype]
            first = used[dtype]
            used[dtype] += math.prod(shape)
            leaves.append(array[..., first : used[dtype]].reshape(array.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)


class DeviceMap:
    """Computes `function(item, *shared)` for every item of a pytree's leading axis.

    It compiles for rounds of about `size` items, and takes any number of items: the last
    round is padded. Large rounds are cut to the most items that it has been given at once.
    With `vectorise=False`, a CPU takes its items one after another, which is quicker for ODE
    solves because none waits for another's steps. The program is cached if the function is
    the package's, or a method of a `Traceable`. `compile_quickly` is as for `program_for`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        size: int,
        *,
        vectorise: bool = True,
        compile_quickly: bool = False,
    ) -> None:
        devices = jax.devices() if is_distributed() else jax.devices()[:size]
        self.size = math.ceil(size / len(devices)) * len(devices)
        mesh = Mesh(np.array(devices), (_AXIS,))
        self._split = NamedSharding(mesh, PartitionSpec(_AXIS))
        self._everywhere = NamedSharding(mesh, PartitionSpec())

        self._round = 0  # the items in a round of the program, once there is one
        self._devices = devices
        self._compile_quickly = compile_quickly

        vectorise = vectorise or not on_cpu()
        parts = partition(function)
        self._static = (parts.static, vectorise, len(devices))
        self._arrays = Packed.of(parts.arrays)

        def on_device(items: PyTree, shared: tuple) -> PyTree:
            arrays, *arguments = shared
            traced_function = parts.combine(arrays.unpack())

            def for_item(item: PyTree) -> PyTree:
                return traced_function(item, *arguments)

            return jax.vmap(for_item)(items) if vectorise else lax.map(for_item, items)

        def on_all_devices(items: PyTree, shared: tuple) -> PyTree:
            # Traced out here, since diffrax's gradients fail on the types inside a shard_map.
            own = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((len(x) // len(devices), *x.shape[1:]), x.dtype),
                items,
            )
            common = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shared)
            with default_matmul_precision(_EXACT_PRODUCTS):
                jaxpr, shapes = jax.make_jaxpr(on_device, return_shape=True)(own, common)
            flat = jax.shard_map(
                lambda *arguments: jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments)),
                mesh=mesh,
                in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
                out_specs=PartitionSpec(_AXIS),
                check_vma=False,
            )(items, shared)
            return jax.tree.unflatten(jax.tree.structure(shapes), flat)

        # Every process needs every result, to decide what comes next as the others do.
        results = self._everywhere if is_distributed() else self._split
        self.program = jax.jit(on_all_devices, out_shardings=results)
        self._compiled: Future[Compiled] | None = None

    def compile(self, items: PyTree, *shared: PyTree) -> Future[Compiled]:
        """Start compiling for such arguments, if that has not begun, and return the program."""
        size = self._round_for(items)
        if self._compiled is None or size > self._round:
            self._round = size
            self._arrays = self.share(self._arrays)
            arguments = self.arguments(items, shared)
            self._compiled = program_for(
                self.description(arguments),
                lambda: self.program.lower(*arguments),
                self._devices,
                compile_quickly=self._compile_quickly,
            )
        return self._compiled

    def share(self, arrays: PyTree) -> PyTree:
        """Return a shared argument as it lies on every device, so that many calls copy it once."""

        def put_on_devices(x: np.ndarray | jax.Array) -> jax.Array:
            if isinstance(x, jax.Array) and x.sharding == self._everywhere:
                return x
            x = np.array(x)  # a copy, as a CPU device may keep the memory itself
            return jax.make_array_from_callback(x.shape, self._everywhere, x.__getitem__)

        return jax.tree.map(put_on_devices, arrays)

    def _round_for(self, items: PyTree) -> int:
        if self.size <= _SMALL_ROUND:
            return self.size
        count = len(jax.tree.leaves(items)[0])
        needed = math.ceil(count / len(self._devices)) * len(self._devices)
        return min(max(needed, self._round), self.size)

    def description(self, arguments: tuple) -> object:
        """Return all that decides the program for these arguments, which is its key."""
        leaves, structure = jax.tree.flatten(arguments)
        return self._static, structure, [(x.shape, str(x.dtype)) for x in leaves]

    def __call__(
        self,
        items: PyTree,
        *shared: PyTree,
        fetch: Callable[[PyTree], PyTree] = lambda result: result,
        keep: Callable[[PyTree], PyTree] = lambda result: result,
        on_round: Callable[[int], None] = lambda done: None,
    ) -> PyTree:
        """Return the results as NumPy arrays.

        `fetch` picks the arrays that leave the devices, and `keep` trims each round's on the host.
        """
        shared = self.share(shared)
        program = self.compile(items, *shared).result()
        count = len(jax.tree.leaves(items)[0])
        starts = range(0, count, self._round)
        rounds = (program(*self.arguments(items, shared, first)) for first in starts)
        # The devices run the next round while the host unpacks this one. Several processes must
        # gather their results one round at a time.
        running = deque(islice(rounds, 0 if is_distributed() else 1))
        results = None
        for first in starts:
            running.extend(islice(rounds, 1))
            last = min(first + self._round, count)
            padded = jax.device_get(fetch(running.popleft()))
            part = keep(take(padded, slice(last - first)))
            if results is None:
                results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
            for whole, x in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
                whole[first:last] = x
            on_round(last)
        return results

    def arguments(self, items: PyTree, shared: tuple, first: int = 0) -> tuple[PyTree, tuple]:
        """Return the arguments of `program` for the round that begins with item `first`."""
        size = self._round_for(items)

        def put_on_devices(x: np.ndarray) -> jax.Array:
            x = np.asarray(x)[first : first + size]
            if len(x) < size:  # pad with copies of the last item
                x = x[np.minimum(np.arange(size), len(x) - 1)]
            return jax.make_array_from_callback(x.shape, self._split, x.__getitem__)

        return jax.tree.map(put_on_devices, items), self.share((self._arrays, *shared))


def take(items: PyTree, index: PyTree) -> PyTree:
    """Return the items at `index`, from every array of a pytree."""
    return jax.tree.map(lambda x: x[index], items)


def join(parts: list[PyTree], how: Callable = np.concatenate) -> PyTree:
    """Return several pytrees as one, with their items one after another, or else stacked."""
    return jax.tree.map(lambda *xs: how(xs), *parts)
