"""One log density at the equilibrium, on one core, over posterior draws."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax

import hpvjax
from benchmarks.harness import Row, check_agreement, configure, race
from benchmarks.peers.posterior import log_density

BATCH = 32


def main() -> None:
    configure()
    study = hpvjax.load_study("hpv6-11")
    target, values = hpvjax.target(study), hpvjax.calibrate(study, progress=False).values(2048)
    positions = jax.jit(target.to_position)(values)

    def in_batches(function: Callable) -> Callable:
        return jax.jit(lambda x: lax.map(function, x, batch_size=BATCH))

    value, both = (
        in_batches(target.logdensity_fn),
        in_batches(jax.value_and_grad(target.logdensity_fn)),
    )
    single = jax.jit(lambda x: lax.map(target.logdensity_fn, x))
    few = values[::32]
    own_scale = (value(positions) - in_batches(target.prior.log_jacobian)(positions))[::32]
    check_agreement(
        "Log densities", np.std(own_scale - np.array([log_density(x) for x in few])), 0.02
    )

    seconds = race(
        lambda: value(positions),
        lambda: both(positions),
        lambda: single(positions[:256]),
        lambda: [log_density(x) for x in few],
    )
    ours, with_gradient, alone, peer = 1e6 * seconds / [len(values), len(values), 256, len(few)]
    against = f"Numba, explicit 120-year solve: {peer:.0f} µs"
    Row.at_least(
        f"One log density, {BATCH} at a time", f"{ours:.1f} µs", against, peer / ours, 60
    ).emit()
    Row("The same, one at a time", f"{alone:.1f} µs", "the same", f"{peer / alone:.0f}×").emit()
    Row.at_most(
        "Value and gradient", f"{with_gradient:.1f} µs", "the value alone", with_gradient / ours, 4
    ).emit()


if __name__ == "__main__":
    main()
