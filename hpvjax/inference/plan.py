"""What a calibration is asked to do: the user's options, and the plan of chains that follows."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from hpvjax.errors import InputError, check_range, check_seed
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import on_cpu
from hpvjax.samplers.chains import Sampler
from hpvjax.solvers.solver import Solver

MOST_CHAINS = 16_384
MOST_ITERATIONS = 2**31 - 1
MOST_GIGABYTES = 4
MAY_CHANGE = ("iterations", "min_ess")  # when a run is resumed


@dataclass(frozen=True)
class Options:
    """The options that `calibrate` documents. Where None is the default, the sampler decides."""

    seed: int = 0
    sampler: str = "adaptive"
    solver: str = "auto"
    rtol: float = 1e-4
    min_ess: float = 1000
    chains: int | None = None
    iterations: int | None = None
    max_draws: int | None = None
    rows_inside: int | None = None
    float32: bool = False
    chosen: frozenset[str] = frozenset()  # by the user; a resumed run keeps its own of the rest

    def __post_init__(self) -> None:
        if self.iterations is not None:
            check_range("The number of iterations", self.iterations, 1, MOST_ITERATIONS)
        check_range("The ESS wanted", self.min_ess, 1, 10**8)
        check_seed(self.seed)

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick out the arguments that are options and were given, as plain Python values."""
        given = {}
        for field in fields(cls):
            value = arguments.get(field.name)
            if _is_given(value):
                given[field.name] = np.asarray(value).item()
        return cls(**given, chosen=frozenset(given))

    def build_solver(self) -> Solver:
        return Solver(self.solver, self.rtol)

    def as_request(self, *, only_chosen: bool = False) -> dict[str, Any]:
        """Return the options as a run's record keeps them."""
        request = {name: value for name, value in asdict(self).items() if _is_given(value)}
        del request["chosen"]
        if only_chosen:
            return {name: value for name, value in request.items() if name in self.chosen}
        return request

    def continuing(self, request: dict[str, Any]) -> "Options":
        """Return the options of the run that made this request, with the user's changes."""
        before = Options.among(request)
        if "min_ess" in self.chosen and self.min_ess != before.min_ess:
            before = replace(before, iterations=None)  # a new goal replaces a fixed length
        return replace(before, **self.as_request(only_chosen=True))


def _is_given(value: object) -> bool:
    return value is not None and value is not False


@dataclass(frozen=True)
class Kernel:
    """A Markov kernel, with the defaults for its chains."""

    build: Callable[[CompiledTarget], Sampler]
    own_scale: bool = False  # whether it moves on the parameters' own scale, not unconstrained
    starts_at_modes: bool = False  # or else at draws from the prior
    chains: int = 64
    chains_if_expensive: int = 8
    chains_on_gpu: int = 1024
    most_iterations: int = 500_000
    most_iterations_in_time: int = 100_000  # where the density needs a solve in time
    examples_held: int = 0  # by each chain, of a position and the model's means there

    def default_chains(self, target: Target) -> int:
        if not on_cpu():
            return self.chains_on_gpu
        return self.chains_if_expensive if target.is_expensive else self.chains

    def iteration_limit(self, target: Target) -> int:
        """Return the length at which chains that have not converged give up."""
        return self.most_iterations_in_time if target.integrates else self.most_iterations


@dataclass(frozen=True)
class Plan:
    """All that decides the draws of Markov chains, other than the target and their length."""

    sampler: str
    kernel: Kernel
    chains: int
    seed: int
    capacity: int  # the most draws held for each chain


def chain_capacity(target: Target, kernel: Kernel, chains: int, max_draws: int | None) -> int:
    """Return how many draws each chain may hold, and check that they fit in memory.

    The number is even, because thinning drops every other draw.
    """
    terms = len(target.design.row)
    if max_draws is None:
        # Each draw that is kept costs a solve, and a few numbers for each term.
        is_cheap = not target.is_expensive and terms <= 500
        max_draws = max(32_768 if is_cheap else 8192, 64 * chains)
    check_range("The most draws to keep", max_draws, 16 * chains, 10**8)

    numbers_per_draw = 4 * target.dimension + 4 * terms
    example = target.dimension + target.design.means
    numbers_per_chain = 3 * target.dimension**2 + 2 * kernel.examples_held * example
    numbers = max_draws * numbers_per_draw + chains * numbers_per_chain
    gigabytes = 8e-9 * numbers
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"{max_draws:,} draws from {chains:,} chains would take {gigabytes:.1f} GB, and "
            f"the limit is {MOST_GIGABYTES} GB. Ask for fewer with --chains and --max-draws."
        )
    return 2 * math.ceil(max_draws / chains / 2)
