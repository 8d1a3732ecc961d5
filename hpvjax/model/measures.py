"""What can be measured in a state, for one type and for a set of types.

A share adds up compartments, and a rate adds up flows. One type's value x is that plain sum
multiplied by the measure's `times`. For a set that holds k types with the value x,

    a rate is   Σ k · x
    a share is  1 - Π (1 - x)^k

The share is that of the people who have any of the types. Types are independent only among people
who are alike, so it is taken in each age, activity group and level, and among the never and the
ever vaccinated apart. With X₀ the value of all types at the equilibrium before any vaccination, the
set of all types also has the *background* X₀ · (1 / explained - 1), which has other causes.

Arrays have the layout of `sexes.py`, where the statuses are now never and ever vaccinated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Declaration
from hpvjax.model.history import VACCINATED, History, Measure
from hpvjax.model.levels import Levels, in_cells
from hpvjax.model.screening import Moves
from hpvjax.model.sexes import SexRates, Shares, over_statuses
from hpvjax.model.types import EVERY_TYPE, TypeBatch, TypeSet, counts_in
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.batching import stored

AMONG = ("unvaccinated", "vaccinated")  # in the order of the statuses
_NEXT_TO_NOBODY = 1e-12  # as a share of an age

Exposed = dict[int, Array]  # by compartment: its share times the force of infection
# For each sex, by measure: what each status adds to its value. What is always 0 is absent.
Reading = list[dict[str, Array]]
# For each sex: the shares who were never and ever vaccinated, or None if nobody can have been.
People = Sequence[Float[Array, "age 2 #cell *draw"] | None]
NOBODY_VACCINATED = (None, None)
# For each sex, by measure: its value at each age. What is always 0 is absent.
Values = list[dict[str, Float[Array, "age *draw"]]]


class View(NamedTuple):
    """The types and the people whose measures are reported."""

    types: TypeSet = EVERY_TYPE
    among: str = ""  # one of `AMONG`, a stratum's name with or without "not", or everyone
    activity: int = 0  # one activity group, counted from 1, or all
    at_end: bool = False  # as a year ends, in place of its mean

    @property
    def name(self) -> str:
        activity = f"activity {self.activity}" if self.activity else ""
        return ", ".join(filter(None, (self.types.name, self.among, activity)))


def exposure(measures: Sequence[Measure], rates: SexRates, force: Array, shares: Shares) -> Exposed:
    """Return it for the compartments from which the force drives a flow that is measured."""
    measured = {part for measure in measures for part in measure.parts}
    history = rates.history
    sources = sorted({history.place(x.source) for x in history.infections if x.name in measured})
    return {k: force * shares[k] for k in sources}


def not_negative(x: Array) -> Array:
    """Return 0 for what an error within the tolerance has left below it.

    Unlike `maximum`, this keeps the whole gradient of a value that is exactly 0.
    """
    return jnp.where(x < 0, 0, x)


@dataclass(frozen=True, eq=False)
class Observer:
    """Reads each type's measures, and combines them into the values of some views."""

    declaration: Declaration
    views: Sequence[View]
    batches: Sequence[TypeBatch]
    activity_shares: Float[Numbers, "activity *draw"]
    levels: Sequence[Levels]  # by sex

    @property
    def measures(self) -> Sequence[Measure]:
        return self.declaration.measures

    def read(
        self, rates: SexRates, shares: Shares, exposed: Exposed, moved: Moves | None = None
    ) -> dict[str, Array]:
        """Return one sex's reading. It is linear, so the means of its arguments give its mean.

        `moved` are the shares whom treatment moved in the year.
        """
        reading = {}
        for measure, times in zip(self.measures, rates.times, strict=False):
            terms = _terms(measure, rates, shares, exposed, moved or {})
            if terms:
                value = weighted(times, measure.per * total(terms))
                if self._keeps_people_apart(measure):
                    reading[measure.name] = never_and_ever(value)
                else:  # what no view tells apart is added up at once, so there is less to store
                    reading[measure.name] = self.overall(value, rates.sex)[:, None, None]
        return reading

    def _keeps_people_apart(self, measure: Measure) -> bool:
        has_several = sum(len(batch.members) for batch in self.batches) > 1
        is_split = any(view.among or view.activity for view in self.views)
        return is_split or (has_several and not measure.is_rate)

    def left_alone(self, at_rest: Reading, people: People) -> Reading:
        """Return the reading of types that are as common in the vaccinated as in the rest."""
        apart = {x.name for x in self.measures if self._keeps_people_apart(x)}
        return [
            {name: x * own if own is not None and name in apart else x for name, x in sex.items()}
            for sex, own in zip(at_rest, people, strict=True)
        ]

    def values(
        self, view: View, readings: Reading, background: Reading, people: People = NOBODY_VACCINATED
    ) -> Values:
        """Return a view's values, from readings that have a first axis over the batches."""
        counts = counts_in(view.types, self.batches)
        values: Values = []
        for sex, (reading, others, own) in enumerate(
            zip(readings, background, people, strict=True)
        ):
            values.append({})
            for measure in self.measures:
                if measure == VACCINATED and own is not None:
                    by_status = measure.per * own.at[:, 0].set(0)
                elif measure.name == self.declaration.structure.stratum:
                    by_status = measure.per * self._in_stratum(sex) * (1 if own is None else own)
                elif measure.name in reading:
                    by_status = of_set(
                        measure.is_rate, reading[measure.name], counts, own, measure.per
                    )
                else:
                    continue
                value = self._among(view, sex, by_status, own)
                if view.types == EVERY_TYPE and measure.name in others:
                    value = value + self._among(view, sex, others[measure.name], None)
                values[-1][measure.name] = not_negative(value)
        return values

    def _in_stratum(self, sex: int) -> Array:
        """Return 1 in the stratum's cells, and 0 in the others."""
        levels = self.levels[sex]
        nobody = 0 * levels.in_stratum[:, None, None]
        by_level = [nobody + k % 2 for k in range(len(levels.weights))]
        return in_cells(by_level, len(self.activity_shares))

    def _among(self, view: View, sex: int, by_status: Array, people: Array | None) -> Array:
        """At an age with none of the view's people, the value is everyone's."""
        levels = self.levels[sex]
        if view.among and view.among not in AMONG:
            levels = levels.only(view.among == self.declaration.structure.stratum)
        mean = partial(self.over_cells, levels=levels, activity=view.activity)
        value = mean(over_statuses(by_status))
        if view.among not in AMONG or people is None:
            return value
        status = AMONG.index(view.among)
        own = mean(people[:, status])
        return jnp.where(own > _NEXT_TO_NOBODY, mean(by_status[:, status]) * _inverse(own), value)

    def carrying(self, rates: SexRates, shares: Shares) -> Float[Array, "age *draw"]:
        """Return the share of one sex who carry the infection."""
        carriers = [shares[k] for k in rates.history.carriers]
        return self.overall(total(carriers or [0 * shares[0]]), rates.sex)

    def overall(self, x: Array, sex: int) -> Float[Array, "age *draw"]:
        """Return the sum over the statuses, as a mean over the cells."""
        return self.over_cells(over_statuses(x), self.levels[sex])

    def over_cells(
        self, x: Float[Array, "age cell *draw"], levels: Levels, activity: int = 0
    ) -> Array:
        """Return the mean, or that of one activity group. Written out, it fuses with its terms."""
        cells = x.shape[1]
        if cells == 1:
            return x[:, 0]

        def in_level(level: int) -> Array:
            first = level * len(self.activity_shares) % cells
            if activity:
                return x[:, first + activity - 1]
            return total([share * x[:, first + k] for k, share in enumerate(self.activity_shares)])

        return total([weighted(weight, in_level(k)) for k, weight in enumerate(levels.weights)])

    def stacked(self, by_view: Sequence[Values], like: Array) -> Array:
        """Return the values as [view, measure, sex, age]. `like` has the shape of one of them."""
        names = [measure.name for measure in self.measures]
        zeros = jnp.zeros_like(like)
        flat = [zeros + sex.get(x, 0) for values in by_view for x in names for sex in values]
        return jnp.stack(flat).reshape(len(by_view), len(names), -1, *like.shape)


