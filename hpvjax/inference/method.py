"""What every sampler does, so that one driver can run any of them.

A new Markov kernel needs no new `Method`: it is a `Kernel` of `Mcmc`. A sampler that works in
another way subclasses `Method`, as `Hypercube` does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Sample
from hpvjax.inference.plan import Options

GRADIENT_COST = 3  # in evaluations of the density, about what it takes at the equilibrium
SAME_DENSITY = 0.01  # log densities that differ by less are the same but for the solver's error
State = TypeVar("State")


class Result(NamedTuple):
    """What a sampler has drawn."""

    sample: Sample  # after warm-up, on the parameters' own scale
    diagnostics: pd.DataFrame
    statistics: dict[str, np.ndarray]  # the sampler's own, by draw
    record: dict[str, Any]  # for `run.json`, with any of the `FLAWS` of a fit


class Method(ABC, Generic[State]):
    """A way to sample a target. Its `options` have the defaults that a resumed run must keep.

    The options also give the rule for stopping: at a `budget` of evaluations, or else after so
    many `iterations`, or else at the `goal`.
    """

    def __init__(self, compiled: CompiledTarget, options: Options) -> None:
        self.compiled = compiled
        self.options = options

    def compile(self) -> list[Future]:
        """Start compiling what the run will need."""
        return [self.compiled.compile_evaluations()]

    @abstractmethod
    def start(self, rng: np.random.Generator, observed: np.ndarray) -> State:
        """Return a new run on these observations."""

    @abstractmethod
    def advance(self, state: State) -> State:
        """Go on for a short while, so that progress, checkpoints and Ctrl-C are timely."""

    @abstractmethod
    def has_ended(self, state: State) -> bool:
        """Return whether the rule for stopping is met. That must depend on no timing."""

    @abstractmethod
    def result(self, state: State) -> Result:
        """Return the draws so far."""

    @abstractmethod
    def progress(self, state: State) -> tuple[str, float]:
        """Return how far the run is, in words and as a share of the way."""

    @abstractmethod
    def cost(self, state: State) -> tuple[int, int]:
        """Return how many densities and how many gradients have been evaluated."""

    def save(self, state: State, seconds: dict[str, float]) -> memoryview | None:
        """Return the bytes of a checkpoint, or None if this sampler keeps none."""
        return None

    def restore(self, file: Path, fresh: State) -> tuple[State, dict[str, float]]:
        """Return the run in a checkpoint, and the seconds that it has taken so far."""
        return fresh, {}

    def run(self, state: State, on_step: Callable[[State], None] = lambda _: None) -> State:
        """Advance until the run has ended."""
        while not self.has_ended(state):
            state = self.advance(state)
            on_step(state)
        return state
