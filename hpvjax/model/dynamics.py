"""The model at one value of its parameters, and its differential equations.

They are those of Korostil, Peters, Cornebise and Regan, "Adaptive Markov chain Monte Carlo forward
simulation for statistical analysis in epidemic modelling of human papillomavirus", for any natural
history. Each compartment's *share* of its group gains and loses by the history's flows, by ageing,
and by changes of vaccination status. The paper's model has 5 × 2 × 4 × 9 = 360 such shares.
"""

import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from hpvjax.model.balance import Flows, Weight
from hpvjax.model.conditions import Ranges, conditions
from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.mixing import Mixing, build_mixing
from hpvjax.model.population import Population
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.screening import Chances, Pathway
from hpvjax.model.sexes import SexRates, Shares, State, as_state, by_sex, for_all_ages, history_of
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.types import POOLED, TypeGroup
from hpvjax.model.vaccination import Protection, after_round, waned
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.batching import stored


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """The model of one type, at one value of its parameters."""

    declaration: Declaration = field(metadata={"static": True})
    differs_by_activity: bool = field(metadata={"static": True})  # in any rate
    population: Population
    sexes: list[SexRates]
    mixing: tuple[Mixing, Mixing]
    # The same factors written out, for the next-generation matrix.
    age_mixing: Float[Array, "sex age age"]
    activity_mixing: Float[Array, "sex activity activity"]
    initial_infected: Array
    is_possible: Bool[Array, ""]  # if not, as with a negative rate, every solve gives NaN

    @property
    def structure(self) -> Structure:
        return self.declaration.structure

    @property
    def history(self) -> History:
        return self.declaration.history

    def forces(self, infectious: Sequence[Array]) -> list[Array]:
        """Return the force of infection on each sex's unvaccinated, from their infectiousness."""
        return [x.force(self.mixing[x.sex], infectious[1 - x.sex]) for x in self.sexes]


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
    scopes = [
        Scope(declaration.structure, {**x, **(unknowns or {})}, changes)
        for x in parameters_by_group
    ]
    constants = [flow.constant for flow in history.flows if flow.constant]
    used = [x for x in constants if not all(_is_zero(scope.by_group(x)) for scope in scopes)]
    rates_by_group = [
        [_sex_rates(declaration, sex, scope, used, pathways) for sex in range(len(SEXES))]
        for scope in scopes
    ]
    mixing = build_mixing(population, scopes[0])
    initial_infected = [scope["initial_infected"] for scope in scopes]

    numbers = [number for parameters in parameters_by_group for number in parameters.values()]
    xp = namespace(population.people, *numbers, *(change.is_on for change in changes))
    holds = [
        xp.all(condition.holds)
        for scope in scopes
        for condition in conditions(history, declaration.measures, declaration.ranges, scope)
    ]
    is_possible = reduce(operator.and_, holds, xp.asarray(True))
    age_mixing = xp.stack([sex.age.dense() for sex in mixing])
    activity_mixing = xp.stack([sex.activity.dense() for sex in mixing])
    return [
        Model(
            declaration,
            any(scope.differs_by_activity for scope in scopes),
            population,
            [replace(x, transmission=xp.where(is_possible, x.transmission, np.nan)) for x in sexes],
            mixing,
            age_mixing,
            activity_mixing,
            xp.asarray(introduced),
            is_possible,
        )
        for sexes, introduced in zip(rates_by_group, initial_infected, strict=True)
    ]


def _is_zero(rate: Numbers) -> bool:
    """Only a NumPy array's value is known while tracing."""
    return isinstance(rate, np.ndarray) and not rate.any()


