"""People's passage through a span of age, in which the rates and the force of infection are fixed.

With A the flows at that force, times the span, the shares x at its start give

    mean = φ(A) x,  where φ(z) = (exp(z) - 1) / z        end = x + A · mean

This is a multistate life table (Schoen 1988, "Modeling multigroup populations"). φ is replaced by a
polynomial in 1 / (1 - pole · z), so the mean takes a few solves of one `Balance`, and no rate is
too fast for it (Andersson 1981, "Approximation of exp(-x) by rational functions with concentrated
negative poles"). The end comes from the mean's own flows, so nobody is lost, and a steady state
stays steady, whatever the polynomial's error. A draw whose rates are all slow takes a polynomial of
a lower degree, which is as good for them.

People who leave an age group at a constant rate have the same form at their equilibrium, with
φ(z) = 1 / (1 - z). So one recursion over age serves both kinds of ageing.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from hpvjax.model.balance import Balance, Flows, leaving_rates, total, weighted
from hpvjax.model.levels import after_joining
from hpvjax.model.sexes import SexRates, Shares, for_all_ages
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.batching import differentiated_as, stored

USUAL_RTOL = 1e-4
_USUAL_SOLVES = 8
_GAIN_OF_A_SOLVE = 2.4  # each further one divides the error by about 1 + √2
_MOST_SOLVES = 22  # beyond which the weights grow so large that rounding takes over
_FEWER_SOLVES = (4, 5)  # for slow rates, at the usual tolerance
_ERROR_WITH_FEWER = 3e-4
_BLENDED_FROM = 0.9  # of the fastest rate that a polynomial serves, so that no result jumps


class Scheme(NamedTuple):
    """φ(z) is taken as Σ weights[k] / (1 - pole · z)^(k + 1)."""

    pole: float
    weights: tuple[float, ...]
    parts: int = 1  # into which the span is cut, each with a polynomial of its own
    # Shorter polynomials, each with the fastest rate that it serves.
    shorter: tuple[tuple[float, tuple[float, ...]], ...] = ()

    @classmethod
    def at(cls, rtol: float) -> "Scheme":
        more = math.ceil(math.log(USUAL_RTOL / rtol, _GAIN_OF_A_SOLVE) - 1e-9)
        scheme = _for_all_rates(int(np.clip(_USUAL_SOLVES + more, 4, _MOST_SOLVES)))
        fewer = _FEWER_SOLVES if more == 0 else ()
        return scheme._replace(shorter=tuple(_for_slow_rates(scheme.pole, x) for x in fewer))


CONSTANT_AGEING = Scheme(1.0, (1.0,))
_U = Polynomial([0, 1])  # 1 / (1 - pole · z), which runs from 0 to 1


def _chebyshev_points(count: int) -> np.ndarray:
    """Return points between 0 and 1 at which least squares comes close to the least error."""
    return (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _fit(pole: float, u: np.ndarray, exact: Polynomial, free: Numbers) -> tuple[float, list]:
    """Fit φ / u by `exact` plus terms with the values `free`. Return the error and amounts."""
    z = (1 - 1 / u) / pole
    wanted = np.expm1(z) / z / u
    matrix = np.transpose(free / wanted)
    gap = 1 - exact(u) / wanted
    amounts = np.linalg.lstsq(matrix, gap)[0]
    return abs(matrix @ amounts - gap).max(), amounts.tolist()


def _weights(exact: Polynomial, terms: list[Polynomial], amounts: list) -> tuple[float, ...]:
    return tuple(map(float, (exact + sum(map(operator.mul, terms, amounts))).coef))


@cache
def _for_all_rates(solves: int) -> Scheme:
    """Return the scheme with about the least relative error, over all rates from 0 to infinity.

    It is exact to second order for slow rates, and empties a very fast compartment.
    """
    u = _chebyshev_points(8 * solves)
    at_neither_end = _U * (1 - _U) ** 2
    terms = [Chebyshev.basis(k, (0, 1)) for k in range(solves - 3)]
    free = np.array([term(u) for term in terms]) * u * (1 - u) ** 2
    fits = []
    for pole in np.linspace(1, 2.2, 25) / solves:
        bend = 0.5 / pole - 2 + pole
        exact = Polynomial([pole, 1 - pole - bend, bend])
        fits.append((*_fit(pole, u, exact, free), float(pole), exact))
    _, amounts, pole, exact = min(fits, key=lambda x: x[0])
    powers = [at_neither_end * term.convert(kind=Polynomial) for term in terms]
    return Scheme(pole, _weights(exact, powers, amounts))


@cache
def _for_slow_rates(pole: float, solves: int) -> tuple[float, tuple[float, ...]]:
    """Return the fastest rate that so many solves can serve, and their weights."""
    exact = 1 + (0.5 / pole - 1) * (_U - 1)
    terms = [(1 - _U) ** 2 * _U**k for k in range(solves - 2)]
    for fastest in np.geomspace(20, 0.1, 100).tolist():
        u = 1 / (1 + pole * fastest * _chebyshev_points(40))
        error, amounts = _fit(pole, u, exact, np.array([term(u) for term in terms]))
        if error < _ERROR_WITH_FEWER:
            break
    return fastest, _weights(exact, terms, amounts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Passage:
    """One sex's flows, ready to be solved at any force of infection."""

    scheme: Scheme = field(metadata={"static": True})
    scale: Array  # the pole times a part of the span, by which the flows are multiplied
    flows: Flows
    balance: Balance
    # Each draw's fastest rate is at most the first, plus the second times its highest force.
    bounds: tuple[Array, Array] | None

    @classmethod
    def of(cls, rates: SexRates, years: np.ndarray, scheme: Scheme) -> "Passage":
        """Return the passage through a span of so many years at each age, or at all alike."""
        xp = namespace(rates.transmission)
        one = xp.ones_like(rates.transmission[:1, :, :1])
        if scheme != CONSTANT_AGEING:
            scheme = scheme._replace(parts=rates.parts, shorter=scheme.shorter * (rates.parts == 1))
        scale = scheme.pole / scheme.parts * for_all_ages(years, one) * one
        flows = rates.flows._replace(
            constant={edge: scale * rate for edge, rate in rates.flows.constant.items()}
        )
        balance = Balance.prepare(flows, one, len(rates.history.compartments))
        if not scheme.shorter:
            return cls(scheme, scale, flows, balance, None)
        leaving = reduce(xp.maximum, leaving_rates(rates.flows.constant), 0 * one)
        infection = total([weighted(x, one) for x in flows.slope.values()]) + 0 * one
        return cls(scheme, scale, flows, balance, (_largest(leaving), _largest(infection)))

    def weights_at(self, force: Array) -> Numbers:
        """Return each draw's polynomial, given the force on its unvaccinated."""
        _, weights, _, shorter = self.scheme
        if self.bounds is None:
            return None
        fastest = lax.stop_gradient(self.bounds[0] + self.bounds[1] * _largest(force))[0, 0, 0]
        padded = [np.pad(own, (0, len(weights) - len(own))) for _, own in shorter] + [weights]
        by_length: list[Numbers] = [for_all_ages(np.array(x), fastest[None]) for x in padded]
        chosen, *longer = by_length
        for (limit, _), own in zip(shorter, longer, strict=True):
            beyond = jnp.clip((fastest / limit - _BLENDED_FROM) / (1 - _BLENDED_FROM), 0, 1)
            chosen = (1 - beyond) * chosen + beyond * own
        return stored(chosen)

    def mean(self, force: Array, start: Shares, weights: Numbers = None) -> Shares:
        """Return the mean shares over the span."""
        weights = np.array(self.scheme.weights, force.real.dtype) if weights is None else weights
        parts = self.scheme.parts
        if parts == 1:
            return self._mean_of_part(force, start, weights)

        def next_part(_: Numbers, so_far: Shares) -> Shares:
            """`so_far` is the sum of the earlier parts' means."""
            mean = self._mean_of_part(force, self._after(force, start, so_far, 1), weights)
            return [x + more for x, more in zip(so_far, mean, strict=True)]

        summed = _nobody((self.flows, self.balance, self.scale * force, start))
        if namespace(force) is np:
            for part in range(parts):
                summed = next_part(part, summed)
        else:
            summed = lax.fori_loop(0, parts, next_part, summed)
        return [x / parts for x in summed]

    def _mean_of_part(self, force: Array, start: Shares, weights: Numbers) -> Shares:
        problem = self.flows, self.balance, self.scale * force, start
        if self.scheme == CONSTANT_AGEING:
            return self.balance.solve(*problem[2:])
        if namespace(force) is not np:
            return _by_horners_rule(problem, weights)
        mean = _nobody(problem)
        for weight in weights[::-1]:
            mean = self.balance.solve(problem[2], _inflow(mean, weight, start))
        return mean

    def end(self, force: Array, start: Shares, mean: Shares) -> Shares:
        """Return the shares at the span's end."""
        if self.scheme == CONSTANT_AGEING:
            return mean
        return self._after(force, start, mean, self.scheme.parts)

    def _after(self, force: Array, start: Shares, mean: Shares, parts: int) -> Shares:
        gains = self.flows.net_gains(self.scale * force, mean)
        return [x + gain * (parts / self.scheme.pole) for x, gain in zip(start, gains, strict=True)]


