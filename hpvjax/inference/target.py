"""A study's posterior, as a pure log density."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hpvjax.errors import InputError, warn
from hpvjax.inference.forward import Forward
from hpvjax.inference.joint_prior import JointPrior
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.checks import check_has_data, check_persistence
from hpvjax.study.study import Study

Position = Float[Array, " column"]
_FEW_STATES = 300  # in one sex and activity group, over all types


class Evaluation(NamedTuple):
    """The model against the data, at one value of the parameters."""

    log_likelihood: Numbers  # by row
    terms: Numbers
    rows: Numbers
    rates: Numbers  # [time, view and measure, sex, age]


def is_large(study: Study) -> bool:
    """Return whether it has calendar years to solve, or large equilibria of several types."""
    states = len(study.types) * study.structure.followed.ages * len(study.history.compartments)
    return study.first_year is not None or (len(study.types) > 1 and states > _FEW_STATES)


class Target(Traceable):
    """The posterior in flat, unconstrained coordinates. Works under jit, vmap and any derivative.

    Attributes:
        dimension: The number of coordinates.
        labels: Their names.
    """

    traced = ("forward", "likelihood", "prior")

    def __init__(self, study: Study, solver: Solver) -> None:
        check_has_data(study)
        study = replace(deepcopy(study))  # as it is now, whatever was edited before or is later
        if not study.priors:
            raise InputError(f"The study '{study.name}' has no prior, so nothing to calibrate.")
        check_persistence(study)
        self.study = study
        self.solver = solver
        self.likelihood = study.build_likelihood()
        self.forward = Forward(study, solver, for_a_fit=True)
        self.prior = JointPrior([prior for _, prior in study.columns], study.learnt)
        self.design = study.design
        self.observed = self.likelihood.observed
        self.integrates = solver.integrates(self.design.times)
        self.is_expensive = self.integrates or is_large(study)
        # Members of a batch that each choose their own steps would wait for one another.
        has_own_years = bool(self.forward.scenario) and not solver.is_adaptive(study.declaration)
        self.is_vectorised = has_own_years or not self.integrates
        self.labels = study.labels
        self.dimension = len(self.labels)

    def padded(self) -> "Target":
        """Return the same density with padded rows, so that like studies share a program."""
        # Countries' tables differ in their blanks, and their solves dwarf their likelihoods.
        is_a_country = self.study.people.demography is not None
        design = self.design.padded(generously=is_a_country and self.study.likelihood != "paper")
        other = copy(self)
        other.forward = Forward(self.study, self.solver, design, for_a_fit=True)
        other.likelihood = self.study.build_likelihood(design)
        return other

    def logdensity_fn(self, position: Position) -> Array:
        """Return the unnormalised log posterior, with the Jacobian, or -inf if the solve fails."""
        return self.logprior_fn(position) + self.loglikelihood_fn(position)

    def logprior_fn(self, position: Position) -> Array:
        """Return the normalised log prior of a position, with the Jacobian."""
        density = self.prior.unconstrained_density(self._one_position(position))
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    def loglikelihood_fn(self, position: Position) -> Array:
        """Return the log likelihood, or -inf if the solve fails or a row is impossible."""

        def by(target: Target) -> Callable[[Position], Array]:
            return lambda x: target.log_likelihood(x, jnp.asarray(self.observed.copy()))

        plain = copy(self)
        plain.forward = copy(self.forward)
        plain.forward.solver = replace(self.solver, any_order=True)
        density = _to_any_order(by(self), by(plain))(self._one_position(position))
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    def _one_position(self, position: Position) -> Position:
        position = jnp.asarray(position, float)
        if position.shape != (self.dimension,):
            hint = " Use jax.vmap for a batch." if position.ndim > 1 else ""
            raise InputError(
                f"The position has the shape {position.shape}; expected ({self.dimension},).{hint}"
            )
        return position

    def sample_prior(self, key: Array) -> Position:
        """Return a position drawn from the prior."""
        priors = self.study.priors
        draws = [
            prior.numpyro().sample(k, (len(self.study.groups(prior)) or 1,))
            for prior, k in zip(priors.values(), jax.random.split(key, len(priors)), strict=True)
        ]
        position = self.to_position(jnp.concatenate(draws))
        if learnt := self.study.learnt:
            own_key = jax.random.fold_in(key, len(priors))
            drawn = jax.random.multivariate_normal(own_key, learnt.mean, learnt.covariance)
            position = position.at[jnp.array(learnt.columns)].set(drawn)
        return position

    def constrain(self, position: Position) -> dict[str, Array]:
        """Return the named parameters, on their own scale. Leading axes are kept."""
        shape = jnp.asarray(position).shape
        if shape[-1:] != (self.dimension,):
            raise InputError(
                f"The position has the shape {shape}; expected (..., {self.dimension})."
            )
        return self.study.name_values(self.to_values(position))

    def unconstrain(self, parameters: dict[str, Numbers]) -> Position:
        """Return the position of named parameters. It undoes `constrain`, batches included."""
        stored = self.study.stored_names
        columns = []
        for name, prior in self.study.priors.items():
            key = stored[name] if stored[name] in parameters else name
            if key not in parameters:
                raise InputError(f"'{name}' is missing; expected {', '.join(self.study.priors)}.")
            x = jnp.asarray(parameters[key], float)
            size = len(self.study.groups(prior))
            if size and x.shape[-1:] != (size,):
                raise InputError(f"{name} has the shape {x.shape}; expected a last axis of {size}.")
            columns.append(x if size else x[..., None])
        shapes = {x.shape[:-1] for x in columns} - {()}
        if len(shapes) > 1:
            raise InputError(
                f"The parameters have the batch shapes {sorted(shapes)}; expected one."
            )
        batch = shapes.pop() if shapes else ()
        return self.to_position(
            jnp.concatenate([jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in columns], axis=-1)
        )

    # From here on, `values` are flat and on the parameters' own scale, and `observed` stands in
    # for the data's values. A failed solve gives NaN, so that it can be counted.

    def to_values(self, position: Position) -> Position:
        return self.prior.to_values(jnp.asarray(position, float))

    def to_position(self, values: Position) -> Position:
        return self.prior.to_position(jnp.asarray(values, float))

    def log_likelihood(self, position: Position, observed: Array) -> Array:
        return self.evaluate(self.to_values(position), observed).log_likelihood.sum()

    def evaluate(self, values: Position, observed: Array) -> Evaluation:
        design = self.forward.design
        is_possible, rates = self.forward.solve(values)
        terms = design.terms(rates).astype(jnp.result_type(values, rates))
        noise = self.forward.parameter_map.noise_parameters(values)
        by_row = jnp.where(is_possible, self.likelihood.by_row(terms, observed, noise), -jnp.inf)
        return Evaluation(by_row, terms, design.rows(terms), rates)

    def unconstrained_density(self, position: Position, observed: Array) -> Array:
        log_prior = self.prior.unconstrained_density(jnp.asarray(position, float))
        return log_prior + self.log_likelihood(position, observed)

    def value_and_gradient(self, position: Position, observed: Array) -> tuple[Array, Position]:
        return jax.value_and_grad(self.unconstrained_density)(position, observed)

    def density_given(self, point: tuple[Position, Array], observed: Array) -> Array:
        """Return `unconstrained_density` at a position, given the logs of the model's means."""
        position, log_means = point
        noise = self.forward.parameter_map.noise_parameters(self.to_values(position))
        terms = jnp.exp(log_means)[self.forward.design.row]
        by_row = self.likelihood.by_row(terms, observed, noise)
        return self.prior.unconstrained_density(position) + by_row.sum()

    def own_scale_density(self, values: Position, observed: Array) -> Array:
        inside = jnp.all((values > self.prior.low.copy()) & (values < self.prior.high.copy()))
        # The solvers must not see impossible values, on which they could run long.
        possible = jnp.where(inside, values, self.prior.median.copy())
        log_likelihood = self.evaluate(possible, observed).log_likelihood.sum()
        return jnp.where(inside, self.prior.log_density(possible) + log_likelihood, -jnp.inf)


