"""ODE solves with adaptive steps, by diffrax.

diffrax is slow to import and a program from the cache needs none of it, so this module is imported
by `solver.adaptive_steps`, only when a solve is traced. The methods are:

- Kvaerno5, a stiffly accurate ESDIRK method of order 5, with an error estimate of order 4. Kværnø
  (2004), "Singly diagonally implicit Runge-Kutta methods with an explicit first stage", BIT
  Numerical Mathematics 44, 489-502.
- Tsit5, an explicit Runge-Kutta pair of the same orders. Tsitouras (2011), "Runge-Kutta pairs of
  order 5 (4) satisfying only the first column simplifying assumption", Computers & Mathematics
  with Applications 62, 770-775.
- Gradients by online checkpointing. Stumm and Walther (2010), "New algorithms for optimal online
  checkpointing", SIAM Journal on Scientific Computing 32, 836-854.
"""

import inspect
import math
import os
from collections.abc import Callable
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import NamedTuple

import diffrax
import equinox
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from hpvjax.model.balance import Balance, Flows
from hpvjax.model.dynamics import Equations
from hpvjax.model.sexes import Shares
from hpvjax.runtime.arrays import Numbers

# Small groups matter as much as large ones, so error control is relative down to this share.
_SMALLEST_SHARE = 1e-5
_FAINT_INFECTION = 1e-3  # as the largest share of a group that carries it
_STAGE_TOLERANCE = 0.1  # as a share of a step's tolerance
_FIRST_STEP = 0.05
_LEAST_STEP = 1e-9  # a solve that has gone NaN shrinks its steps, and ends here
_MOST_STEPS = 100_000
_MOST_STEPS_TO_ANY_ORDER = 16**3  # each power of 16 is one more loop to compile
_MOST_SWEEPS = 60
_CHECKPOINTS = 128


def _diffeqsolve_without_callbacks() -> Callable[..., diffrax.Solution]:
    """Return a copy of `diffrax.diffeqsolve` whose checks of the times give NaN and do not raise.

    Even with `throw=False`, diffrax checks the times with equinox's `error_if`, which raises from
    a callback to the host. A program with a callback can be neither cached nor exported. The only
    switch, EQX_ON_ERROR, holds for the whole process and would silence the user's own checks. So
    the copy runs diffrax's code with its own `error_if`, and neither library is changed. Someone
    who has set that variable, as for debugging, still gets what it asks for.
    """
    error_if = partial(equinox.error_if, on_error=os.environ.get("EQX_ON_ERROR", "nan"))
    internals = SimpleNamespace(**vars(equinox.internal) | {"error_if": error_if})
    original = inspect.unwrap(diffrax.diffeqsolve)
    names = original.__globals__ | {"eqxi": internals}  # diffrax's name for equinox.internal
    copy = FunctionType(original.__code__, names, argdefs=original.__defaults__)
    copy.__kwdefaults__ = original.__kwdefaults__
    return equinox.filter_jit(copy)


_diffeqsolve = _diffeqsolve_without_callbacks()


def time_course(
    equations: Equations,
    start: list[Shares],
    times: Numbers,
    solver: str | diffrax.AbstractSolver = "kvaerno",
    rtol: float = 1e-6,
    *,
    first_step: float = _FIRST_STEP,
    any_order: bool = False,
) -> list[Shares]:
    """Return the shares at increasing `times`, as a first axis, or NaN if the solve fails.

    `solver` is "kvaerno", "tsit5" or any of diffrax's. Derivatives are always Tsit5's, as diffrax
    differentiates an implicit stage by a dense LU, and raises if that fails.
    """
    if isinstance(times, np.ndarray) and times[-1] == 0:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), *x.shape)), start)

    def solve(
        solver: str | diffrax.AbstractSolver,
        equations: Equations,
        start: list[Shares],
        times: Array,
    ) -> list[Shares]:
        first, as_shares = ravel_pytree(start)
        system = _Transmission(equations, as_shares)
        times = lax.stop_gradient(jnp.asarray(times, first.dtype))
        checkpointed = diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS)
        # The error is a mean over a whole state, which has none in what a sex cannot reach.
        largest = max(own[0].size for own in start)
        whole = len(start) * len(equations.model.history.compartments) * largest
        solved = _solve(
            system,
            _method(solver, rtol),
            rtol * math.sqrt(whole / first.size),
            jnp.nan_to_num(first),  # from NaN, the step size would be NaN, and never too small
            t1=times[-1],
            dt0=first_step,
            saveat=diffrax.SaveAt(ts=times),
            adjoint=diffrax.DirectAdjoint() if any_order else checkpointed,
            max_steps=_MOST_STEPS_TO_ANY_ORDER if any_order else _MOST_STEPS,
        )
        return jax.vmap(as_shares)(jnp.where(jnp.isfinite(first).all(), solved, jnp.nan))

    explicit, chosen = partial(solve, "tsit5"), partial(solve, solver)
    if solver == "tsit5" or any_order:
        return explicit(equations, start, times)
    implicit = jax.custom_vjp(chosen)
    implicit.defvjp(
        lambda *arguments: (chosen(*arguments), arguments),
        lambda arguments, cotangent: jax.vjp(explicit, *arguments)[1](cotangent),
    )
    return implicit(equations, start, times)