_Problem = tuple[Flows, Balance, Array, Shares]  # with the force and the shares at the start


def _largest(x: Numbers) -> Numbers:
    return x.max(axis=(0, 1, 2), keepdims=True)


def _nobody(problem: _Problem) -> Shares:
    _, _, force, start = problem
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(problem)))
    return [namespace(force).zeros(shape, force.dtype)] * len(start)


def _inflow(so_far: Sequence[Numbers], weight: Numbers, start: Shares) -> Shares:
    """Return what the next solve of Horner's rule takes."""
    return [y + weight * x for y, x in zip(so_far, start, strict=True)]


@jax.custom_jvp
def _solved(flows: Flows, balance: Balance, force: Array, inflow: Shares) -> Shares:
    return balance.solve(force, inflow)


@_solved.defjvp
def _solved_tangent(primals: _Problem, tangents: _Problem) -> tuple[Shares, Shares]:
    """A change in the flows acts as a further inflow, so the elimination needs no derivative."""
    flows, balance, force, _ = primals
    shares = _solved(*primals)
    _, gains = jax.jvp(partial(Flows.net_gains, shares=shares), (flows, force), tangents[::2])
    return shares, balance.solve(force, list(map(operator.add, tangents[3], gains)))


def _in_every_step(problem: _Problem, weights: Array) -> Shares:
    def step(so_far: Shares, weight: Array) -> tuple[Shares, None]:
        return _solved(*problem[:3], _inflow(so_far, weight, problem[3])), None

    return lax.scan(step, _nobody(problem), weights, reverse=True)[0]


