"""The chain runner: many chains, advanced in compiled blocks.

Nothing that a chain does depends on how long it will run or on where the blocks end: step i
uses the key `fold_in(chain key, i)`, and tuning happens at fixed iterations. So a run that is
stopped and continued, or extended, has exactly the draws of one that was not.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, join, on_cpu, take
from hpvjax.runtime.packing import Packed
from hpvjax.runtime.tracing import Traceable

_BLOCK_DRAWS = 64
_CHAINS_IN_CACHE = 64  # more than this on a CPU core take turns, in equal rounds
_FIRST_MILESTONES = 25


class Sampler(Traceable, ABC):
    """A kernel, as the runner sees it."""

    statistics: tuple[str, ...]  # what `step` counts
    adapts_for = 0  # iterations, whose draws are not from the density
    has_constant_cost = True  # with one density a step, so that chains in a batch wait for none

    @abstractmethod
    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        """One chain's state. `logdensity` is the value at `position`, to save compiling it."""

    @abstractmethod
    def step(
        self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable
    ) -> tuple[PyTree, Sequence[Array]]:
        """The next state, and this step's `statistics`."""

    def point(self, state: PyTree) -> PyTree:
        """The part of a state that has its flat `position` and its `logdensity`."""
        return state

    def tune(self, run: "Run") -> PyTree:
        """New states for all of a run's chains. Called on the host, at each milestone."""
        return run.chains.state

    def tune_to_covariance(self, run: "Run", covariance: Float[np.ndarray, "d d"]) -> PyTree:
        """New states for chains that have not begun, given a guess at the density's covariance."""
        return run.chains.state

    def warmup(self, iterations: int) -> int:
        """How many of a chain's first iterations to discard."""
        return iterations // 4

    def total(self, run: "Run", statistic: str, since: int = 0) -> float:
        """Over all chains."""
        sums = (run.chains.totals - run.totals_at(since)).sum(axis=0)
        return float(sums[self.statistics.index(statistic)])

    def by_draw(self, sums: dict[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
        """ArviZ's sample statistics, from sums over the so many steps that each draw took."""
        return sums

    def record(self, run: "Run", warmup: int) -> dict[str, float]:
        """What went wrong, for the run's record."""
        return {"failed_solves": int(self.total(run, "failed"))}


class Chains(NamedTuple):
    state: PyTree
    key: Numbers
    totals: Numbers  # of the sampler's statistics, since the start


class Draws(NamedTuple):
    position: Float[np.ndarray, "chain draw d"]
    logdensity: Float[np.ndarray, "chain draw"]
    totals: Float[np.ndarray, "chain draw statistic"]


@dataclass
class Run:
    """The chains on one density, and every `thin`-th of their draws so far.

    Whenever `capacity` draws are held, every other one is dropped and `thin` doubles, so memory
    does not grow with the length of a run.
    """

    chains: Chains
    data: np.ndarray  # the density's second argument
    draws: Draws
    capacity: int
    iteration: int = 0
    thin: int = 1
    known_modes: tuple[np.ndarray, np.ndarray] | None = None  # known modes, and their log densities
    _room: Draws | None = field(default=None, init=False)  # which `draws` is the start of

    @property
    def size(self) -> int:
        return len(self.chains.key)

    @property
    def at_window_end(self) -> bool:
        return next_window_end(self.iteration - 1) == self.iteration

    def for_each_chain(self, common: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.broadcast_to(x, (self.size, *np.shape(x))), common)

    def since(self, iteration: int) -> Draws:
        """The draws made after that iteration."""
        return take(self.draws, np.s_[:, iteration // self.thin :])

    def totals_at(self, iteration: int) -> Float[np.ndarray, "chain statistic"]:
        """As of the last draw held that is no later than that iteration."""
        held = iteration // self.thin
        return self.draws.totals[:, held - 1] if held else np.zeros_like(self.chains.totals)

    def steps_in_reach(self) -> int:
        """How far one block may go."""
        room = min(self.capacity - self.iteration // self.thin, _BLOCK_DRAWS)
        to_fill = room * self.thin - self.iteration % self.thin
        return min(to_fill, next_window_end(self.iteration) - self.iteration)

    def record(self, chains: Chains, block: Draws, steps: int) -> None:
        held = self.iteration // self.thin
        new = (self.iteration + steps) // self.thin - held
        self.chains, self.iteration = chains, self.iteration + steps
        if self._room is None:  # copying all the draws for each block would be slow
            self._room = Draws(
                *(np.empty((self.size, self.capacity, *x.shape[2:])) for x in self.draws)
            )
            _put(self._room, self.draws, 0)
        _put(self._room, take(block, np.s_[:, :new]), held)
        self.draws = take(self._room, np.s_[:, : held + new])
        if self.iteration == self.capacity * self.thin:
            self.draws, self.thin = take(self.draws, np.s_[:, 1::2]), 2 * self.thin
            self._room = None


def _put(room: Draws, draws: Draws, first: int) -> None:
    for into, x in zip(room, draws, strict=True):
        into[:, first : first + x.shape[1]] = x


def next_window_end(iteration: int) -> int:
    """Milestones, for tuning and for checks, grow ever rarer, so adaptation dies away."""
    milestone = _FIRST_MILESTONES
    while milestone <= iteration:
        milestone += max(_FIRST_MILESTONES, milestone // 8)
    return milestone


class Runner(Traceable):
    """Advances runs on `logdensity_fn(position, data)`, at most `chains` at once."""

    traced = ("sampler", "_logdensity_fn")

    def __init__(
        self,
        sampler: Sampler,
        logdensity_fn: Callable,
        chains: int,
        *,
        vectorise: bool = True,
        float32: bool = False,
    ) -> None:
        self.sampler, self._logdensity_fn = sampler, logdensity_fn
        self._precision = partial(jax.enable_x64, False) if float32 else nullcontext
        if vectorise and on_cpu():
            chains = math.ceil(chains / math.ceil(chains / (_CHAINS_IN_CACHE * jax.device_count())))
        with self._precision():
            self._init = DeviceMap(
                self._init_chain, chains, vectorise=vectorise, compile_quickly=True
            )
            self.block = DeviceMap(self._advance_chain, chains, vectorise=vectorise)

    def start(
        self,
        rng: np.random.Generator,
        positions: Float[np.ndarray, "chain d"],
        logdensities: Float[np.ndarray, " chain"],
        data: np.ndarray,
        capacity: int,
    ) -> Run:
        size, d = positions.shape
        with self._precision():
            states = self._init(
                (positions, logdensities, np.broadcast_to(data, (size, *data.shape)))
            )
        keys = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        counts = len(self.sampler.statistics)
        draws = Draws(np.empty((size, 0, d)), np.empty((size, 0)), np.empty((size, 0, counts)))
        chains = Chains(states, keys, np.zeros((size, counts)))
        return Run(chains, data, draws, capacity + capacity % 2)

    def compile(self, runs: Sequence[Run]) -> Future:
        with self._precision():
            return self.block.compile(self.members(runs), np.int64(0))

    def advance(self, runs: Sequence[Run], most_steps: int) -> int:
        """Take one block of steps in all these runs together, and return its length."""
        steps = min(most_steps, *(run.steps_in_reach() for run in runs))
        with self._precision():
            result = self.block(self.members(runs), np.int64(steps)).unpack()
        first = 0
        for run in runs:
            chains, block = take(result, slice(first, first + run.size))
            run.record(chains, Draws(*block), steps)
            first += run.size
            if run.at_window_end:
                run.chains = run.chains._replace(state=self.sampler.tune(run))
        return steps

    @staticmethod
    def members(runs: Sequence[Run]) -> Packed:
        def of_run(run: Run) -> tuple:
            common = (run.data, np.int64(run.iteration), np.int64(run.thin))
            return run.chains, *run.for_each_chain(common)

        return Packed.of(join([of_run(run) for run in runs]), batch_axes=1)

    def _init_chain(self, member: tuple[Array, Array, Array]) -> PyTree:
        position, logdensity, data = member
        return self.sampler.init(position, logdensity, lambda x: self._logdensity_fn(x, data))

    def _advance_chain(self, member: Packed, steps: Array) -> Packed:
        chain, data, first, thin = member.unpack()
        chain_key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")

        def row(state: PyTree, totals: Array) -> Array:
            point = self.sampler.point(state)
            return jnp.concatenate([point.position, point.logdensity[None], totals])

        def step(taken: Array, carry: tuple) -> tuple:
            state, totals, rows = carry
            iteration = first + taken
            state, counts = self.sampler.step(
                jax.random.fold_in(chain_key, iteration),
                state,
                iteration,
                lambda x: self._logdensity_fn(x, data),
            )
            totals += jnp.array(counts, totals.dtype)
            # Each step overwrites its row, so a row ends with the last of its `thin` steps.
            return state, totals, rows.at[iteration // thin - first // thin].set(row(state, totals))

        rows = jnp.zeros((_BLOCK_DRAWS, len(row(chain.state, chain.totals))))
        state, totals, rows = lax.fori_loop(0, steps, step, (chain.state, chain.totals, rows))
        d = len(self.sampler.point(state).position)
        draws = rows[:, :d], rows[:, d], rows[:, d + 1 :]
        return Packed.of((Chains(state, chain.key, totals), draws))