def mean_over_span(
    solver: str, rtol: float, pole: float, flows: Flows, force: Array, start: Array
) -> Array:
    """Return the mean of a `Passage` by "tsit5" or "kvaerno", or NaN if the solve fails."""
    system = _Linear(jnp.asarray(pole, start.dtype), flows, force, start)
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(system)]).all()
    system = jax.tree.map(lambda x: jnp.where(is_finite, x, 1), system)
    method = _method(solver, rtol)
    solved = _solve(system, method, rtol, 0 * system.start, t1=1.0, dt0=0.25, max_steps=_MOST_STEPS)
    return jnp.where(is_finite, solved[0], jnp.nan)


def _method(solver: str | diffrax.AbstractSolver, rtol: float) -> diffrax.AbstractSolver:
    if not isinstance(solver, str):
        return solver
    if solver == "tsit5":
        return diffrax.Tsit5()
    stage_rtol = _STAGE_TOLERANCE * rtol
    return diffrax.Kvaerno5(root_finder=_StageSolver(stage_rtol, stage_rtol * _SMALLEST_SHARE))


def _solve(
    system: "_Transmission | _Linear",
    method: diffrax.AbstractSolver,
    rtol: float,
    start: Array,
    **options: object,
) -> Array:
    atol = rtol * _SMALLEST_SHARE * system.scale(start)
    controller = diffrax.PIDController(rtol, atol, dtmin=_LEAST_STEP, force_dtmin=False)
    solution = _diffeqsolve(
        diffrax.ODETerm(_vector_field),
        method,
        t0=0.0,
        y0=start,
        args=system,
        stepsize_controller=controller,
        throw=False,
        **options,
    )
    is_solved = solution.result == diffrax.RESULTS.successful
    return jnp.where(is_solved, jnp.asarray(solution.ys), jnp.nan)


def _vector_field(time: object, y: Array, system: "_Transmission | _Linear") -> Array:
    return system.slope(y)


