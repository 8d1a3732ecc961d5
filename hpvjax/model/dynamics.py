"""The model as a vector field.

A state holds each compartment's *share* of its group, with these axes:

- `layer`: the infection itself and, with persistent antibodies, a second copy in which S, I, G
  and N are the never-converted and P, which nobody leaves, is everyone else;
- `status`: one entry without vaccination, more with it.

With one layer and one status, the default structure has 5 × 2 × 4 × 9 = 360 states.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.infection import COMPARTMENTS, INFECTED, SUSCEPTIBLE, Rates, flows
from hpvjax.model.mixing import Mixing, build_mixing, namespace
from hpvjax.model.structure import Structure

State = Float[Array, "compartment layer status sex activity age"]


class Statuses(NamedTuple):
    """How the vaccination statuses differ."""

    susceptibility: Float[Array, " status"]
    entry: Float[Array, "status sex"]  # shares of those who enter the first age group
    transitions: Float[Array, "to status"] | None = None  # rates a year


class Model(eqx.Module):
    """The model at one value of its parameters."""

    structure: Structure = eqx.field(static=True)
    rates: Rates
    mixing: tuple[Mixing, Mixing]
    # The same factors written out, which is quicker for one state at a time.
    age_mixing: Float[Array, "sex age age"]
    activity_mixing: Float[Array, "sex activity activity"]
    initial_infected: Array
    statuses: Statuses

    @property
    def layers(self) -> int:
        return 2 if self.structure.seropositivity == "persistent" else 1

    @property
    def layered_rates(self) -> Rates:
        """The rates, for all layers of a state at once."""
        if self.layers == 1 or self.rates.waning is None:
            return self.rates
        waning = self.rates.waning[0]
        of_antibodies = jnp.stack([waning, jnp.zeros_like(waning)])[:, None]
        return self.rates._replace(waning=(waning, of_antibodies))


def build_model(structure: Structure, parameters: Mapping[str, Array]) -> Model:
    """A value by age has the shape (age,), and one by activity (activity, 1)."""
    xp = namespace(parameters["TRm"])

    def by_sex(name: str) -> Array:
        values = (xp.atleast_2d(parameters.get(name + sex, xp.inf)) for sex in "mf")
        return xp.stack(xp.broadcast_arrays(*values))

    wanes = "DIm" in parameters or "DIf" in parameters
    rates = Rates(
        transmission=by_sex("TR"),
        warts=1 / by_sex("WIP"),
        clearance=1 / by_sex("DAI"),
        cure=1 / by_sex("DWT"),
        seroconversion=by_sex("PSC"),
        waning=(1 / by_sex("DI"), 1 / by_sex("DI")) if wanes else None,
    )
    mixing = build_mixing(structure, parameters)
    return Model(
        structure,
        rates,
        mixing,
        xp.stack([sex.age.dense() for sex in mixing]),
        xp.stack([sex.activity.dense() for sex in mixing]),
        xp.asarray(parameters["initial_infected"]),
        Statuses(xp.ones(1), xp.ones((1, 2))),
    )


def initial_state(model: Model) -> State:
    """The infection's introduction: a small share of every group is infected."""
    infected = model.initial_infected
    shares = jnp.zeros(len(COMPARTMENTS)).at[SUSCEPTIBLE].set(1 - infected)
    shares = shares.at[INFECTED].set(infected)
    shape = (len(COMPARTMENTS), model.layers, 1, *model.structure.sizes.shape)
    return jnp.broadcast_to(shares.reshape(-1, 1, 1, 1, 1, 1), shape)


def force_of_infection(model: Model, state: State) -> Float[Array, "status sex activity age"]:
    partners = state[INFECTED, 0].sum(axis=0)[::-1]
    # Not `@`: at these sizes, a call to a matrix library costs more than its arithmetic.
    mixed = (model.activity_mixing[..., None] * partners[:, None]).sum(axis=2)
    exposure = (mixed[:, :, None] * model.age_mixing[:, None]).sum(axis=3)
    return model.statuses.susceptibility[:, None, None, None] * model.rates.transmission * exposure


def arrivals(model: Model, state: State) -> State:
    """The flow into each group from the one below it in age, and from other statuses."""
    is_susceptible = np.arange(len(COMPARTMENTS)) == SUSCEPTIBLE
    entering = is_susceptible.reshape(-1, 1, 1, 1, 1, 1) * model.statuses.entry[..., None, None]
    entering = jnp.broadcast_to(entering, (*state.shape[:-1], 1))
    # Sizes are in proportion to widths, so as shares a group gains at its own rate of ageing.
    inflow = jnp.concatenate([entering, state[..., :-1]], axis=-1) * (1 / model.structure.widths)
    if model.statuses.transitions is not None:
        moves = model.statuses.transitions[:, :, None, None, None] * state[:, :, None]
        inflow += moves.sum(axis=3)
    return inflow


def departure_rate(model: Model) -> Array:
    """The rate of leaving a group, by ageing or for another status."""
    rate = jnp.asarray(1 / model.structure.widths)
    if model.statuses.transitions is not None:
        rate = rate + model.statuses.transitions.sum(axis=0)[:, None, None, None]
    return rate


def vector_field(time: object, state: State, model: Model) -> State:
    """The rate of change of the state, with the signature that diffrax expects."""
    infection = flows(model.layered_rates, force_of_infection(model, state), state)
    return jnp.stack(infection) + arrivals(model, state) - departure_rate(model) * state
