"""A pytree as one array for each dtype. A transfer to a device costs by the array, not the byte."""

import math
from dataclasses import dataclass, field

import jax
from jaxtyping import PyTree

from hpvjax.runtime.arrays import namespace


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
        """Return the pytree that was packed."""
        leaves = []
        used = dict.fromkeys(self.arrays, 0)
        for dtype, shape in self.layout:
            array = self.arrays[dtype]
            first = used[dtype]
            used[dtype] += math.prod(shape)
            leaves.append(array[..., first : used[dtype]].reshape(array.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)