def _to_any_order(quick: Callable[[Array], Array], plain: Callable[[Array], Array]) -> Callable:
    """Return a scalar function with derivatives of any order, at no cost to its gradient.

    `quick` needs only a reverse-mode gradient, and gives that and the value. `plain` can be
    differentiated at will, and is traced only if a second derivative is asked for.
    """
    value = jax.custom_jvp(quick)
    value_and_gradient = jax.custom_jvp(jax.value_and_grad(quick))

    @value.defjvp
    def along(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, gradient = value_and_gradient(*primals)
        return result, (gradient * tangents[0]).sum()

    @value_and_gradient.defjvp
    def curving(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
        result, gradient = value_and_gradient(*primals)
        _, change = jax.jvp(jax.grad(plain), primals, tangents)
        return (result, gradient), ((gradient * tangents[0]).sum(), change)

    return value


def target(study: Study, *, solver: str = "auto", rtol: float = 1e-4) -> Target:
    """Return the study's posterior, for any sampler.

    It computes in the caller's precision, so switch on `jax_enable_x64` first.

    Args:
        study: From `load_study`, with data and at least one prior.
        solver: "auto", "kvaerno", "tsit5" or, where no time passes, "equilibrium".
        rtol: The relative tolerance of solves in time.

    Returns:
        A `Target`.

    Raises:
        InputError: If there is nothing to calibrate, or the infection cannot persist.

    Examples:
        >>> import jax
        >>> target = hpvjax.target(hpvjax.load_study("hpv6-11"))
        >>> value = jax.jit(target.logdensity_fn)(target.sample_prior(jax.random.key(0)))
    """
    if jnp.result_type(float) != jnp.float64:
        warn(
            "JAX is computing in float32, in which this log density has only about four good "
            'digits. Call jax.config.update("jax_enable_x64", True) first.'
        )
    return Target(study, Solver(solver, rtol))
