"""Fixed points x = g(x) for a batch whose axis is last.

Plain iteration takes g(x) as the next point. Anderson acceleration takes the combination of the
latest values of g whose residuals, g(x) - x, combine to the least sum of squares. Here it uses
the last three values, which is a depth of 2. A member of the batch that has converged is left as
it is, so its answer does not depend on the others.

Anderson (1965), "Iterative procedures for nonlinear integral equations", Journal of the ACM.
Walker and Ni (2011), "Anderson acceleration for fixed-point iterations", SIAM Journal on
Numerical Analysis.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

Batch = Float[Array, "age activity batch"]
MOST_ROUNDS = 1000
_GROUP_AXES = (0, 1)
_CONTRACTION = (0.5, 0.97)  # the least and the most by which a sweep is taken to multiply an error
_LARGEST_RATIO = 10.0  # by which an extrapolation may divide x
_NEAR_ZERO = 0.9  # a relative fall in 1 / x beyond this counts as heading below 0
# Groups that barely mix can send the extrapolation in circles. Plain iteration breaks them, so a
# search that is slow to converge ends each cycle of rounds with some.
_SLOW_AFTER = 64
_CYCLE = 48
_ACCELERATED_IN_CYCLE = 40


class _Limits(NamedTuple):
    tolerance: float  # relative
    extinct: float  # an infectiousness below which a shrinking infection has died out
    floor: float  # the least infectiousness, which keeps 1 / x finite


_DOUBLE_PRECISION = _Limits(tolerance=1e-9, extinct=1e-13, floor=1e-100)
_SINGLE_PRECISION = _Limits(tolerance=2e-5, extinct=1e-9, floor=1e-18)


class _Iteration(NamedTuple):
    """The state of the iteration."""

    point: Batch
    # The last two values of the map and of its residual, newest first.
    values: tuple[Batch, Batch]
    residuals: tuple[Batch, Batch]
    done: Bool[Array, " batch"]
    rounds: Array


def positive_fixed_point(sweep: Callable[[Batch], Batch], start: Batch) -> Batch:
    """Return the positive infectiousness x = sweep(x), or 0 if there is none. NaN on failure.

    Near the threshold a sweep is close to x ↦ R x / (1 + x), which is *linear* in 1 / x. So the
    extrapolation is done in 1 / x, where it is nearly exact and the root x = 0 is out of reach.
    """
    tolerance, extinct, floor = _limits(start)

    def step(search: _Iteration) -> _Iteration:
        swept = jnp.maximum(sweep(search.point), floor)
        value = 1 / swept
        residual = value - 1 / search.point
        # Both are relative changes in 1 / x, so they are positive where the infection shrinks.
        change = residual * swept
        correction = _anderson_correction(search, value, residual, weight=swept) * swept

        growth, shrinkage, largest, fall = _reduce_over_groups(
            jnp.maximum, -jnp.inf, -change, change, swept, -correction
        )
        all_shrink = growth <= tolerance

        # The next point is swept / ratio. If 1 / x heads below 0, no positive root is in sight,
        # and the groups in which the infection shrinks are hastened towards extinction instead.
        heads_below_zero = fall > _NEAR_ZERO
        hastening = jnp.clip(-correction, 0, 1) * (change > 0)
        hastened = jnp.where(all_shrink, _LARGEST_RATIO, 1 + hastening)
        extrapolated = jnp.minimum(1 + correction, _LARGEST_RATIO)
        ratio = jnp.where(heads_below_zero, hastened, extrapolated)
        is_slow = search.rounds > _SLOW_AFTER
        is_plain_round = is_slow & (search.rounds % _CYCLE >= _ACCELERATED_IN_CYCLE)
        ratio = jnp.where(is_plain_round, 1, ratio)

        died_out = all_shrink & (largest < extinct)
        converged = ~(jnp.maximum(growth, shrinkage) > tolerance)  # so that NaN also stops
        point = jnp.clip(swept / ratio, floor, jnp.maximum(swept, 1))
        point = jnp.where(converged, swept, point)
        point = jnp.where(died_out, 0, point)
        return _advance(search, point, value, residual, converged | died_out)

    return _iterate(step, start)


def linear_fixed_point(linear_map: Callable[[Batch], Batch], offset: Batch) -> Batch:
    """Return the solution of x = offset + linear_map(x). NaN on failure."""
    tolerance = _limits(offset).tolerance

    def step(search: _Iteration) -> _Iteration:
        value = offset + linear_map(search.point)
        residual = value - search.point
        size, error = _reduce_over_groups(jnp.maximum, 0, jnp.abs(value), jnp.abs(residual))
        converged = ~(error > tolerance * size)  # so that NaN also stops
        correction = _anderson_correction(search, value, residual, weight=1 / size)
        point = jnp.where(converged, value, value + correction)
        return _advance(search, point, value, residual, converged)

    return _iterate(step, offset)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def contracted(
    sweep: Callable[[PyTree, Array], Array], tolerance: float, arguments: PyTree, guess: Array
) -> Array:
    """Return x = sweep(arguments, x) by plain iteration, from a good guess. NaN on failure.

    x is [sex, age, activity, batch]. A member is done when its relative change is within the
    tolerance, allowing for how slowly its changes shrink. It takes its last changes only in part,
    so that no result jumps where one more sweep becomes necessary.
    """
    tolerance = max(tolerance, 100 * float(jnp.finfo(guess.dtype).eps))

    def step(carried: tuple) -> tuple:
        x, weight, last_change, rounds = carried
        swept = sweep(arguments, x)
        gap, size = _reduce_over_groups(jnp.add, 0, abs(swept[1] - x[1]), abs(swept[1]))
        change = gap / jnp.maximum(size, jnp.finfo(x.dtype).tiny ** 0.8)
        rate = jnp.clip(change / last_change, *_CONTRACTION)
        excess = jnp.minimum(change / (tolerance * (1 - rate)) - 1, 1)
        next_weight = jnp.where(excess > 2 * (1 - weight), excess - 2 * (1 - weight), 0)
        # One sweep would leave a small programme's effect wrong by a fiftieth.
        next_weight = jnp.where(rounds == 0, 1, next_weight)
        return x + weight * (swept - x), next_weight, change + jnp.finfo(x.dtype).tiny, rounds + 1

    def is_unfinished(carried: tuple) -> Array:
        return (carried[1] > 0).any() & (carried[3] < MOST_ROUNDS)

    ones = jnp.ones_like(guess[0, 0, 0])
    x, weight, _, _ = lax.while_loop(is_unfinished, step, (guess, ones, jnp.inf * ones, 0))
    return jnp.where(weight > 0, jnp.nan, x)


@contracted.defjvp
def _contracted_tangent(
    sweep: Callable, tolerance: float, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Differentiate by the implicit function theorem, in either mode and to any order."""
    arguments, _ = primals
    x = contracted(sweep, tolerance, *primals)
    _, direct = jax.jvp(lambda own: sweep(own, x), (arguments,), tangents[:1])
    _, through_sweep = jax.linearize(partial(sweep, arguments), x)

    def solve(left: Callable[[Array], Array], right: Array) -> Array:
        def linear_map(v: Batch) -> Batch:
            return v - left(v.reshape(x.shape)).reshape(v.shape)

        return linear_fixed_point(linear_map, right.reshape(-1, *x.shape[2:])).reshape(x.shape)

    return x, lax.custom_linear_solve(lambda v: v - through_sweep(v), direct, solve, solve)


