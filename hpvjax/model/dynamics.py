"""The model as a vector field.

A state holds each compartment's *share* of its group. `status` has one entry without vaccination,
and more with it. The paper's model has 5 × 2 × 4 × 9 = 360 states.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from hpvjax.model.balance import infectiousness
from hpvjax.model.history import History, Measure
from hpvjax.model.mixing import Mixing, build_mixing
from hpvjax.model.rates import Ranges, Rates, build_rates, conditions
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import namespace

FEW_AGES = 16
State = Float[Array, "compartment status sex activity age"]


@dataclass(frozen=True)
class Declaration:
    """All of a model but its parameters' values. Hashable, so that it is static under jit."""

    structure: Structure
    history: History
    measures: tuple[Measure, ...]
    r0_decides: bool = True  # whether the infection persists exactly when R0 > 1
    ranges: Ranges = ()


class Statuses(NamedTuple):
    """How the vaccination statuses differ."""

    susceptibility: Float[Array, " status"]
    entry: Float[Array, "status sex"]  # shares of those who enter the first age group
    transitions: Float[Array, "to status"] | None = None  # rates a year


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """The model at one value of its parameters."""

    declaration: Declaration = field(metadata={"static": True})
    rates: Rates
    mixing: tuple[Mixing, Mixing]
    # The same factors written out, which is quicker for one state at a time.
    age_mixing: Float[Array, "sex age age"]
    activity_mixing: Float[Array, "sex activity activity"]
    initial_infected: Array
    statuses: Statuses
    is_possible: Bool[Array, ""]  # if not, as with a negative rate, every solve gives NaN

    @property
    def structure(self) -> Structure:
        return self.declaration.structure

    @property
    def history(self) -> History:
        return self.declaration.history


def build_model(
    declaration: Declaration, parameters: Mapping[str, Any], changes: Sequence[NewValue] = ()
) -> Model:
    """From parameters as `Scope` takes them. If none is JAX's, the model is in NumPy."""
    history, measures = declaration.history, declaration.measures
    scope = Scope(declaration.structure, parameters, changes)
    rates = build_rates(history, measures, scope)
    mixing = build_mixing(declaration.structure, scope)
    initial_infected = scope["initial_infected"]

    xp = namespace(*parameters.values(), *(change.is_on for change in changes))
    holds = [
        condition.holds
        for condition in conditions(history, measures, declaration.ranges, rates, scope)
    ]
    is_possible = xp.all(reduce(operator.and_, holds, True))
    return Model(
        declaration,
        rates._replace(transmission=xp.where(is_possible, rates.transmission, np.nan)),
        mixing,
        xp.stack([sex.age.dense() for sex in mixing]),
        xp.stack([sex.activity.dense() for sex in mixing]),
        xp.asarray(initial_infected),
        Statuses(xp.ones(1), xp.ones((1, 2))),
        is_possible,
    )


def initial_state(model: Model) -> State:
    """The infection's introduction: a small share of every group is infected."""
    history, infected = model.history, model.initial_infected
    shares = jnp.zeros(len(history.compartments)).at[0].set(1 - infected)
    shares = shares.at[history.place(history.infections[0].target)].add(infected)
    shape = (len(shares), 1, *model.structure.sizes.shape)
    return jnp.broadcast_to(shares.reshape(-1, 1, 1, 1, 1), shape)


def force_of_infection(model: Model, state: State) -> Float[Array, "status sex activity age"]:
    partners = infectiousness(model.rates.infectious, state).sum(axis=0)[::-1]
    # With few groups, a call to a matrix library costs more than its arithmetic.
    mixed = (model.activity_mixing[..., None] * partners[:, None]).sum(axis=2)
    if model.structure.ages > FEW_AGES:
        exposure = mixed @ model.age_mixing.mT
    else:
        exposure = (mixed[:, :, None] * model.age_mixing[:, None]).sum(axis=3)
    return model.statuses.susceptibility[:, None, None, None] * model.rates.transmission * exposure


def arrivals(model: Model, state: State) -> State:
    """The flow into each group from the one below it in age, and from other statuses."""
    is_first = np.arange(len(state)) == 0
    entering = is_first.reshape(-1, 1, 1, 1, 1) * model.statuses.entry[..., None, None]
    entering = jnp.broadcast_to(entering, (*state.shape[:-1], 1))
    # In a stable population, a group's shares turn over at its own rate of ageing.
    inflow = jnp.concatenate([entering, state[..., :-1]], axis=-1) * (1 / model.structure.widths)
    if model.statuses.transitions is not None:
        moves = model.statuses.transitions[:, :, None, None, None] * state[:, None]
        inflow += moves.sum(axis=2)
    return inflow


def departure_rate(model: Model) -> Array:
    """The rate of leaving a group, by ageing or for another status."""
    rate = jnp.asarray(1 / model.structure.widths)
    if model.statuses.transitions is not None:
        rate = rate + model.statuses.transitions.sum(axis=0)[:, None, None, None]
    return rate


def vector_field(time: object, state: State, model: Model) -> State:
    """The rate of change of the state, with the signature that diffrax expects."""
    change = [jnp.zeros_like(share) for share in state]
    for (source, target), rate in model.rates.flows.at(force_of_infection(model, state)).items():
        moving = rate * state[source]
        change[source], change[target] = change[source] - moving, change[target] + moving
    return jnp.stack(change) + arrivals(model, state) - departure_rate(model) * state
