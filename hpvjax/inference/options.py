"""How to calibrate."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from hpvjax.errors import check_choice, check_range, check_seed
from hpvjax.inference.forward import Solver
from hpvjax.inference.plan import MOST_ITERATIONS, SAMPLERS

MAY_CHANGE = ("iterations", "min_ess")  # when a run is resumed


@dataclass(frozen=True)
class Options:
    """As `calibrate` documents them. Where None is the default, the target decides."""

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
        check_choice("sampler", self.sampler, SAMPLERS)

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Those of these arguments that are options, and were given."""
        given = {
            field.name: np.asarray(x).item()
            for field in fields(cls)
            if (x := arguments.get(field.name)) is not None and x is not False
        }
        return cls(**given, chosen=frozenset(given))

    @property
    def method(self) -> Solver:
        return Solver(self.solver, self.rtol)

    def as_request(self, *, only_chosen: bool = False) -> dict[str, Any]:
        """As a run's record keeps them."""
        return {
            name: x
            for name, x in asdict(self).items()
            if (name in self.chosen if only_chosen else name != "chosen")
            and x is not None
            and x is not False
        }

    def continuing(self, request: dict[str, Any]) -> "Options":
        """The options of the run that made this request, with the changes that were chosen."""
        before = Options.among(request)
        if "min_ess" in self.chosen and self.min_ess != before.min_ess:
            before = replace(before, iterations=None)  # a new goal replaces a fixed length
        return replace(before, **self.as_request(only_chosen=True))