@differentiated_as(_in_every_step)
def _by_horners_rule(problem: _Problem, weights: Array) -> Shares:
    """Leave out the first steps, in which no draw has a weight."""
    _, balance, force, start = problem
    weights = jnp.asarray(weights)
    count = (weights != 0).reshape(len(weights), -1).any(axis=1).sum(dtype=jnp.int32)

    def step(done: Array, so_far: Shares) -> Shares:
        return balance.solve(force, _inflow(so_far, weights[count - 1 - done], start))

    return lax.fori_loop(jnp.int32(0), count, step, _nobody(problem))


def age_profile(passage: Passage, force: Array, joined: Array | None) -> tuple[Shares, Shares]:
    """Return the mean and the end at each age, for people who enter the first compartment.

    `joined` is the share of any stratum who have just joined it, at each age.
    """

    def next_age(start: Shares, this_age: tuple) -> tuple[Shares, tuple]:
        own, force, joined = this_age
        start = [after_joining(x, joined, x.shape[1] // 2, axis=1) for x in start]
        mean = own.mean(force, start, weights)
        end = own.end(force, start, mean)
        return end, (mean, end)

    xp = namespace(force)
    weights = passage.weights_at(force)
    by_age = jax.tree.map(lambda x: xp.broadcast_to(x, (len(force), *x.shape[1:])), passage)
    entrants = [xp.zeros_like(force[0]) + (k == 0) for k in range(len(passage.balance.order))]
    return lax.scan(next_age, entrants, (by_age, force, joined))[1]
