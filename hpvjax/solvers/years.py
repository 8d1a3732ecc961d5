"""The infection year by year, along a timeline of vaccination and changes.

Each year, people are vaccinated, each batch of types that has been touched is solved, and a reader
takes what it needs of the measures. Only that is kept, so a century of many draws stays in a
processor's cache. The draws are solved together, as the last axis of every array.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model import cohorts, groups
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import Levels, tiled
from hpvjax.model.measures import Observer, People, Reading, Values, View
from hpvjax.model.sexes import Infection, Shares
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import Coverage, Timeline, Vaccination
from hpvjax.runtime.batching import (
    VECTOR,
    differentiable_batch_last,
    folded,
    for_one_member,
    in_blocks,
    precision_of,
    scan_first,
    unfolded,
)
from hpvjax.runtime.devices import take
from hpvjax.solvers.cohort_year import CohortYear
from hpvjax.solvers.group_year import GroupYear
from hpvjax.solvers.solver import Solver


class Year(NamedTuple):
    """What a reader is shown of one year. What it leaves unused costs nothing."""

    observer: Observer
    values: list[Values]  # by view
    coverage: Coverage
    shares: list[Shares]  # at the end, with a first axis over the batches
    carrying: Float[Array, "batch sex followed draw"]  # likewise, the share who carry the infection
    # Each of the screening's `workload_names`, as a share of all people of a sex and age.
    workload: Float[Array, "work level sex followed draw"] | None


class Reader(Protocol):
    """A pytree that takes what is wanted of each year. Its own arrays have no axis of draws."""

    @property
    def views(self) -> tuple[View, ...]: ...

    def __call__(self, index: Array, year: Year) -> tuple[PyTree, PyTree]:
        """Return what is kept for each year, and what is added up over the years."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Means:
    """The reader of every measure, as [year, view, measure, sex, age]."""

    views: tuple[View, ...] = field(metadata={"static": True})

    def __call__(self, index: Array, year: Year) -> tuple[Array, None]:
        return year.observer.stacked(year.values, year.coverage.unvaccinated[0]), None


class Origin(NamedTuple):
    """All of a draw that its years follow from."""

    models: Model  # by period and group of types
    background: Reading  # by period
    infection: Infection  # by group of types, before the first year
    at_rest: Reading  # of that infection
    vaccination: Vaccination


def ageing_of(structure: Structure) -> ModuleType:
    """Return the module that says how this structure's people age and are vaccinated."""
    return cohorts if structure.has_cohorts else groups


def follow_years(
    solver: Solver, only: tuple[int, ...], timeline: Timeline, reader: Reader, origin: Origin
) -> tuple[PyTree, PyTree]:
    """Return what the reader takes of one draw's years, or `only` of some. A failure gives NaN."""

    def follow(is_differentiable: bool, shared: tuple, draws: Origin) -> tuple[PyTree, PyTree]:
        timeline, reader = shared
        kind = CohortYear if draws.models.structure.has_cohorts else GroupYear
        with precision_of(draws.models.initial_infected):
            years = _Years(kind(timeline, solver, is_differentiable), reader, draws)
            if only and not is_differentiable:
                return years.read_only(only), None
            count = None if is_differentiable else timeline.years
            kept, added = scan_first(years.step, years.first, len(timeline.period), count)
            return take(kept, np.array(only)) if only else kept, added

    shared, origin = jax.tree.map(jnp.asarray, ((timeline, reader), origin))
    if solver.any_order:
        return for_one_member(partial(follow, True))(shared, origin)
    share = origin.infection.end[0][0][0]
    classes = max(map(timeline.classes, range(len(SEXES))))
    size = share.size * share.dtype.itemsize * max(timeline.statuses) * classes
    quick, differentiable = (in_blocks(partial(follow, x), size) for x in (False, True))
    return differentiable_batch_last(quick, differentiable)(shared, origin)


class _Packing(NamedTuple):
    """Batches are solved in turn. If the draws are few, all lie side by side, as further draws."""

    draws: int
    side_by_side: int  # batches

    def pack(self, by_batch: PyTree) -> PyTree:
        """Return arrays whose first axis runs over the solves of a year."""
        return take(folded(by_batch), np.newaxis) if self.side_by_side > 1 else by_batch

    def unpack(self, by_solve: PyTree) -> PyTree:
        return unfolded(take(by_solve, 0), self.side_by_side) if self.side_by_side > 1 else by_solve

    def repeat(self, by_draw: PyTree) -> PyTree:
        """Return what all batches share, for as many as are solved at once."""
        return jax.tree.map(
            lambda x: jnp.tile(x, self.side_by_side) if x.shape[-1] == self.draws else x, by_draw
        )


