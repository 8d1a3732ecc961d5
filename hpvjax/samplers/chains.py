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
from dataclasses import dataclass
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
    follows_gradients = False  # if so, it counts them as "n_steps"; if not, a step is one density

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

    def tune_to_covariance(self, run: "Run", covariance: Float[np.ndarray, "d d"]) -> PyTree:
        """Return states for chains that have not begun, given a guess at their covariance."""
        return run.chains.state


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


@dataclass(eq=False)
class Run:
    """The chains on one density, and every `thin`-th of their draws so far.

    Whenever the store is full, every other draw is dropped and `thin` doubles, so memory does not
    grow with the length of a run.
    """

    chains: Chains
    data: np.ndarray  # the density's second argument
    store: Trace  # with room for an even number of draws, so that thinning keeps the last
    iteration: int = 0
    thin: int = 1
    stale_until: int = 0  # the last iteration that sampled another release's posterior
    known_modes: tuple[np.ndarray, np.ndarray] | None = None  # positions, and log densities

    @property
    def size(self) -> int:
        return len(self.chains.key)

    @property
    def draws(self) -> Trace:
        return self.since(0)

    @property
    def at_window_end(self) -> bool:
        return next_window_end(self.iteration - 1) == self.iteration

    def for_each_chain(self, common: PyTree) -> PyTree:
        """Return these arrays with a first axis of chains, along which they repeat."""
        return jax.tree.map(lambda x: np.broadcast_to(x, (self.size, *np.shape(x))), common)

    def since(self, iteration: int) -> Trace:
        """Return the draws made after that iteration, as a view of the store."""
        return take(self.store, np.s_[:, iteration // self.thin : self.iteration // self.thin])

    def later_half(self) -> tuple[Float[np.ndarray, "chain draw d"], np.ndarray]:
        """Return the positions to tune to, and which chains they are from.

        The way in is left out, and so is any chain that is still far below the others.
        """
        position, logdensity, _ = self.since(self.iteration // 2)
        means = logdensity.mean(axis=1)
        has_arrived = means >= np.median(means) - position.shape[2]
        return position[has_arrived], has_arrived

    def totals_at(self, iteration: int) -> Float[np.ndarray, "chain statistic"]:
        """Return the statistics' totals at the last draw held up to that iteration."""
        held = iteration // self.thin
        return self.store.totals[:, held - 1] if held else np.zeros_like(self.chains.totals)

    def longest_block(self) -> int:
        """Return the number of steps until a block or the store is full, or the window ends."""
        room = self.store.logdensity.shape[1] - self.iteration // self.thin
        until_full = min(room, _DRAWS_PER_BLOCK) * self.thin - self.iteration % self.thin
        return min(until_full, next_window_end(self.iteration) - self.iteration)

    def add_block(self, chains: Chains, block: Trace, steps: int) -> None:
        """Move on by a block of so many steps, and thin the draws if that fills the store."""
        self.chains = chains
        self.iteration += steps
        for room, drawn in zip(self.since(self.iteration - steps), block, strict=True):
            room[:] = drawn[:, : room.shape[1]]
        if self.iteration == self.store.logdensity.shape[1] * self.thin:
            self.thin *= 2
            for kept, held in zip(self.draws, self.store, strict=True):
                kept[:] = held[:, 1::2]


def next_window_end(iteration: int) -> int:
    """Return the first iteration after this one at which an adaptation window ends.

    Samplers are tuned there, and convergence is checked. Windows grow with the run, so adaptation
    becomes ever rarer (Chimisov, Łatuszyński and Roberts 2018, "Air Markov chain Monte Carlo").
    """
    end = _SHORTEST_WINDOW
    while end <= iteration:
        end += max(_SHORTEST_WINDOW, end // 8)
    return end


def key_at(key_data: Array, step: Array) -> Array:
    """Return the key of one step, from the two numbers that a checkpoint keeps."""
    key = jax.random.wrap_key_data(key_data.astype(jnp.uint32), impl="threefry2x32")
    return jax.random.fold_in(key, step.astype(jnp.uint32))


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
        """Return a run with a chain at each position, and room for an even number of draws."""
        size, d = positions.shape
        with self._precision():
            states = self._init((positions, logdensities), data)
        keys = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        count = len(self.sampler.statistics)
        store = Trace(*(np.empty((size, capacity, *shape)) for shape in ([d], [], [count])))
        return Run(Chains(states, keys, totals=np.zeros((size, count))), data, store)

    def compile(self, run: Run) -> list[Future]:
        """Start compiling for runs like this one, in the background."""
        with self._precision():
            return [self.block.compile(self.batch([run]), np.int64(0))]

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

    def _init_chain(self, start: tuple[Array, Array], data: Array) -> PyTree:
        return self.sampler.init(*start, lambda x: self._logdensity_fn(x, data))

    def _advance_chain(self, item: Packed, steps: Array) -> Packed:
        """Return one chain after so many steps, and the draws that it made on the way."""
        chain, data, first, thin = item.unpack()

        def as_row(state: PyTree, totals: Array) -> Array:
            point = self.sampler.point(state)
            return jnp.concatenate([point.position, point.logdensity[None], totals])

        def step(taken: Array, carry: tuple) -> tuple:
            state, totals, rows = carry
            iteration = first + taken
            key = key_at(chain.key, iteration)
            state, statistics = self.sampler.step(
                key, state, iteration, lambda x: self._logdensity_fn(x, data)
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
