"""The model as a vector field.

It is that of Korostil, Peters, Cornebise and Regan, "Adaptive Markov chain Monte Carlo forward
simulation for statistical analysis in epidemic modelling of human papillomavirus", for any natural
history. Each compartment gains and loses by the history's flows, by ageing, and by changes of
vaccination status.

A state holds each compartment's *share* of its group. The axis `status` has one entry without
vaccination, and more with it. The paper's model has 5 × 2 × 4 × 9 = 360 states.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from hpvjax.model.balance import infectiousness, total
from hpvjax.model.history import History, Measure
from hpvjax.model.mixing import Mixing, build_mixing
from hpvjax.model.population import Population
from hpvjax.model.rates import Ranges, Rates, build_rates, conditions
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.screening import Pathway
from hpvjax.model.structure import Structure
from hpvjax.model.types import POOLED, TypeGroup
from hpvjax.runtime.arrays import namespace

State = Float[Array, "compartment status sex activity age"]
Flat = Float[Array, " status*sex*activity*age"]  # one compartment, in the form that vectorises best
# With fewer age groups, a call to a matrix library costs more than its arithmetic.
_FEW_AGES = 16


@dataclass(frozen=True)
class Declaration:
    """All of a model but its numbers. Hashable, so that it is static under jit."""

    structure: Structure
    history: History
    measures: tuple[Measure, ...]
    r0_decides: bool = True  # whether the infection persists exactly when R0 > 1
    ranges: Ranges = ()
    groups: tuple[TypeGroup, ...] = (POOLED,)
    is_stiff: bool = False  # whether it ages by groups, with a flow too fast for explicit steps
    parts: int = 1  # into which a cohort's passage is cut


class Statuses(NamedTuple):
    """How the vaccination statuses differ. The first is that of the unvaccinated."""

    susceptibility: Float[Array, " status"]
    entry: Float[Array, "status sex"]  # shares of those who enter the first age group
    transitions: Float[Array, "to status"] | None = None  # rates a year
    # What each status gains, for each unvaccinated person who ages into a later group.
    on_ageing: Float[Array, "status sex age"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """The model of one type, at one value of its parameters."""

    declaration: Declaration = field(metadata={"static": True})
    differs_by_activity: bool = field(metadata={"static": True})  # in any rate
    population: Population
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

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment: status, sex, activity and age."""
        return len(self.statuses.susceptibility), *self.structure.shape

    def flat(self, by_group: Array | np.ndarray) -> Flat:
        return jnp.broadcast_to(by_group, self.shape).ravel()


def build_models(
    declaration: Declaration,
    population: Population,
    parameters_by_group: Sequence[Mapping[str, Any]],
    changes: Sequence[NewValue] = (),
    pathways: Sequence[Pathway] = (),
    unknowns: Mapping[str, Any] | None = None,
) -> list[Model]:
    """Return the model of each group of types, from parameters as `Scope` takes them.

    The models have the same flows, and share their mixing. If no number is JAX's, they are NumPy's.
    `unknowns` are the further numbers that the pathways name.
    """
    history = declaration.history
    measures = declaration.measures
    scopes = [
        Scope(declaration.structure, {**x, **(unknowns or {})}, changes)
        for x in parameters_by_group
    ]
    rates_by_group = [build_rates(history, measures, scope, pathways) for scope in scopes]
    mixing = build_mixing(population, scopes[0])
    initial_infected = [scope["initial_infected"] for scope in scopes]

    numbers = [number for parameters in parameters_by_group for number in parameters.values()]
    xp = namespace(population.people, *numbers, *(change.is_on for change in changes))
    holds = [
        condition.holds
        for rates, scope in zip(rates_by_group, scopes, strict=True)
        for condition in conditions(history, measures, declaration.ranges, rates, scope)
    ]
    is_possible = reduce(operator.and_, map(xp.all, holds), xp.asarray(True))
    shared = partial(
        Model,
        declaration=declaration,
        differs_by_activity=any(scope.differs_by_activity for scope in scopes),
        population=population,
        mixing=mixing,
        age_mixing=xp.stack([sex.age.dense() for sex in mixing]),
        activity_mixing=xp.stack([sex.activity.dense() for sex in mixing]),
        statuses=Statuses(susceptibility=xp.ones(1), entry=xp.ones((1, 2))),
        is_possible=is_possible,
    )
    # A flow that only some groups have is 0 in the others.
    absent: dict = {edge: np.zeros((2, 1, 1)) for x in rates_by_group for edge in x.flows.constant}
    models = []
    for rates, introduced in zip(rates_by_group, initial_infected, strict=True):
        rates = rates._replace(
            transmission=xp.where(is_possible, rates.transmission, np.nan),
            flows=rates.flows._replace(constant=absent | rates.flows.constant),
        )
        models.append(shared(rates=rates, initial_infected=xp.asarray(introduced)))
    return models