class _Years:
    """Some draws' years. The register of doses and each batch's state pass from one to the next."""

    def __init__(self, one_type: Any, reader: Reader, origin: Origin) -> None:
        self.one_type = one_type  # a `CohortYear` or a `GroupYear`
        self.timeline = timeline = one_type.timeline
        self.reader = reader
        self.origin = origin
        self.structure = structure = origin.models.structure
        draws = origin.vaccination.shares.shape[-1]
        batches = len(timeline.batches)
        has_room = timeline.most_solves == batches and draws < VECTOR
        self.packing = packing = _Packing(draws, batches if has_room else 1)

        group_of = np.array([batch.group for batch in timeline.batches], np.int32)
        models = jax.vmap(packing.pack)(take(origin.models, np.s_[:, group_of]))
        infection, at_rest = packing.pack(take((origin.infection, origin.at_rest), group_of))
        self.prepared = jax.vmap(jax.vmap(one_type.prepare))(models)
        self.protection = packing.pack(origin.vaccination.protection)
        self.at_rest = self._in_all_cells(at_rest)
        unvaccinated = [
            [jnp.pad(x, [(0, 0), (0, 0), (0, count - 1), (0, 0), (0, 0)]) for x in shares]
            for shares, count in zip(
                self._in_all_cells(infection.end), timeline.statuses, strict=True
            )
        ]
        states = jax.vmap(one_type.begin)(take(models, 0), unvaccinated, infection)
        self.first = ageing_of(structure).empty_register(structure, timeline, draws), states

    def step(self, carried: tuple, index: Array) -> tuple[tuple, tuple]:
        carried, happened = self._advance(carried, index)
        return carried, self._read(carried, happened, index)

    def read_only(self, years: tuple[int, ...]) -> PyTree:
        """Return what the reader keeps of these years. The others are solved, and no more."""
        advance = jax.jit(self._advance)  # so that it is traced once

        def up_to(so_far: tuple, span: Array) -> tuple[tuple, PyTree]:
            so_far = lax.fori_loop(span[0] + 1, span[1] + 1, lambda k, x: advance(x[0], k), so_far)
            return so_far, self._read(so_far[0], so_far[1], span[1])[0]

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, self.first, jnp.int32(0))[1])
        spans = jnp.array(list(pairwise([-1, *years])), jnp.int32)
        return lax.scan(up_to, (self.first, nothing), spans)[1]

    def _advance(self, carried: tuple, index: Array) -> tuple[tuple, tuple]:
        """Vaccinate, and then solve the year for each batch that has been touched."""
        timeline, packing = self.timeline, self.packing
        register, states = carried
        register, turn, coverage = ageing_of(self.structure).vaccinate(
            self.structure, timeline, register, index, self.origin.vaccination.shares
        )
        people = [self._people(coverage.unvaccinated), self._people(coverage.unvaccinated_at_end)]
        observer = self._observer(index, packing)
        packed_turn = packing.repeat(turn)

        def solve(k: Array, so_far: tuple) -> tuple:
            place = timeline.order[k] if packing.side_by_side == 1 else 0
            prepared = take(self.prepared, (timeline.period[index], place))
            state, protection = take((so_far[0], self.protection), place)
            solved = self.one_type.advance(prepared, state, packed_turn, protection, observer)
            return jax.tree.map(lambda x, new: x.at[place].set(new), so_far, solved)

        count = timeline.most_solves if self.one_type.is_differentiable else timeline.solves[index]
        solves = -(-count // packing.side_by_side)
        left_alone = [observer.left_alone(self.at_rest, x) for x in packing.repeat(people)]
        states, *readings = lax.fori_loop(0, solves, solve, (states, *left_alone))
        return (register, states), (turn, coverage, people, readings)

    def _read(self, carried: tuple, happened: tuple, index: Array) -> tuple[PyTree, PyTree]:
        """Show the year to the reader. The people and the readings are of its mean and its end."""
        turn, coverage, people, readings = happened
        period = self.timeline.period[index]
        observer = self._observer(index, self.packing._replace(side_by_side=1))
        states, readings = self.packing.unpack((carried[1], readings))
        background = take(self.origin.background, period)
        values = [
            observer.values(view, readings[view.at_end], background, people[view.at_end])
            for view in self.reader.views
        ]
        by_batch = [take(states.shares, k) for k in range(len(self.timeline.batches))]
        carrying = [list(map(observer.carrying, self.origin.models.sexes, x)) for x in by_batch]
        workload = None
        if self.timeline.screening:
            prepared = take(self.prepared, np.s_[period, 0, ..., : self.packing.draws])
            workload = self.one_type.workload(prepared, states, turn, observer)
        year = Year(observer, values, coverage, states.shares, jnp.array(carrying), workload)
        return self.reader(index, year)

    def _in_all_cells(self, by_sex: list) -> list:
        cells = self.structure.levels * self.structure.activities
        return [
            jax.tree.map(partial(tiled, cells=cells * self.timeline.classes(sex), axis=-2), own)
            for sex, own in enumerate(by_sex)
        ]

    def _people(self, unvaccinated: Array) -> People:
        both = jnp.stack([unvaccinated, 1 - unvaccinated])
        by_sex = enumerate(self.timeline.statuses)
        return self._in_all_cells(
            [cohorts.of_sex(both, k, self.structure) if count > 1 else None for k, count in by_sex]
        )

    def _observer(self, index: Array, packing: _Packing) -> Observer:
        timeline = self.timeline
        levels = []
        for sex in range(len(SEXES)):
            in_stratum = None
            if timeline.stratum:
                share = timeline.stratum.share[index, sex, int(self.structure.age_edges[0]) :]
                in_stratum = jnp.repeat(share[:, None], packing.draws * packing.side_by_side, 1)
            attendance = timeline.screening.attendance if timeline.classes(sex) > 1 else None
            levels.append(Levels(in_stratum, attendance))
        models = self.origin.models
        activity_shares = packing.repeat(models.population.activity_shares[0, 0])
        views = self.reader.views
        return Observer(models.declaration, views, timeline.batches, activity_shares, levels)
