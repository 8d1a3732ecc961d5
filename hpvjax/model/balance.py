"""One group's balance of people, at a given force of infection.

An equilibrium and an implicit Runge-Kutta stage both come down to `flows(x) + inflow = outflow ·
x`. That is a small linear system whose pattern is known while tracing, so it is eliminated
symbolically and only the flows that exist cost anything. Its matrix is diagonally dominant by
columns, so any order of elimination is stable without pivoting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax

from hpvjax.model.history import Edge
from hpvjax.runtime.arrays import Numbers, namespace

Key = TypeVar("Key", int, Edge)
Weight = Array | None  # None is exactly 1, which spares a product in the innermost loops
# XLA computes a product again wherever it is used, which along a chain of compartments costs the
# square of its length. It keeps a quotient of two arrays of one shape, so every so often we divide.
_LONGEST_RECOMPUTED = 3


class Flows(NamedTuple):
    """A person moves along an edge at `constant + slope · force`. What is always 0 is absent."""

    constant: dict[Edge, Array]
    slope: dict[Edge, Weight]

    def at(self, force: Array) -> dict[Edge, Array]:
        return _at(self.constant, self.slope, force)


def weighted(weight: Weight, x: Array) -> Array:
    return x if weight is None else weight * x


def total(terms: Sequence[Numbers]) -> Numbers:
    """A sum that adds no 0 to its first term."""
    return sum(terms[1:], terms[0]) if terms else 0.0


def infectiousness(weights: dict[int, Weight], shares: Sequence[Array] | Array) -> Array:
    return total([weighted(weight, shares[k]) for k, weight in weights.items()])


class _Pivot(NamedTuple):
    """A compartment, against those that are eliminated after it."""

    leaving: Array  # the rate, less returns by way of the earlier ones
    years: Array  # its inverse
    onward: dict[int, Array]  # the share of its arrivals that goes on to each
    constant: dict[int, Array]  # the rate into it from each
    slope: dict[int, Weight]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Balance:
    """`prepare` eliminates the compartments that the force does not empty; `solve`, the rest."""

    order: tuple[int, ...] = field(metadata={"static": True})
    outflow: Array
    pivots: list[_Pivot]
    rest: Flows  # in which the edge (k, k) is the whole rate of leaving k

    @classmethod
    def prepare(cls, flows: Flows, outflow: Array, compartments: int) -> "Balance":
        system = Flows(flows.constant | {(k, k): outflow for k in range(compartments)}, {})
        system.slope.update(flows.slope)
        for rates, table in ((flows.constant, system.constant), (flows.slope, system.slope)):
            for (source, _), rate in rates.items():
                _add(table, (source, source), rate)
        exposed = frozenset(source for source, _ in flows.slope)
        order = _order(compartments, frozenset({*flows.constant, *flows.slope}), exposed)
        return cls(
            order, outflow, [_eliminate(system, k) for k in order if k not in exposed], system
        )

    def solve(self, force: Array, inflow: Sequence[Array] | Array) -> list[Array]:
        system = Flows(self.rest.at(force), {})
        pivots = self.pivots + [_eliminate(system, k) for k in self.order[len(self.pivots) :]]
        shares = list(inflow)
        for k, pivot in zip(self.order, pivots, strict=True):
            for j, share in pivot.onward.items():
                shares[j] = shares[j] + share * shares[k]
        for place, (k, pivot) in enumerate(zip(self.order[::-1], pivots[::-1], strict=True)):
            rates = _at(pivot.constant, pivot.slope, force)
            arriving = sum((rate * shares[i] for i, rate in rates.items()), shares[k])
            is_kept = place % _LONGEST_RECOMPUTED == 0 or k in self.order[len(self.pivots) :]
            shares[k] = (
                arriving / (pivot.leaving + 0 * force) if is_kept else arriving * pivot.years
            )
        return shares

    def age_profile(self, force: Array, weights: dict[int, Weight]) -> tuple[list[Array], Array]:
        """Follow those who enter through the first axis, age: their shares and infectiousness.

        `outflow` must be the rate of ageing. With a NumPy `force`, nothing is compiled.
        """

        def age_on(younger: list[Array], group: tuple) -> tuple[list[Array], tuple]:
            balance, force, weights = group
            shares = balance.solve(force, [balance.outflow * share for share in younger])
            return shares, (shares, infectiousness(weights, shares))

        xp, ages = namespace(force), len(force)
        groups = jax.tree.map(
            lambda x: xp.broadcast_to(x, (ages, *x.shape[1:])), (self, force, weights)
        )
        shares = [xp.zeros_like(force[0]) + (k == 0) for k in range(len(self.order))]
        if isinstance(force, Array):
            return lax.scan(age_on, shares, groups)[1]
        (leaves, layout), profile = jax.tree.flatten(groups), []
        for group in zip(*leaves, strict=True):
            shares, kept = age_on(shares, layout.unflatten(group))
            profile.append(kept)
        return jax.tree.map(lambda *by_age: xp.stack(by_age), *profile)


def _at(constant: dict[Key, Array], slope: dict[Key, Weight], force: Array) -> dict[Key, Array]:
    rates = dict(constant)
    for key, weight in slope.items():
        _add(rates, key, weighted(weight, force))
    return rates


def _add(table: dict[Key, Numbers], key: Key, term: Weight) -> None:
    if key in table:
        term = total([1.0 if x is None else x for x in (table[key], term)])
    table[key] = term


def _eliminate(system: Flows, k: int) -> _Pivot:
    """Take k out of the system, and send on to their next stop all who would pass through it."""
    leaving = system.constant.pop((k, k))
    years = 1 / leaving
    onward = {j: system.constant.pop((i, j)) * years for i, j in list(system.constant) if i == k}
    feeding: list[dict[int, Numbers]] = []
    for table in system:
        feeding.append({i: table.pop((i, j)) for i, j in list(table) if j == k})
        for i, rate in feeding[-1].items():
            for j, share in onward.items():
                passing = weighted(rate, share)
                _add(table, (i, j), -passing if i == j else passing)
    return _Pivot(leaving, years, onward, *feeding)


@lru_cache(64)
def _order(compartments: int, pattern: frozenset[Edge], exposed: frozenset[int]) -> tuple[int, ...]:
    """Markowitz's rule: next is the one that adds the fewest edges. The exposed come last."""
    edges, order = set(pattern), list[int]()

    def passing(k: int) -> list[Edge]:
        return [(i, j) for i, into in edges if into == k for out, j in edges if out == k]

    while left := [k for k in range(compartments) if k not in order]:
        order.append(k := min(left, key=lambda k: (k in exposed, len(passing(k)), -k)))
        edges = {(i, j) for i, j in (*edges, *passing(k)) if i != j and k not in (i, j)}
    return tuple(order)
