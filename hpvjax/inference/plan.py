"""Which sampler a run takes, with how many chains and draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpvjax.errors import InputError, check_choice, check_range, check_seed
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.surrogate import Surrogate
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import on_cpu
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Sampler
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, FixedProposal
from hpvjax.samplers.nuts import Nuts
from hpvjax.samplers.paper import SeparateAdaptation
from hpvjax.samplers.surrogate_hmc import SurrogateHmc

MOST_CHAINS = 16_384
MOST_ITERATIONS = 2**31 - 1
MOST_GIGABYTES = 4


class Method(NamedTuple):
    """A sampler and its defaults. A pair is for a cheap density, and for a dear one."""

    build: Callable[[CompiledTarget], Sampler]
    own_scale: bool = False
    chains: tuple[int, int] = (64, 8)
    gpu_chains: int = 1024
    cap: tuple[int, int] = (500_000, 100_000)
    matrices_a_row: int = 0  # that each chain carries, each of the parameters squared
    climbs: bool = False  # whether chains start at the modes, and not in the prior


def _fixed_proposal(compiled: CompiledTarget) -> Sampler:
    """The steps that would be best if the posterior were a quarter as wide as the prior."""
    study, d = compiled.target.study, compiled.target.dimension
    low, high = study.prior_quantiles(np.outer([0.16, 0.84], np.ones(d)))
    return FixedProposal(OPTIMAL_SCALE / np.sqrt(d) * ((high - low) / 2) / 4)


METHODS = {
    "adaptive": Method(lambda _: PooledAdaptation()),
    "paper": Method(lambda _: SeparateAdaptation(), own_scale=True, chains=(16, 4)),
    "nuts": Method(lambda _: Nuts(), chains=(8, 4), cap=(20_000, 3000)),
    "metropolis": Method(_fixed_proposal, own_scale=True, chains=(16, 4)),
}
# A study with a programme has many parameters and a dear density. Chains would spend minutes on
# their way in from the prior.
_WITH_A_PROGRAMME = METHODS | {
    "adaptive": Method(
        lambda compiled: SurrogateHmc(Surrogate(compiled)),
        gpu_chains=64,
        matrices_a_row=2,
        climbs=True,
    ),
    "nuts": METHODS["nuts"]._replace(climbs=True),
}
HYPERCUBE = "lhs"  # which has no chains
SAMPLERS = (*METHODS, HYPERCUBE)


@dataclass(frozen=True)
class Plan:
    """What decides a run's draws, other than the target and the length."""

    sampler: str
    method: Method
    chains: int
    seed: int
    capacity: int  # the most draws held for each chain

    @classmethod
    def of(
        cls,
        target: Target,
        sampler: str,
        chains: int | None,
        seed: int,
        max_draws: int | None = None,
    ) -> "Plan":
        check_choice("sampler", sampler, METHODS)
        method = (_WITH_A_PROGRAMME if target.study.programme else METHODS)[sampler]
        if chains is None:
            chains = method.chains[target.is_expensive] if on_cpu() else method.gpu_chains
        check_range("The number of chains", chains, 1, MOST_CHAINS)
        check_seed(seed)
        if max_draws is None:
            # Each draw that is kept costs a solve, and a few numbers for each term.
            is_cheap = not target.is_expensive and len(target.design.row) <= 500
            max_draws = max(32_768 if is_cheap else 8192, 64 * chains)
        check_range("The most draws to keep", max_draws, 16 * chains, 10**8)
        numbers = 4 * target.dimension + 4 * len(target.design.row)
        matrices = 3 + method.matrices_a_row * target.design.means
        gigabytes = 8e-9 * (max_draws * numbers + matrices * chains * target.dimension**2)
        if gigabytes > MOST_GIGABYTES:
            raise InputError(
                f"{max_draws:,} draws from {chains:,} chains would take {gigabytes:.1f} GB, and "
                f"the limit is {MOST_GIGABYTES} GB. Ask for fewer with --chains and --max-draws."
            )
        return cls(sampler, method, chains, seed, 2 * math.ceil(max_draws / chains / 2))
