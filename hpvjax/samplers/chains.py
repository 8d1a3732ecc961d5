"""The chain runner: many chains, advanced in compiled blocks of steps.

Nothing that a chain does depends on how long it will run or on where the blocks end. Step i uses
the key `fold_in(chain key, i)`, and tuning happens at the ends of fixed adaptation windows. So a
run that is stopped and continued, or extended, has exactly the draws of one that was not.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, Packed, join, on_cpu, take
from hpvjax.runtime.tracing import Traceable

_DRAWS_PER_BLOCK = 64  # at most
_CHAINS_IN_CACHE = 64  # more than this on a CPU core take turns, in equal rounds
_SHORTEST_WINDOW = 25


class Sampler(Traceable, ABC):
    """A Markov kernel and its tuning, as the runner sees them."""

    statistics: tuple[str, ...]  # what `step` counts, in the order that checkpoints keep
    adapts_for = 0  # the first iterations, whose draws are not from the density
    has_constant_cost = True  # one density a step, so that no chain in a batch waits for another

    @abstractmethod
    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        """Return one chain's state. `logdensity` is its value at `position`, to save compiling."""

    @abstractmethod
    def step(
        self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable
    ) -> tuple[PyTree, Sequence[Array]]:
        """Return one chain's next state, and this step's `statistics`."""

    def point(self, state: PyTree) -> PyTree:
        """Return the part of a state that has its flat `position` and its `logdensity`."""
        return state

    def tune(self, run: "Run") -> PyTree:
        """Return new states for all of a run's chains. Called on the host, after each window."""
        return run.chains.state

    def compile_tuning(self) -> list[Future]:
        """Start compiling any programs that the tuning needs."""
        return []

    def tune_to_covariance(self, run: "Run", covariance: Float[np.ndarray, "d d"]) -> PyTree:
        """Return states for chains that have not begun, given a guess at their covariance."""
        return run.chains.state

    def warmup(self, iterations: int) -> int:
        """Return how many of a chain's first iterations to discard."""
        return iterations // 4

    def total(self, run: "Run", statistic: str, since: int = 0) -> float:
        """Return a statistic's sum over all chains, after the iteration `since`."""
        sums = (run.chains.totals - run.totals_at(since)).sum(axis=0)
        return float(sums[self.statistics.index(statistic)])

    def by_draw(self, sums: dict[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
        """Return ArviZ's sample statistics, from sums over the `steps` between two kept draws."""
        return sums

    def record(self, run: "Run", warmup: int) -> dict[str, float]:
        """Return counts of what went wrong, for the run's record."""
        return {"failed_solves": int(self.total(run, "failed"))}


class Chains(NamedTuple):
    """Where the chains stand. Each array's first axis is the chain."""

    state: PyTree
    key: Numbers
    totals: Numbers  # of the sampler's statistics, since the start


class Trace(NamedTuple):
    """The draws that the chains have kept, with the totals of their statistics at each."""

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
    draws: Trace
    capacity: int
    iteration: int = 0
    thin: int = 1
    stale_until: int = 0  # the last iteration that sampled another release's posterior
    known_modes: tuple[np.ndarray, np.ndarray] | None = None  # positions, and log densities
    # `draws` is a view of this, because copying them all after each block would be slow.
    _buffer: Trace | None = field(default=None, init=False)

    @property
    def size(self) -> int:
        """The number of chains."""
        return len(self.chains.key)

    @property
    def at_window_end(self) -> bool:
        return next_window_end(self.iteration - 1) == self.iteration

    def for_each_chain(self, common: PyTree) -> PyTree:
        """Return these arrays with a first axis of chains, along which they repeat."""
        return _repeated(common, self.size)

    def since(self, iteration: int) -> Trace:
        """Return the draws made after that iteration."""
        return take(self.draws, np.s_[:, iteration // self.thin :])

    def totals_at(self, iteration: int) -> Float[np.ndarray, "chain statistic"]:
        """Return the statistics' totals at the last draw held up to that iteration."""
        held = iteration // self.thin
        if held == 0:
            return np.zeros_like(self.chains.totals)
        return self.draws.totals[:, held - 1]

    def longest_block(self) -> int:
        """Return the number of steps until a block or the run is full, or the window ends."""
        draws = min(self.capacity - self.iteration // self.thin, _DRAWS_PER_BLOCK)
        until_full = draws * self.thin - self.iteration % self.thin
        return min(until_full, next_window_end(self.iteration) - self.iteration)

    def add_block(self, chains: Chains, block: Trace, steps: int) -> None:
        """Move on by a block of so many steps, and thin the draws if that fills the run."""
        held = self.iteration // self.thin
        new = (self.iteration + steps) // self.thin - held
        self.chains = chains
        self.iteration += steps
        if self._buffer is None:
            shapes = [(self.size, self.capacity, *x.shape[2:]) for x in self.draws]
            self._buffer = Trace(*map(np.empty, shapes))
            _copy_into(self._buffer, self.draws, first=0)
        _copy_into(self._buffer, take(block, np.s_[:, :new]), first=held)
        self.draws = take(self._buffer, np.s_[:, : held + new])
        if self.iteration == self.capacity * self.thin:
            self.draws = take(self.draws, np.s_[:, 1::2])
            self.thin *= 2
            self._buffer = None


def _repeated(arrays: PyTree, times: int) -> PyTree:
    return jax.tree.map(lambda x: np.broadcast_to(x, (times, *np.shape(x))), arrays)


def _copy_into(buffer: Trace, draws: Trace, first: int) -> None:
    for destination, source in zip(buffer, draws, strict=True):
        destination[:, first : first + source.shape[1]] = source


def next_window_end(iteration: int) -> int:
    """Return the first iteration after this one at which an adaptation window ends.

    Samplers are tuned there, and convergence is checked. Windows grow with the run, so adaptation
    becomes ever rarer (Chimisov, Łatuszyński and Roberts 2018, "Air Markov chain Monte Carlo").
    """
    end = _SHORTEST_WINDOW
    while end <= iteration:
        end += max(_SHORTEST_WINDOW, end // 8)
    return end


class Runner(Traceable):
    """Advances runs on `logdensity_fn(position, data)`, at most `chains` at once."""

    traced = ("sampler", "_logdensity_fn")

    def __init__(
        self,
        sampler: Sampler,
        logdensity_fn: Any,
        chains: int,
        *,
        vectorise: bool = True,
        float32: bool = False,
    ) -> None:
        self.sampler = sampler
        self._logdensity_fn = logdensity_fn
        self._precision = partial(jax.enable_x64, False) if float32 else nullcontext
        if vectorise and on_cpu():
            rounds = math.ceil(chains / (_CHAINS_IN_CACHE * jax.device_count()))
            chains = math.ceil(chains / rounds)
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
        """Return a run with a chain at each of these positions, and no draws yet."""
        size, d = positions.shape
        with self._precision():
            states = self._init((positions, logdensities, _repeated(data, size)))
        keys = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        statistics = len(self.sampler.statistics)
        chains = Chains(states, keys, totals=np.zeros((size, statistics)))
        draws = Trace(np.empty((size, 0, d)), np.empty((size, 0)), np.empty((size, 0, statistics)))
        even_capacity = capacity + capacity % 2  # so that thinning keeps the last draw
        return Run(chains, data, draws, even_capacity)

    def compile(self, runs: Sequence[Run]) -> Future:
        """Start compiling the block for runs like these, in the background."""
        with self._precision():
            return self.block.compile(self.batch(runs), np.int64(0))

    def advance(self, runs: Sequence[Run], most_steps: int) -> int:
        """Take one block of steps in all these runs together, and return its length."""
        steps = min(most_steps, *(run.longest_block() for run in runs))
        for run, (chains, block) in zip(runs, self._blocks(runs, steps), strict=True):
            run.add_block(chains, block, steps)
            if run.at_window_end:
                run.chains = run.chains._replace(state=self.sampler.tune(run))
        return steps

    def _blocks(self, runs: Sequence[Run], steps: int) -> list[tuple[Chains, Trace]]:
        """Return each run's chains after so many steps, and the draws that they made."""
        with self._precision():
            chains, draws = self.block(self.batch(runs), np.int64(steps)).unpack()
        edges = np.cumsum([0, *(run.size for run in runs)])
        return [take((chains, Trace(*draws)), slice(*ends)) for ends in pairwise(edges)]

    @staticmethod
    def batch(runs: Sequence[Run]) -> Packed:
        """Return the block's argument: a batch of every run's chains, each with its run's data."""

        def of_run(run: Run) -> tuple:
            common = (run.data, np.int64(run.iteration), np.int64(run.thin))
            return run.chains, *run.for_each_chain(common)

        return Packed.of(join([of_run(run) for run in runs]), batch_axes=1)

    def _init_chain(self, item: tuple[Array, Array, Array]) -> PyTree:
        position, logdensity, data = item
        return self.sampler.init(position, logdensity, lambda x: self._logdensity_fn(x, data))

    def _advance_chain(self, item: Packed, steps: Array) -> Packed:
        """Return one chain after so many steps, and the draws that it made on the way."""
        chain, data, first, thin = item.unpack()
        chain_key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")

        def as_row(state: PyTree, totals: Array) -> Array:
            point = self.sampler.point(state)
            return jnp.concatenate([point.position, point.logdensity[None], totals])

        def step(taken: Array, carry: tuple) -> tuple:
            state, totals, rows = carry
            iteration = first + taken
            state, statistics = self.sampler.step(
                jax.random.fold_in(chain_key, iteration),
                state,
                iteration,
                lambda x: self._logdensity_fn(x, data),
            )
            totals += jnp.array(statistics, totals.dtype)
            # Each step overwrites its row, so a row ends with the last of its `thin` steps.
            row = iteration // thin - first // thin
            return state, totals, rows.at[row].set(as_row(state, totals))

        rows = jnp.zeros((_DRAWS_PER_BLOCK, len(as_row(chain.state, chain.totals))))
        state, totals, rows = lax.fori_loop(0, steps, step, (chain.state, chain.totals, rows))
        d = len(self.sampler.point(state).position)
        draws = (rows[:, :d], rows[:, d], rows[:, d + 1 :])
        return Packed.of((Chains(state, chain.key, totals), draws))