def initial_state(model: Model) -> State:
    """Return the infection's introduction, at which a small share of every group is infected."""
    history = model.history
    newly_infected = history.place(history.infections[0].target)
    shares = jnp.zeros(len(history.compartments)).at[0].set(1 - model.initial_infected)
    shares = shares.at[newly_infected].add(model.initial_infected)
    return jnp.broadcast_to(
        shares.reshape(-1, 1, 1, 1, 1), (len(shares), 1, *model.structure.shape)
    )


def force_of_infection(model: Model, state: State) -> Float[Array, "status sex activity age"]:
    by_status = infectiousness(model.rates.infectious, state)
    by_activity = _small_product(model.activity_mixing, total(list(by_status))[::-1])
    if model.structure.ages > _FEW_AGES:
        partners = jnp.matmul(by_activity, model.age_mixing.mT, precision="highest")
    else:
        partners = _small_product(by_activity, model.age_mixing.mT)
    return model.statuses.susceptibility[:, None, None, None] * model.rates.transmission * partners


def _small_product(left: Array, right: Array) -> Array:
    """Return `left @ right` for each sex, written out term by term."""
    return total([left[:, :, k, None] * right[:, None, k] for k in range(right.shape[1])])


def arrivals(model: Model, state: State) -> State:
    """Return the inflow to each group: from the age below, from outside, or from other statuses."""
    statuses = model.statuses
    ageing = model.population.ageing
    is_youngest = np.arange(len(ageing)) == 0
    from_younger = model.flat(np.where(is_youngest, 0, ageing))
    inflows = []
    for share in state:
        share = share.ravel()
        # Age is the last axis, so the group below is the element before.
        inflow = from_younger * jnp.pad(share[:-1], (1, 0))
        if statuses.on_ageing is not None:
            gains = model.flat(statuses.on_ageing[:, :, None]).reshape(len(statuses.on_ageing), -1)
            inflow += (gains * inflow[: gains.shape[1]]).ravel()
        if statuses.transitions is not None:
            by_status = share.reshape(len(statuses.transitions), -1)
            moving = zip(statuses.transitions.T, by_status, strict=True)
            inflow += total([rates[:, None] * x for rates, x in moving]).ravel()
        inflows.append(inflow)
    inflows[0] += model.flat(statuses.entry[..., None, None] * np.where(is_youngest, ageing, 0))
    return jnp.stack(inflows).reshape(state.shape)


def departure_rate(model: Model) -> Array:
    """Return the rate of leaving a group, by ageing or for another status."""
    rate = jnp.asarray(model.population.ageing)
    if model.statuses.transitions is not None:
        rate = rate + model.statuses.transitions.sum(axis=0)[:, None, None, None]
    return rate


def vector_field(time: object, state: State, model: Model) -> State:
    """Return the rate of change of the state, with the signature that diffrax expects."""
    change = [jnp.zeros_like(share) for share in state]
    rates = model.rates.flows.at(force_of_infection(model, state))
    for (source, target), rate in rates.items():
        moving = rate * state[source]
        change[source] -= moving
        change[target] += moving
    return jnp.stack(change) + arrivals(model, state) - departure_rate(model) * state
