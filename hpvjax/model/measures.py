"""What can be measured in a state, for one type and for a set of types.

A share adds up compartments, and a rate adds up flows. One type's value x is that plain sum
multiplied by the measure's `times`. For a set that holds k types with the value x,

    a rate is   Σ k · x
    a share is  1 - Π (1 - x)^k

The share is that of the people who have any of the types. Types are independent only among people
who are alike, so it is taken in each group of people, and among the never and the ever vaccinated
apart. With X₀ the value of all types at the equilibrium before any vaccination, the set of all
types also has the *background* X₀ · (1 / explained - 1), which has other causes.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Model, State, force_of_infection
from hpvjax.model.history import VACCINATED, History, Measure
from hpvjax.model.population import Population
from hpvjax.runtime.arrays import Numbers, namespace

Exposed = dict[int, Array]  # by compartment: its share times the force of infection
Measured = Float[Array, "*any measure sex activity age"]
_NEXT_TO_NOBODY = 1e-12  # as a share of a group


class Reading(NamedTuple):
    """One type's measures, with what it takes to combine them with another's."""

    measures: Measured
    # Both are None before any vaccination.
    in_vaccinated: Measured | None = None  # the part of each share that the ever vaccinated make up
    vaccinated: Float[Array, "*any sex activity age"] | None = None  # their share of each group


def exposed_compartments(model: Model) -> list[int]:
    """Those from which the force of infection drives a flow that is measured."""
    history = model.history
    measured = {part for measure in model.declaration.measures for part in measure.parts}
    return sorted({history.place(x.source) for x in history.infections if x.name in measured})


def exposure_of(model: Model, state: State) -> Exposed:
    force = force_of_infection(model, state)
    return {k: force * state[k] for k in exposed_compartments(model)}


def observe(model: Model, state: State, exposed: Exposed | None = None) -> Measured:
    """One type's value of each measure in each group, in the measure's own unit.

    Measures are linear in the state and in `exposed`, so the means of those give their means.
    """
    if exposed is None:
        exposed = exposure_of(model, state)
    return _scaled(
        model, [_by_status(model, x, state, exposed) for x in model.declaration.measures]
    )


def read(model: Model, state: State, exposed: Exposed | None = None) -> Reading:
    """`observe`, in a state that has vaccination statuses."""
    in_vaccinated = [
        jnp.zeros_like(state[0]) if x.is_rate else _by_status(model, x, state, {})[1:]
        for x in model.declaration.measures
    ]
    return Reading(
        measures=observe(model, state, exposed),
        in_vaccinated=_scaled(model, in_vaccinated),
        vaccinated=state[:, 1:].sum(axis=(0, 1)),
    )


def carrying_in(model: Model, state: State) -> Array:
    """The share of each group who carry the infection, whatever their status."""
    return total([share for k in model.history.carriers for share in state[k]])


def _scaled(model: Model, by_status: list[Array]) -> Measured:
    terms = zip(model.declaration.measures, model.rates.times, by_status, strict=True)
    return jnp.stack([weighted(times, measure.per * x.sum(axis=0)) for measure, times, x in terms])


def _by_status(model: Model, measure: Measure, state: State, exposed: Exposed) -> Array:
    """What the measure adds up, for each person of the group."""
    history = model.history
    if measure == VACCINATED:
        return state[:, 1:].sum(axis=0)
    if not measure.is_rate:
        return total([state[history.place(name)] for name in measure.parts])
    flows = model.rates.flows
    edge_of = {flow.name: history.edge(flow) for flow in history.flows}
    edges = [edge_of[name] for name in measure.parts]
    moving = [flows.constant[edge] * state[edge[0]] for edge in edges if edge in flows.constant]
    moving += [
        weighted(flows.slope[edge], exposed[edge[0]]) for edge in edges if edge in flows.slope
    ]
    return total(moving or [jnp.zeros_like(state[0])])


def unchanged_beside(measures: Sequence[Measure], before: Measured, other: Reading) -> Reading:
    """The reading of a type that stays as it was `before`, while people are vaccinated."""
    assert other.vaccinated is not None
    is_coverage = np.array([measure == VACCINATED for measure in measures])[:, None, None, None]
    return Reading(
        measures=jnp.where(is_coverage, other.measures, before),
        in_vaccinated=before * other.vaccinated[..., None, :, :, :],
        vaccinated=other.vaccinated,
    )


def combine(
    measures: Sequence[Measure], readings: Sequence[Reading], counts: list[int]
) -> list[Array]:
    """Each measure of a set that holds so many types with each reading."""
    types = [x for x, count in zip(readings, counts, strict=True) for _ in range(count)]
    values = []
    for place, measure in enumerate(measures):
        of_measure = np.s_[..., place, :, :, :]
        if measure == VACCINATED or len(types) == 1:
            values.append(types[0].measures[of_measure])
        elif measure.is_rate:
            values.append(total([x.measures[of_measure] for x in types]))
        else:
            values.append(measure.per * _share_with_any(types, of_measure, measure.per))
    return values


def _share_with_any(types: list[Reading], of_measure: tuple, per: int) -> Array:
    shares = [x.measures[of_measure] / per for x in types]
    ever = types[0].vaccinated
    if ever is None:
        return reduce(_either, shares)
    in_ever = [x.in_vaccinated[of_measure] / per for x in types if x.in_vaccinated is not None]
    in_never = [share - part for share, part in zip(shares, in_ever, strict=True)]
    return _with_any_among(ever, in_ever) + _with_any_among(1 - ever, in_never)


def _with_any_among(people: Array, with_each: list[Array]) -> Array:
    """All are shares of the whole group."""
    is_anybody = people > _NEXT_TO_NOBODY
    inverse = jnp.where(is_anybody, 1 / jnp.where(is_anybody, people, 1), 0)
    return people * reduce(_either, [x * inverse for x in with_each])


def _either(a: Array, b: Array) -> Array:
    """1 - (1 - a)(1 - b), in a form that keeps the digits of tiny shares."""
    return a + b - a * b


def has_background(model: Model) -> bool:
    return any(share is not None for share in model.rates.explained)


def background_of(model: Model, of_all_types: Measured) -> Measured:
    """What has other causes, from the value of all types at the equilibrium."""
    return jnp.stack(
        [
            jnp.zeros_like(value) if explained is None else value * (1 / explained - 1)
            for value, explained in zip(of_all_types, model.rates.explained, strict=True)
        ]
    )


def people_in(history: History, population: Population, states: Numbers) -> Numbers:
    """From shares in [time, compartment, ...] to people in the compartments that are reported."""
    reported_as = np.array(history.reported_as)
    shares = [
        states[:, np.flatnonzero(reported_as == name)].sum(axis=1) for name in history.reported
    ]
    return namespace(states).stack(shares, axis=1) * population.sizes
