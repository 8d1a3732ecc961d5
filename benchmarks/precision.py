"""Would float32 do? The default sampler, on a log density that is computed in it."""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import hpvjax
from benchmarks.harness import configure, race
from hpvjax.inference.forward import Solver
from hpvjax.inference.programs import Programs
from hpvjax.inference.sampling import Plan, Sampling
from hpvjax.inference.target import Target

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "posterior.json"


def main() -> None:
    configure()
    study = hpvjax.load_study("hpv6-11")
    reference = pd.DataFrame(json.loads(REFERENCE.read_text())["hpv6-11"]["parameters"])[
        study.labels
    ]
    target, densities = Target(study, Solver()), {}
    positions = np.asarray(jax.jit(target.to_position)(hpvjax.calibrate(study).values(32 * 64)))
    for bits in (64, 32):
        with jax.enable_x64(bits == 64):
            target = Target(study, Solver())
            density = jax.jit(partial(jax.lax.map, target.logdensity_fn, batch_size=32))
            densities[bits] = np.asarray(density(positions), float)
            seconds = race(partial(density, positions))[0] / len(positions)
            sampling = Sampling(Programs(target), Plan.of(target, "adaptive", None, 0))
            run = sampling.start(np.random.default_rng(0), target.observed)
            while run.iteration < 4000:
                sampling.advance([run], 4000)
            draws = sampling.sample(run).reshape(-1, target.dimension).astype(float)
        means = np.abs(draws.mean(axis=0) - reference.loc["mean"]) / reference.loc["sd"]
        sds = np.abs(draws.std(axis=0) / reference.loc["sd"] - 1)
        print(
            f"float{bits}: {1e6 * seconds:.1f} µs, means within {means.max():.2f} sd, sds within "
            f"{sds.max():.0%}, {sampling.total(run, 'failed'):.0f} failed solves, log density "
            f"within {np.abs(densities[bits] - densities[64]).max():.1g}"
        )


if __name__ == "__main__":
    main()
