"""People's passage through a span of age, in which the rates and the force of infection are fixed.

With A the flows at that force, times the span, the shares x at its start give

    mean = φ(A) x,  where φ(z) = (exp(z) - 1) / z        end = x + A · mean

This is a multistate life table (Schoen 1988, "Modeling multigroup populations"). φ is replaced by a
polynomial in 1 / (1 - pole · z), so the mean takes a few solves of one `Balance`, and no rate is
too fast for it (Andersson 1981, "Approximation of exp(-x) by rational functions with concentrated
negative poles"). The end comes from the mean's own flows, so nobody is lost, and a steady state
stays steady, whatever the polynomial's error.

People who leave an age group at a constant rate have the same form at their equilibrium, with
φ(z) = 1 / (1 - z). So one recursion over age serves both kinds of ageing.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from hpvjax.model.balance import Balance, Flows
from hpvjax.model.levels import after_joining
from hpvjax.model.sexes import SexRates, Shares, for_all_ages
from hpvjax.runtime.arrays import Numbers, namespace

USUAL_RTOL = 1e-4
_USUAL_SOLVES = 8
_GAIN_OF_A_SOLVE = 2.4  # each further one divides the error by about 1 + √2
_MOST_SOLVES = 22  # beyond which the weights grow so large that rounding takes over
_MOST_UNROLLED = 8


class Scheme(NamedTuple):
    """φ(z) is taken as Σ weights[k] / (1 - pole · z)^(k + 1)."""

    pole: float
    weights: tuple[float, ...]
    parts: int = 1  # into which the span is cut, each with a polynomial of its own

    @classmethod
    def at(cls, rtol: float) -> "Scheme":
        more = math.ceil(math.log(USUAL_RTOL / rtol, _GAIN_OF_A_SOLVE) - 1e-9)
        return fitted_scheme(int(np.clip(_USUAL_SOLVES + more, 4, _MOST_SOLVES)))


CONSTANT_AGEING = Scheme(1.0, (1.0,))


@cache
def fitted_scheme(solves: int) -> Scheme:
    """Return the scheme with about the least relative error, over all rates from 0 to infinity.

    It is exact to second order for slow rates, and empties a very fast compartment.
    """
    u = Polynomial([0, 1])  # 1 / (1 - pole · z), which runs from 0 to 1
    points = (1 + np.cos(np.pi * (np.arange(8 * solves) + 0.5) / (8 * solves))) / 2
    free = [
        u * (1 - u) ** 2 * Chebyshev.basis(k, (0, 1)).convert(kind=Polynomial)
        for k in range(solves - 3)
    ]
    basis = np.polynomial.chebyshev.chebvander(2 * points - 1, solves - 4)
    basis *= (points * (1 - points) ** 2)[:, None]

    def fit(pole: float) -> tuple[float, float, Polynomial, np.ndarray]:
        z = (1 - 1 / points) / pole
        wanted = np.expm1(z) / z / points
        bend = 0.5 / pole - 2 + pole
        exact_at_ends = Polynomial([pole, 1 - pole - bend, bend])
        matrix = basis / wanted[:, None]
        gap = 1 - exact_at_ends(points) / wanted
        amounts = np.linalg.lstsq(matrix, gap)[0]
        return abs(matrix @ amounts - gap).max(), pole, exact_at_ends, amounts

    _, pole, polynomial, amounts = min(
        map(fit, np.linspace(1, 2.2, 25) / solves), key=lambda x: x[0]
    )
    polynomial += sum(float(amount) * term for amount, term in zip(amounts, free, strict=True))
    return Scheme(float(pole), tuple(polynomial.coef.tolist()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Passage:
    """One sex's flows, ready to be solved at any force of infection."""

    scheme: Scheme = field(metadata={"static": True})
    scale: Array  # the pole times a part of the span, by which the flows are multiplied
    flows: Flows
    balance: Balance

    @classmethod
    def of(cls, rates: SexRates, years: np.ndarray, scheme: Scheme) -> "Passage":
        """Return the passage through a span of so many years at each age, or at all alike."""
        xp = namespace(rates.transmission)
        one = xp.ones_like(rates.transmission[:1, :, :1])
        if scheme != CONSTANT_AGEING:
            scheme = scheme._replace(parts=rates.parts)
        scale = scheme.pole / scheme.parts * for_all_ages(years, one) * one
        flows = rates.flows._replace(
            constant={edge: scale * rate for edge, rate in rates.flows.constant.items()}
        )
        balance = Balance.prepare(flows, one, len(rates.history.compartments))
        return cls(scheme, scale, flows, balance)

    def mean(self, force: Array, start: Shares) -> Shares:
        """Return the mean shares over the span."""
        parts = self.scheme.parts
        if parts == 1:
            return self._mean_of_part(force, start)

        def next_part(_: Numbers, so_far: Shares) -> Shares:
            """`so_far` is the sum of the earlier parts' means."""
            mean = self._mean_of_part(force, self._after(force, start, so_far, 1))
            return [x + more for x, more in zip(so_far, mean, strict=True)]

        shape = np.broadcast_shapes(force.shape, *(x.shape for x in jax.tree.leaves((start, self))))
        summed = [namespace(force).zeros(shape, force.dtype)] * len(start)
        if namespace(force) is np:
            for part in range(parts):
                summed = next_part(part, summed)
        else:
            summed = lax.fori_loop(0, parts, next_part, summed)
        return [x / parts for x in summed]

    def _mean_of_part(self, force: Array, start: Shares) -> Shares:
        """Return it by Horner's rule."""
        force = self.scale * force
        *earlier, last = self.scheme.weights

        def solve(so_far: Shares, weight: Numbers) -> Shares:
            inflow = [y + weight * x for y, x in zip(so_far, start, strict=True)]
            return self.balance.solve(force, inflow)

        mean = self.balance.solve(force, start if last == 1 else [last * x for x in start])
        if namespace(force) is np or len(earlier) < _MOST_UNROLLED:
            for weight in reversed(earlier):
                mean = solve(mean, weight)
            return mean
        weights = np.array(earlier, force.dtype)
        return lax.scan(lambda *step: (solve(*step), None), mean, weights, reverse=True)[0]

    def end(self, force: Array, start: Shares, mean: Shares) -> Shares:
        """Return the shares at the span's end."""
        if self.scheme == CONSTANT_AGEING:
            return mean
        return self._after(force, start, mean, self.scheme.parts)

    def _after(self, force: Array, start: Shares, mean: Shares, parts: int) -> Shares:
        gains = self.flows.net_gains(self.scale * force, mean)
        return [x + gain * (parts / self.scheme.pole) for x, gain in zip(start, gains, strict=True)]


def age_profile(passage: Passage, force: Array, joined: Array | None) -> tuple[Shares, Shares]:
    """Return the mean and the end at each age, for people who enter the first compartment.

    `joined` is the share of any stratum who have just joined it, at each age.
    """

    def next_age(start: Shares, this_age: tuple) -> tuple[Shares, tuple]:
        own, force, joined = this_age
        start = [after_joining(x, joined, x.shape[1] // 2, axis=1) for x in start]
        mean = own.mean(force, start)
        end = own.end(force, start, mean)
        return end, (mean, end)

    xp = namespace(force)
    by_age = jax.tree.map(lambda x: xp.broadcast_to(x, (len(force), *x.shape[1:])), passage)
    entrants = [xp.zeros_like(force[0]) + (k == 0) for k in range(len(passage.balance.order))]
    return lax.scan(next_age, entrants, (by_age, force, joined))[1]