def never_and_ever(by_status: Array) -> Array:
    if by_status.shape[1] <= len(AMONG):
        return by_status
    return jnp.stack([by_status[:, 0], over_statuses(by_status[:, 1:])], axis=1)


def _terms(
    measure: Measure, rates: SexRates, shares: Shares, exposed: Exposed, moved: Moves
) -> list[Array]:
    names = rates.history.compartments
    if not measure.is_rate:
        return [x for x, name in zip(shares, names, strict=True) if name in measure.parts]

    def measured(table: dict) -> list:
        return [
            (i, x) for (i, j), x in table.items() if f"{names[i]} -> {names[j]}" in measure.parts
        ]

    constant, slope = rates.flows
    terms = [
        *(rate * shares[source] for source, rate in measured(constant)),
        *(weighted(weight, exposed[source]) for source, weight in measured(slope)),
        *(share for _, share in measured(moved)),
    ]
    # A flow that only treatment makes has a reading before there is any.
    return terms or [0 * shares[0] for flow in rates.history.flows if flow.name in measure.parts]


def of_set(
    is_rate: bool, by_batch: Array, counts: list[int], people: Array | None, per: float = 1
) -> Array:
    """Return what each status adds to the value of a set with so many types of each batch."""
    if is_rate or sum(counts) == 1:
        return total([k * x for x, k in zip(by_batch, counts, strict=True) if k])
    overlap = (1 if people is None else _inverse(people)) / per

    def either(a: Array, b: Array) -> Array:
        """1 - (1 - a)(1 - b), in a form that keeps the digits of tiny shares."""
        return a + b * (1 - a * overlap)

    members = [x for x, k in zip(by_batch, counts, strict=True) for _ in range(k)]
    return stored(reduce(either, members))


def _inverse(people: Array) -> Array:
    is_anybody = people > _NEXT_TO_NOBODY
    return jnp.where(is_anybody, 1 / jnp.where(is_anybody, people, 1), 0)


def reported_compartments(history: History, states: Numbers) -> Numbers:
    """Return the shares in [time, compartment, ...], with one for each name that results use."""
    reported_as = np.array(history.reported_as)
    shares = [
        states[:, np.flatnonzero(reported_as == name)].sum(axis=1) for name in history.reported
    ]
    return namespace(states).stack(shares, axis=1)
