"""What can be measured in a state."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Declaration, Model, State, force_of_infection
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace

Exposed = dict[int, Array]  # the force of infection times some compartments' shares
Measured = Float[Array, "measure sex activity age"]


def has_background(model: Model) -> bool:
    """Whether `observe` needs the equilibrium, because some of a measure has other causes."""
    return any(share is not None for share in model.rates.explained)


def background(model: Model, equilibrium: State) -> list[Array | None]:
    """The part of each measure that has other causes, and so never changes."""
    return [
        None if share is None else plain * (1 / share - 1)
        for plain, share in zip(_plain(model, equilibrium), model.rates.explained, strict=True)
    ]


def exposed_compartments(model: Model) -> list[int]:
    """Those from which the force drives a flow that is measured."""
    history, parts = model.history, {x for m in model.declaration.measures for x in m.parts}
    return sorted({history.place(x.source) for x in history.infections if x.name in parts})


def exposure_of(model: Model, state: State) -> Exposed:
    force = force_of_infection(model, state)
    return {k: force * state[k] for k in exposed_compartments(model)}


def observe(
    model: Model,
    state: State,
    others: list[Array | None] | None = None,
    exposed: Exposed | None = None,
) -> Measured:
    """Each measure in each group, in its own unit. `others` is the `background`, if any.

    Measures are linear in the state and in `exposed`, so the means of those give their means.
    """
    values = _plain(model, state, exposed)
    if others is not None:
        values = [x if more is None else x + more for x, more in zip(values, others, strict=True)]
    return jnp.stack([weighted(*pair) for pair in zip(model.rates.times, values, strict=True)])


def _plain(model: Model, state: State, exposed: Exposed | None = None) -> list[Array]:
    history, (constant, slope) = model.history, model.rates.flows
    exposed = exposure_of(model, state) if exposed is None else exposed
    edges = {flow.name: history.edge(flow) for flow in history.flows}

    def amount(measure: Measure) -> Array:
        if measure == VACCINATED:
            return state[:, 1:].sum(axis=0)
        if not measure.is_rate:
            return total([state[history.place(name)] for name in measure.parts])
        own = [edges[name] for name in measure.parts]
        moving = [constant[e] * state[e[0]] for e in own if e in constant]
        moving += [weighted(slope[e], exposed[e[0]]) for e in own if e in slope]
        return total(moving or [jnp.zeros_like(state[0])])

    return [measure.per * amount(measure).sum(axis=0) for measure in model.declaration.measures]


def people_in(declaration: Declaration, states: Numbers) -> Numbers:
    """From shares in [time, compartment, ...] to people in the compartments that are reported."""
    history = declaration.history
    parts = (np.flatnonzero(np.array(history.reported_as) == name) for name in history.reported)
    shares = namespace(states).stack([states[:, places].sum(axis=1) for places in parts], axis=1)
    return shares * declaration.structure.sizes


def over_activity(
    structure: Structure, by_group: Float[Array, "*any activity age"]
) -> Float[Array, "*any age"]:
    return (by_group * np.asarray(structure.activity_shares)[:, None]).sum(axis=-2)
