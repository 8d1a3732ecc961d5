"""The table of samplers. Each one's flag, defaults and place in comparisons come from its row."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpvjax.errors import InputError, check_choice
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.hypercube import Hypercube
from hpvjax.inference.mcmc import Kernel, Mcmc
from hpvjax.inference.method import Method
from hpvjax.inference.particles import Particles
from hpvjax.inference.plan import Options
from hpvjax.inference.surrogate import Surrogate
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Sampler
from hpvjax.samplers.chees import Chees
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, FixedProposal
from hpvjax.samplers.nuts import Nuts
from hpvjax.samplers.paper import SeparateAdaptation
from hpvjax.samplers.surrogate_hmc import EXAMPLES_HELD, SurrogateHmc


def _fixed_proposal(compiled: CompiledTarget) -> Sampler:
    """Take the steps that would be best if the posterior were a quarter as wide as the prior."""
    target = compiled.target
    low, high = target.study.prior_quantiles(np.outer([0.16, 0.84], np.ones(target.dimension)))
    prior_sd = (high - low) / 2
    return FixedProposal(OPTIMAL_SCALE / np.sqrt(target.dimension) * prior_sd / 4)


_NUTS = Kernel(
    lambda _: Nuts(),
    chains=8,
    chains_if_expensive=4,
    most_iterations=20_000,
    most_iterations_in_time=3000,
)
_CHEES = Kernel(lambda _: Chees(), chains=32, most_iterations=20_000, most_iterations_in_time=3000)
# Each is a kernel for Markov chains, or else a method of its own.
SAMPLERS: dict[str, Kernel | type[Method]] = {
    "adaptive": Kernel(
        lambda _: PooledAdaptation(),
        guided=Kernel(
            lambda compiled: SurrogateHmc(Surrogate(compiled)),
            starts_at_modes=True,
            chains_on_gpu=64,
            examples_held=EXAMPLES_HELD,
        ),
    ),
    "paper": Kernel(
        lambda _: SeparateAdaptation(), own_scale=True, chains=16, chains_if_expensive=4
    ),
    "nuts": replace(_NUTS, guided=replace(_NUTS, starts_at_modes=True)),
    "metropolis": Kernel(_fixed_proposal, own_scale=True, chains=16, chains_if_expensive=4),
    "lhs": Hypercube,
    "smc": Particles,
    "chees": replace(_CHEES, guided=replace(_CHEES, starts_at_modes=True)),
}


def read_options(arguments: dict[str, Any]) -> Options:
    """Return the options among a call's or a command's arguments, having checked them."""
    options = Options.among(arguments)
    check_choice("sampler", options.sampler, SAMPLERS)
    return options


def method_for(compiled: CompiledTarget, options: Options, runs_at_once: int = 1) -> Method:
    """Return the sampler that the options name, and refuse any option that is for another."""
    name = options.sampler
    check_choice("sampler", name, SAMPLERS)
    row = SAMPLERS[name]
    if options.rows_inside is not None and row is not Hypercube:
        raise InputError(f"--rows-inside is for the sampler lhs, and this is {name}.")
    if isinstance(row, Kernel):
        return Mcmc(row, compiled, options, runs_at_once)
    if options.float32:
        raise InputError(f"--float32 is for samplers that have chains, and {name} has none.")
    return row(compiled, options)
