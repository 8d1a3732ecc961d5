import jax
import numpy as np

from hpvjax.runtime.devices import Packed


def test_what_the_host_packs_each_member_unpacks_exactly():
    tree = {
        "floats": (np.arange(3.0), np.arange(12.0).reshape(3, 2, 2), np.empty((3, 0))),
        "key": np.full((3, 2), 2**32 - 1, np.uint32),
        "count": np.arange(3) + 2**60,
    }
    packed = Packed.of(tree, batch_axes=1)
    assert len(jax.tree.leaves(packed)) == 3
    for result in (packed.unpack(), jax.vmap(Packed.unpack)(packed)):
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), result, tree)
