"""The user's choice of solver and tolerance.

With the solver `auto`:

| To reach | It takes |
|---|---|
| The equilibrium | The direct solve of `equilibrium.py` |
| A time since the infection's introduction | Kvaerno, from `adaptive_steps.py` |
| A programme's years, for cohorts | The passages of `cohort_year.py` |
| A programme's years, for groups | The explicit steps of `group_year.py`, or Kvaerno if stiff |

Each controls its own error.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import jax
import numpy as np

from hpvjax.errors import InputError, check_choice, check_range
from hpvjax.model.dynamics import Declaration
from hpvjax.model.passage import USUAL_RTOL

ODE_SOLVERS = ("kvaerno", "tsit5")
SOLVERS = ("auto", "equilibrium", *ODE_SOLVERS)
# Times count the years since the introduction, and infinity is the equilibrium.
AT_EQUILIBRIUM = np.array([np.inf])


@dataclass(frozen=True)
class Solver:
    name: str = "auto"
    rtol: float = USUAL_RTOL
    any_order: bool = False  # a slower form, which has derivatives beyond the gradient
    float32: bool = False  # for the years of a programme

    def __post_init__(self) -> None:
        check_choice("solver", self.name, SOLVERS)
        check_range("rtol", self.rtol, 1e-12, 0.1)

    @property
    def ode(self) -> str:
        """The adaptive method that it takes, where it takes one."""
        return "tsit5" if self.name == "tsit5" else "kvaerno"

    def is_adaptive(self, declaration: Declaration) -> bool:
        """Return whether diffrax solves a programme's years."""
        return self.name in ODE_SOLVERS or declaration.is_stiff

    def integrates(self, times: np.ndarray) -> bool:
        """Return whether these times take a solve in time."""
        if np.isfinite(times).any():
            self.check_can_integrate()
            return True
        return self.name in ODE_SOLVERS

    def check_can_integrate(self) -> None:
        if self.name == "equilibrium":
            raise InputError(
                "The equilibrium solver cannot give a time course, and one is needed here. "
                "Choose the solver auto, kvaerno or tsit5."
            )


def adaptive_steps() -> ModuleType:
    """Import the module that calls diffrax, which is slow to import and seldom needed."""
    with jax.core.eval_context():  # so that nothing made on import belongs to the caller's trace
        return import_module("hpvjax.solvers.adaptive_steps")