def _sex_rates(
    declaration: Declaration,
    sex: int,
    scope: Scope,
    used: Collection[Formula],
    pathways: Sequence[Pathway],
) -> SexRates:
    """Evaluate the formulas for one sex. Of the constant rates, only the `used` make flows."""
    history = history_of(declaration.history, sex)

    def value(formula: Formula) -> Numbers:
        return scope.by_group(formula)[sex].T[:, None]

    def weight(formula: Formula) -> Weight:
        return None if formula == ONE else value(formula)

    flows = sorted(history.flows, key=history.edge)
    weights = dict(history.infectious)
    return SexRates(
        sex,
        declaration.structure.levels,
        history,
        declaration.parts,
        transmission=value(Formula("TR")),
        flows=Flows(
            {
                history.edge(x): value(x.constant)
                for x in flows
                if x.constant and x.constant in used
            },
            {history.edge(x): weight(x.slope) for x in flows if x.slope},
        ),
        infectious={
            k: weight(weights[x]) for k, x in enumerate(history.compartments) if x in weights
        },
        times=tuple(weight(measure.times) for measure in declaration.measures),
        explained=tuple(weight(measure.explained) for measure in declaration.measures),
        chances=Chances.of(pathways, history, value),
    )


def introduction(model: Model) -> list[Shares]:
    """Return the shares when a few of every group have just been infected."""
    structure = model.structure
    shape = structure.followed.ages, 1, structure.levels * structure.activities
    shares = {
        model.history.compartments[0]: 1 - model.initial_infected,
        model.history.infections[0].target: model.initial_infected,
    }
    return [
        [jnp.full(shape, shares.get(name, 0), float) for name in rates.history.compartments]
        for rates in model.sexes
    ]


class Equations(NamedTuple):
    """The differential equations, in which people age by groups. By default none is vaccinated."""

    model: Model
    protection: Protection | None = None
    # By sex: what each status gains, for each unvaccinated person who ages into a group.
    on_entry: Sequence[Array] = ()

    def forces(self, shares: list[Shares]) -> list[Array]:
        """Return the force of infection on each sex."""
        infectious = [x.infectiousness(shares[x.sex]) for x in self.model.sexes]
        if self.protection is None:  # such a solve may be under vmap, where storing only costs
            return self.model.forces(infectious)
        forces = map(stored, self.model.forces(list(map(stored, infectious))))
        statuses = [own[0].shape[1] for own in shares]
        return list(map(operator.mul, forces, map(self.protection.susceptibility, statuses)))

    def slopes(self, shares: list[Shares], forces: list[Array]) -> list[Shares]:
        """Return the rate at which each share changes."""
        return [
            list(
                map(operator.add, rates.flows.net_gains(force, own), self.turnover(rates.sex, own))
            )
            for rates, own, force in zip(self.model.sexes, shares, forces, strict=True)
        ]

    def turnover(self, sex: int, shares: Shares) -> Shares:
        """Return what each of one sex's shares gains or loses by ageing and by waning."""
        ageing = for_all_ages(self.model.population.ageing, shares[0])
        statuses = shares[0].shape[1]
        gains = []
        for k, x in enumerate(shares):
            entrants = jnp.zeros_like(x[:1]).at[0, 0].set(float(k == 0))
            ageing_in = jnp.concatenate([entrants, x[:-1]])
            if statuses > 1:
                ageing_in = after_round(ageing_in, self.on_entry[sex])
            gains.append(ageing * (ageing_in - x))
            if self.protection and statuses > 1 + len(self.protection.waning):
                gains[k] += waned(x, self.protection.waning)
        return gains

    def departure_rate(self, share: Array) -> Numbers:
        """Return the rate of leaving each group in that turnover, given any one of its shares."""
        rate = for_all_ages(self.model.population.ageing, share)
        if self.protection and share.shape[1] > 1 + len(self.protection.waning):
            return rate + jnp.pad(self.protection.waning, 1)[:, None]
        return rate


def initial_state(model: Model) -> State:
    return as_state(model.history, introduction(model))


def vector_field(time: object, state: State, model: Model) -> State:
    """Return the rate of change without vaccination, with the signature that diffrax expects."""
    equations = Equations(model)
    shares = by_sex(model.history, state)
    change = as_state(model.history, equations.slopes(shares, equations.forces(shares)))
    # What a sex cannot reach has no flows, but it ages: so each group keeps its people, and a root
    # finder's Jacobian is regular.
    is_reached = [
        [name in x.history.compartments for x in model.sexes] for name in model.history.compartments
    ]
    ageing = np.where(np.array(is_reached)[:, None, :, None, None], 0, model.population.ageing)
    if not ageing.any():
        return change
    younger = jnp.zeros_like(state).at[..., 1:].set(state[..., :-1])
    return change + ageing.astype(state.dtype) * (younger - state)
