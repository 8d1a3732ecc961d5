"""What a calibration is asked to do, and what every sampler does so that one driver can run it.

A new Markov kernel needs no new `Method`: it is a `Kernel` of `Mcmc`. A sampler that works in
another way subclasses `Method`, as `Hypercube` does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_range, check_seed
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal, Sample
from hpvjax.inference.target import is_large
from hpvjax.model.passage import USUAL_RTOL
from hpvjax.solvers.solver import Solver
from hpvjax.study.study import Study

_MOST_ITERATIONS = 2**31 - 1
GRADIENT_COST = 3  # in evaluations of the density, about what it takes at the equilibrium
SAME_DENSITY = 0.01  # log densities that differ by less are the same but for the solver's error
State = TypeVar("State")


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
    budget: int | None = None  # of evaluations, in a comparison of samplers
    chosen: frozenset[str] = frozenset()  # by the user; a resumed run keeps its own of the rest

    def __post_init__(self) -> None:
        if self.iterations is not None:
            check_range("The number of iterations", self.iterations, 1, _MOST_ITERATIONS)
        check_range("The ESS wanted", self.min_ess, 1, 10**8)
        check_seed(self.seed)

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick out the arguments that are options and were given, as plain Python values."""
        types = {field.name: field.type for field in fields(cls)}
        given = {k: np.asarray(x).item() for k, x in _given(arguments).items() if k in types}
        for name, value in given.items():
            if types[name] in (int, int | None):
                if not isinstance(value, int | float) or value % 1:
                    raise InputError(f"{name} is {value!r}; expected a whole number.")
                given[name] = int(value)
        return cls(**given, chosen=frozenset(given))

    @property
    def goal(self) -> Goal:
        return Goal(ess=self.min_ess)

    def generator(self) -> np.random.Generator:
        """Return the source of the sampler's random numbers."""
        return np.random.default_rng([self.seed, 0])

    def solver_for(self, study: Study) -> Solver:
        """Return the solver, in float32 where solves are costly and that meets the tolerance.

        Samplers that follow gradients, or that are there for comparison, keep float64.
        """
        is_usual = (self.sampler, self.solver) == ("adaptive", "auto") and self.rtol >= USUAL_RTOL
        is_suited = study.structure.has_cohorts and not study.declaration.is_stiff
        return Solver(self.solver, self.rtol, float32=is_usual and is_suited and is_large(study))

    def as_request(self, *, only_chosen: bool = False) -> dict[str, Any]:
        """Return the options as a run's record keeps them."""
        names = self.chosen if only_chosen else vars(self).keys() - {"chosen"}
        return {name: x for name, x in _given(vars(self)).items() if name in names}

    def continuing(self, request: dict[str, Any]) -> "Options":
        """Return the options of the run that made this request, with the user's changes."""
        before = Options.among(request)
        if "min_ess" in self.chosen and self.min_ess != before.min_ess:
            before = replace(before, iterations=None)  # a new goal replaces a fixed length
        return replace(before, **self.as_request(only_chosen=True))


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in arguments.items() if x is not None and x is not False}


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
        while not self.has_ended(state):
            state = self.advance(state)
            on_step(state)
        return state
