"""The balance of people among one group's compartments, at a given force of infection.

A passage through a span of age and an implicit Runge-Kutta stage both ask for the shares x at
which, in every compartment k, those who leave equal those who arrive:

    leaving[k] · x[k] = inflow[k] + Σ_i rate[i, k] · x[i]

Here rate[i, k] is the rate of the flow from i to k, and leaving[k] is the sum of the rates out of
k plus `outflow`, a rate at which people leave every compartment.

The method is Gaussian elimination, which has a plain meaning here. Of those who arrive in k, the
share rate[k, j] / leaving[k] goes on to j. So k can be taken out of the diagram if every path
i → k → j is replaced by a direct flow i → j at the rate

    rate[i, k] · rate[k, j] / leaving[k]

and the inflow to k is passed on in the same shares. A path i → k → i is a return, and lowers
leaving[i] instead. When one compartment is left, its share is its inflow over its rate of leaving.
The others follow from the balance above, in reverse order (back substitution).

For example, take S → I at the force λ, I → S at the rate r, an outflow μ, and an inflow b to S.
Taking out I lowers the rate of leaving S from λ + μ to λ + μ - λ r / (r + μ). Then x[S] is b over
that rate, and x[I] = λ x[S] / (r + μ).

The elimination is symbolic: the matrix is a dictionary of the flows that exist, and the loops over
it run in Python while JAX traces. The compiled program holds only the arithmetic on those flows.
The matrix is diagonally dominant by columns, so any order of elimination is stable without
pivoting, and the order is chosen to add few new flows (Markowitz 1957, "The elimination form of
the inverse and its application to linear programming", Management Science).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from hpvjax.model.history import Edge
from hpvjax.runtime.arrays import Numbers

Key = TypeVar("Key", int, Edge)
Weight = Array | None  # None is exactly 1, which spares a product in the innermost loops
# XLA computes a product again wherever it is used, which along a chain of compartments costs the
# square of its length. It stores a quotient of two arrays of one shape, so back substitution
# divides at every third compartment, and multiplies by the inverse at the others.
_DIVIDE_EVERY = 3


class Flows(NamedTuple):
    """A person moves along an edge at `constant + slope · force`. What is always 0 is absent."""

    constant: dict[Edge, Array]
    slope: dict[Edge, Weight]

    def at(self, force: Array) -> dict[Edge, Array]:
        """Return the rate along each edge at this force of infection."""
        return _rates_at(self.constant, self.slope, force)

    def net_gains(self, force: Array, shares: Sequence[Array]) -> list[Array]:
        """Return the rate at which each compartment's share changes by these flows."""
        terms: list[list[Array]] = [[] for _ in shares]
        for (source, target), rate in self.at(force).items():
            moving = rate * shares[source]
            terms[source].append(-moving)
            terms[target].append(moving)
        return [total(own or [0 * share]) for own, share in zip(terms, shares, strict=True)]


def weighted(weight: Weight, x: Array) -> Array:
    return x if weight is None else weight * x


def total(terms: Sequence[Numbers]) -> Numbers:
    """Return the sum of the terms, without the addition to 0 that `sum` would compile."""
    if not terms:
        return 0.0
    return sum(terms[1:], terms[0])


def leaving_rates(rates: dict[Edge, Array]) -> list[Array]:
    """Return the sum of the rates out of each compartment that has any."""
    sources = sorted({source for source, _ in rates})
    return [total([x for (i, _), x in rates.items() if i == k]) for k in sources]


