"""What a calibration is asked to do."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from hpvjax.errors import check_range, check_seed
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.target import is_large
from hpvjax.model.passage import USUAL_RTOL
from hpvjax.solvers.solver import Solver
from hpvjax.study.study import Study

MOST_ITERATIONS = 2**31 - 1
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
    budget: int | None = None  # of evaluations, in a comparison of samplers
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