class _Transmission(NamedTuple):
    """The model's equations for one vector of all shares, on which diffrax is quickest."""

    equations: Equations
    as_shares: Callable[[Array], list[Shares]]

    def slope(self, y: Array) -> Array:
        shares = self.as_shares(y)
        return ravel_pytree(self.equations.slopes(shares, self.equations.forces(shares)))[0]

    def scale(self, y: Array) -> Array:
        """Return what each share's absolute tolerance is multiplied by.

        An infection that has nearly gone can return, and when it does depends on how much was left.
        So the tolerance of its carriers shrinks with them.
        """
        model = self.equations.model
        carriers = [model.history.compartments[k] for k in model.history.carriers]
        by_compartment = [name in carriers for x in model.sexes for name in x.history.compartments]
        carries = np.repeat(by_compartment, [x.size for x in jax.tree.leaves(self.as_shares(y))])
        largest = lax.stop_gradient(jnp.nan_to_num(jnp.where(carries, abs(y), 0).max()))
        least = np.sqrt(jnp.finfo(y.dtype).tiny)
        return jnp.where(carries, jnp.clip(largest / _FAINT_INFECTION, least, 1), 1).astype(y.dtype)

    def stage(
        self, known: Array, span: Array, guess: Array, rtol: float, atol: float
    ) -> tuple[Array, Array]:
        """Return the Y = known + span · slope(Y), with no Jacobian, and whether it was found.

        A sweep holds the force of infection and the arrivals from other groups at their last
        values, which leaves each group the linear equations of its `Balance`. The sweeps converge
        at any step size near a stable state and keep each group's total. One costs about as much
        as a slope.
        """
        equations = self.equations
        carried_over = self.as_shares(known / span)
        leaving = [equations.departure_rate(own[0]) for own in carried_over]
        balances = [
            Balance.prepare(x.flows, leaving[x.sex] + 1 / span, len(x.history.compartments))
            for x in equations.model.sexes
        ]
        absolute = atol * self.scale(known)

        def of_sex(sex: int, shares: Shares, force: Array) -> Shares:
            terms = zip(carried_over[sex], equations.turnover(sex, shares), shares, strict=True)
            inflow = [earlier + (gain + leaving[sex] * x) for earlier, gain, x in terms]
            return balances[sex].solve(jnp.maximum(force, 0), inflow)  # a guess may be negative

        def sweep(last: tuple) -> tuple:
            y, _, sweeps = last
            shares = self.as_shares(y)
            by_sex = map(of_sex, range(len(shares)), shares, equations.forces(shares))
            swept = ravel_pytree(list(by_sex))[0]
            return swept, jnp.max(abs(swept - y) / (absolute + rtol * abs(swept))), sweeps + 1

        first = guess, jnp.array(jnp.inf, known.dtype), jnp.array(0)
        y, change, _ = lax.while_loop(lambda x: (x[1] > 1) & (x[2] < _MOST_SWEEPS), sweep, first)
        return y, change <= 1


class _Linear(NamedTuple):
    """The equation m' = A m + x, whose solution from 0 is, at time 1, a passage's mean."""

    pole: Array  # by which the flows and the force have been multiplied
    flows: Flows
    force: Array
    start: Array

    def slope(self, mean: Array) -> Array:
        return jnp.stack(self.flows.net_gains(self.force, list(mean))) / self.pole + self.start

    def scale(self, mean: Array) -> float:
        return 1.0

    def stage(self, known: Array, span: Array, *_: object) -> tuple[Array, Array]:
        """Return the Y = known + span · slope(Y), which is one `Balance`."""
        rate = self.pole / span
        balance = Balance.prepare(self.flows, rate, len(known))
        solved = balance.solve(self.force, rate * (known + span * self.start))
        return jnp.stack(solved), jnp.array(True)


class _Status(NamedTuple):
    finished: Array
    converged: Array


class _StageSolver(optx.AbstractRootFinder):
    """The `root_finder` of `diffrax.Kvaerno5`, for a system that solves its own stages.

    A whole solve is one `step`, as optimistix's checks would cost more than a sweep does.
    """

    rtol: float
    atol: float
    norm: Callable[[Array], Array] = optx.max_norm

    def init(
        self, fn: Callable, y: Array, args: tuple, options: dict, *_: object, **__: object
    ) -> _Status:
        return options.get("init_state", _Status(jnp.array(False), jnp.array(False)))

    def step(self, fn: Callable, y: Array, args: tuple, *_: object) -> tuple[Array, _Status, None]:
        # diffrax's unknown y is the stage's slope. It sends the explicit first stage here too.
        _stage, diagonal, _field, _product, _time, known, system, step_size = args
        span = diagonal * step_size

        def implicit() -> tuple[Array, Array]:
            stage, converged = system.stage(known, span, known + span * y, self.rtol, self.atol)
            return (stage - known) / span, converged

        slope, converged = lax.cond(
            span == 0, lambda: (system.slope(known), jnp.array(True)), implicit
        )
        return slope, _Status(jnp.array(True), converged), None

    def terminate(
        self, fn: Callable, y: Array, args: tuple, options: dict, state: _Status, tags: frozenset
    ) -> tuple[Array, optx.RESULTS]:
        failed = state.finished & ~state.converged
        return state.finished, optx.RESULTS.where(
            failed, optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful
        )

    def postprocess(
        self, fn: Callable, y: Array, aux: None, *_: object
    ) -> tuple[Array, None, dict]:
        return y, aux, {}