class _Pivot(NamedTuple):
    """An eliminated compartment, and its links to those that are eliminated after it."""

    leaving: Array  # the rate of leaving, less returns by way of those eliminated before it
    stay: Array  # 1 / leaving, the mean stay in years
    onward: dict[int, Array]  # the share of its arrivals that goes on to each compartment
    # The rate into it from each compartment is constant + slope · force.
    constant: dict[int, Array]
    slope: dict[int, Weight]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Balance:
    """The linear system, eliminated as far as it can be without the force of infection.

    A compartment is *at risk* if the force moves people out of it. Eliminating any other leaves
    all rates linear in the force, so `prepare` does that once. `solve`, which is called for many
    forces, has only those at risk left to eliminate.
    """

    order: tuple[int, ...] = field(metadata={"static": True})  # of elimination
    pivots: list[_Pivot]  # of the compartments that are not at risk, which come first in `order`
    rest: Flows  # among those at risk; the edge (k, k) holds the whole rate of leaving k

    @classmethod
    def prepare(cls, flows: Flows, outflow: Array, compartments: int) -> "Balance":
        """Set up the system, and eliminate the compartments that are not at risk."""
        diagonal = {(k, k): outflow for k in range(compartments)}
        system = Flows(flows.constant | diagonal, dict(flows.slope))
        for (source, _), rate in flows.constant.items():
            _add(system.constant, (source, source), rate)
        for (source, _), slope in flows.slope.items():
            _add(system.slope, (source, source), slope)

        at_risk = frozenset(source for source, _ in flows.slope)
        edges = frozenset({*flows.constant, *flows.slope})
        order = _markowitz_order(compartments, edges, at_risk)
        pivots = [_eliminate(system, k) for k in order if k not in at_risk]
        return cls(order, pivots, system)

    def solve(self, force: Array, inflow: Sequence[Array] | Array) -> list[Array]:
        """Return the share in each compartment, given the inflow to each."""
        system = Flows(self.rest.at(force), {})
        at_risk = self.order[len(self.pivots) :]
        pivots = self.pivots + [_eliminate(system, k) for k in at_risk]
        eliminated = list(zip(self.order, pivots, strict=True))

        # Forward substitution: each compartment passes its inflow on to the later ones.
        arrivals = list(inflow)
        for k, pivot in eliminated:
            for j, share in pivot.onward.items():
                arrivals[j] = arrivals[j] + share * arrivals[k]

        # Back substitution: each share follows from those of the later compartments.
        shares: dict[int, Array] = {}
        for count, (k, pivot) in enumerate(reversed(eliminated)):
            arriving = arrivals[k]
            for i, rate in _rates_at(pivot.constant, pivot.slope, force).items():
                arriving = arriving + rate * shares[i]
            if count % _DIVIDE_EVERY == 0 or k in at_risk:
                # Adding 0 · force gives the divisor the shape of the dividend.
                shares[k] = arriving / (pivot.leaving + 0 * force)
            else:
                shares[k] = arriving * pivot.stay
        return [shares[k] for k in range(len(shares))]


def _rates_at(
    constant: dict[Key, Array], slope: dict[Key, Weight], force: Array
) -> dict[Key, Array]:
    """Return `constant + slope · force` for every key that either has."""
    rates = dict(constant)
    for key, weight in slope.items():
        _add(rates, key, weighted(weight, force))
    return rates


def _add(table: dict[Key, Numbers], key: Key, term: Weight) -> None:
    """Add to an entry of a sparse table, in which an absent entry is 0 and None is 1."""
    if key in table:
        term = total([1.0 if x is None else x for x in (table[key], term)])
    table[key] = term


def _eliminate(system: Flows, k: int) -> _Pivot:
    """Take compartment k out of `system`, and return what back substitution needs of it.

    No flow out of k may depend on the force.
    """
    leaving = system.constant.pop((k, k))
    stay = 1 / leaving
    targets = [j for i, j in system.constant if i == k]
    onward = {j: system.constant.pop((k, j)) * stay for j in targets}
    constant = _bypass(system.constant, k, onward)
    slope = _bypass(system.slope, k, onward)
    return _Pivot(leaving, stay, onward, constant, slope)


def _bypass(rates: dict[Edge, Numbers], k: int, onward: dict[int, Array]) -> dict[int, Numbers]:
    """Replace each path i → k → j in `rates` by a direct flow. Return the rates into k."""
    sources = [i for i, j in rates if j == k]
    incoming = {i: rates.pop((i, k)) for i in sources}
    for i, rate in incoming.items():
        for j, share in onward.items():
            through_k = weighted(rate, share)
            if i == j:
                _add(rates, (i, i), -through_k)  # those who return have not left
            else:
                _add(rates, (i, j), through_k)
    return incoming


@lru_cache(64)
def _markowitz_order(
    compartments: int, pattern: frozenset[Edge], at_risk: frozenset[int]
) -> tuple[int, ...]:
    """Return the order of elimination, with the compartments at risk last.

    By Markowitz's rule, the next is the one with the least product of flows in and flows out,
    which bounds the number of flows that its elimination adds. A tie goes to the last declared.
    """
    edges = set(pattern)

    def paths_through(k: int) -> list[Edge]:
        sources = [i for i, j in edges if j == k]
        targets = [j for i, j in edges if i == k]
        return list(itertools.product(sources, targets))

    order = []
    remaining = set(range(compartments))
    while remaining:
        chosen = min(remaining, key=lambda k: (k in at_risk, len(paths_through(k)), -k))
        order.append(chosen)
        remaining.remove(chosen)
        edges.update(paths_through(chosen))
        edges = {(i, j) for i, j in edges if i != j and chosen not in (i, j)}
    return tuple(order)
