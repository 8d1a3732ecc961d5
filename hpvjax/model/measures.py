"""What can be measured in a state.

A share adds up compartments, and a rate adds up flows. With m that plain sum, and m₀ its
equilibrium before any vaccination, what is observed is

    times · (m + m₀ · (1 / explained - 1))

The second term is the *background*: the part that has other causes, and so never changes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Model, State, force_of_infection
from hpvjax.model.history import VACCINATED, History, Measure
from hpvjax.model.population import Population
from hpvjax.runtime.arrays import Numbers, namespace

Background = list[Array | None]  # by measure; None where the model explains all of it
Exposed = dict[int, Array]  # by compartment: its share times the force of infection
Measured = Float[Array, "measure sex activity age"]


def has_background(model: Model) -> bool:
    return any(share is not None for share in model.rates.explained)


def background_of(model: Model, equilibrium: State) -> Background:
    plain = _plain_values(model, equilibrium, exposure_of(model, equilibrium))
    return [
        None if explained is None else value * (1 / explained - 1)
        for value, explained in zip(plain, model.rates.explained, strict=True)
    ]


def exposed_compartments(model: Model) -> list[int]:
    """Those from which the force of infection drives a flow that is measured."""
    history = model.history
    measured = {part for measure in model.declaration.measures for part in measure.parts}
    return sorted({history.place(x.source) for x in history.infections if x.name in measured})


def exposure_of(model: Model, state: State) -> Exposed:
    force = force_of_infection(model, state)
    return {k: force * state[k] for k in exposed_compartments(model)}


def observe(
    model: Model,
    state: State,
    background: Background | None = None,
    exposed: Exposed | None = None,
) -> Measured:
    """Each measure in each group, in its own unit.

    Measures are linear in the state and in `exposed`, so the means of those give their means.
    """
    if exposed is None:
        exposed = exposure_of(model, state)
    values = _plain_values(model, state, exposed)
    if background is not None:
        values = [
            value if other_causes is None else value + other_causes
            for value, other_causes in zip(values, background, strict=True)
        ]
    return jnp.stack([weighted(*pair) for pair in zip(model.rates.times, values, strict=True)])


def _plain_values(model: Model, state: State, exposed: Exposed) -> list[Array]:
    return [
        measure.per * _by_status(model, measure, state, exposed).sum(axis=0)
        for measure in model.declaration.measures
    ]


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


def people_in(history: History, population: Population, states: Numbers) -> Numbers:
    """From shares in [time, compartment, ...] to people in the compartments that are reported."""
    reported_as = np.array(history.reported_as)
    shares = [
        states[:, np.flatnonzero(reported_as == name)].sum(axis=1) for name in history.reported
    ]
    return namespace(states).stack(shares, axis=1) * population.sizes