def _limits(like: Array) -> _Limits:
    return _DOUBLE_PRECISION if like.dtype == jnp.float64 else _SINGLE_PRECISION


def _iterate(step: Callable[[_Iteration], _Iteration], start: Batch) -> Batch:
    """Step until every member is done, and return the points. A member that never is gets NaN."""

    def is_unfinished(search: _Iteration) -> Array:
        return ~search.done.all() & (search.rounds < MOST_ROUNDS)

    zeros = jnp.zeros_like(start)
    none_done = zeros[0, 0] > 0
    first = _Iteration(start, (zeros, zeros), (zeros, zeros), none_done, rounds=jnp.array(0))
    last = lax.while_loop(is_unfinished, step, first)
    return jnp.where(last.done, last.point, jnp.nan)


def _advance(
    search: _Iteration, point: Batch, value: Batch, residual: Batch, done: Array
) -> _Iteration:
    """Return the state after a round. Members that were already done keep their points."""
    return _Iteration(
        point=jnp.where(search.done, search.point, point),
        values=(value, search.values[0]),
        residuals=(residual, search.residuals[0]),
        done=search.done | done,
        rounds=search.rounds + 1,
    )


def _anderson_correction(search: _Iteration, value: Batch, residual: Batch, weight: Array) -> Batch:
    """Return what Anderson acceleration adds to the map's newest value.

    The weighted residual is regressed on its last two differences, by least squares. The same
    combination of the last two differences of the map's values is then taken away.
    """
    last_value, earlier_value = search.values
    last_residual, earlier_residual = search.residuals
    target = residual * weight
    # The masks zero the differences that the first two rounds do not have yet.
    newer = (residual - last_residual) * weight * (search.rounds >= 1)
    older = (last_residual - earlier_residual) * weight * (search.rounds >= 2)

    # The normal equations are 2 by 2, and are solved by Cramer's rule.
    newer_squared, older_squared, cross, newer_target, older_target = _reduce_over_groups(
        jnp.add, 0, newer * newer, older * older, newer * older, newer * target, older * target
    )
    # A small ridge keeps them solvable when the differences are parallel, or 0.
    precision = jnp.finfo(value.dtype)
    relative_ridge = 1 + 1000 * precision.eps
    absolute_ridge = precision.tiny**0.4
    newer_squared = relative_ridge * newer_squared + absolute_ridge
    older_squared = relative_ridge * older_squared + absolute_ridge
    determinant = newer_squared * older_squared - cross * cross
    of_newer = (older_squared * newer_target - cross * older_target) / determinant
    of_older = (newer_squared * older_target - cross * newer_target) / determinant
    return of_newer * (last_value - value) + of_older * (earlier_value - last_value)


def _reduce_over_groups(combine: Callable, identity: float, *arrays: Batch) -> tuple[Array, ...]:
    """Reduce each array over age and activity. On a CPU, one pass for all costs little more."""
    identities = tuple(jnp.array(identity, x.dtype) for x in arrays)
    return lax.reduce(arrays, identities, lambda a, b: tuple(map(combine, a, b)), _GROUP_AXES)
