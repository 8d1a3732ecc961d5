"""What float32 saves in one log density, and what it loses."""

from functools import partial

import jax
import numpy as np

import hpvjax
from benchmarks.harness import configure, race


def main() -> None:
    configure()
    study = hpvjax.load_study("hpv6-11")
    target, densities = hpvjax.target(study), {}
    positions = np.asarray(jax.jit(target.to_position)(hpvjax.calibrate(study).values(32 * 64)))
    for bits in (64, 32):
        with jax.enable_x64(bits == 64):
            density = jax.jit(partial(jax.lax.map, target.logdensity_fn, batch_size=32))
            densities[bits] = np.asarray(density(positions), float)
            seconds = race(partial(density, positions))[0] / len(positions)
        error = np.abs(densities[bits] - densities[64]).max()
        print(f"float{bits}: {1e6 * seconds:.1f} µs, within {error:.1g} of float64")


if __name__ == "__main__":
    main()
