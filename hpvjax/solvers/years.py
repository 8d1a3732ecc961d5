"""The infection year by year, along a timeline of vaccination and changes.

Each year, people are vaccinated, each batch of types that has been touched is solved, and a reader
takes what it needs of the measures. Only that is kept, so a century of many draws stays in a
processor's cache. The draws are solved together, as the last axis of every array.
"""

from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model import cohorts, groups
from hpvjax.model.balance import total
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import Levels, tiled
from hpvjax.model.measures import Observer, People, Reading, Values, View
from hpvjax.model.sexes import Infection, Shares, history_of
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import Coverage, Timeline, Vaccination
from hpvjax.runtime.batching import differentiable_batch_last, for_one_member, in_blocks, scan_first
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
    """What the years start from. Each array has a first axis over the groups of types."""

    infection: Infection
    at_rest: Reading


def ageing_of(structure: Structure) -> ModuleType:
    """Return the module that says how this structure's people age and are vaccinated."""
    return cohorts if structure.has_cohorts else groups


def follow_years(
    solver: Solver,
    timeline: Timeline,
    reader: Reader,
    models: Model,
    background: Reading,
    origin: Origin,
    vaccination: Vaccination,
) -> tuple[PyTree, PyTree]:
    """Return what the reader takes of one draw's years. From a failed solve on, all is NaN.

    The arrays of `models` begin with axes over the periods and the groups of types, and those of
    `background` with one over the periods.
    """
    shared = jax.tree.map(jnp.asarray, (timeline, reader))
    members = jax.tree.map(jnp.asarray, (models, background, origin, vaccination))
    quick, differentiable = (partial(_follow, solver, x) for x in (False, True))
    if solver.any_order:
        return for_one_member(differentiable)(shared, *members)
    some_shares = members[2].infection.end[0][0]
    classes = len(timeline.screening.attendance) if timeline.screening else 1
    size = some_shares[0].size * max(timeline.statuses) * classes * some_shares.dtype.itemsize
    follow = differentiable_batch_last(in_blocks(quick, size), in_blocks(differentiable, size))
    return follow(shared, *members)


def _follow(
    solver: Solver, is_differentiable: bool, shared: tuple, models: Model, *members: PyTree
) -> tuple[PyTree, PyTree]:
    # JAX traces a derivative later, when the caller's precision may no longer hold.
    with jax.enable_x64(models.initial_infected.dtype == jnp.float64):
        kind = CohortYear if models.structure.has_cohorts else GroupYear
        return _years(kind(models.structure, solver, is_differentiable), *shared, models, *members)


def _years(
    one_type: Any,
    timeline: Timeline,
    reader: Reader,
    models: Model,
    background: Reading,
    origin: Origin,
    vaccination: Vaccination,
) -> tuple[PyTree, PyTree]:
    """`one_type` is a `CohortYear` or a `GroupYear`."""
    structure = models.structure
    ageing = ageing_of(structure)
    screening = timeline.screening
    draws = vaccination.shares.shape[-1]
    activity_shares = models.population.activity_shares[0, 0]
    prepared = jax.vmap(jax.vmap(partial(one_type.prepare, timeline)))(models)
    group_of = np.array([batch.group for batch in timeline.batches], np.int32)
    cells = [
        structure.levels * structure.activities * (screening.classes(sex) if screening else 1)
        for sex in range(len(SEXES))
    ]

    def in_all_cells(by_sex: list) -> list:
        return [
            jax.tree.map(partial(tiled, cells=n, axis=-2), x)
            for x, n in zip(by_sex, cells, strict=True)
        ]

    origin = take(origin, group_of)
    at_rest = in_all_cells(origin.at_rest)
    unvaccinated = [
        [jnp.pad(x, [(0, 0), (0, 0), (0, count - 1), (0, 0), (0, 0)]) for x in shares]
        for shares, count in zip(in_all_cells(origin.infection.end), timeline.statuses, strict=True)
    ]

    def people(unvaccinated: Array) -> People:
        both = jnp.stack([unvaccinated, 1 - unvaccinated])
        return in_all_cells(
            [
                cohorts.of_sex(both, sex, structure) if count > 1 else None
                for sex, count in enumerate(timeline.statuses)
            ]
        )

    def levels(index: Array, sex: int) -> Levels:
        in_stratum = None
        if timeline.stratum:
            by_age = timeline.stratum.share[index, sex, int(structure.age_edges[0]) :, None]
            in_stratum = jnp.repeat(by_age, draws, axis=1)
        has_classes = screening and screening.classes(sex) > 1
        return Levels(in_stratum, screening.attendance if screening and has_classes else None)

    def one_year(carried: tuple, index: Array) -> tuple[tuple, tuple]:
        register, states = carried
        period = timeline.period[index]
        register, turn, coverage = ageing.vaccinate(
            structure, timeline, register, index, vaccination.shares
        )
        by_time = [people(coverage.unvaccinated), people(coverage.unvaccinated_at_end)]
        observer = Observer(
            models.declaration.measures,
            reader.views,
            timeline.batches,
            activity_shares,
            [levels(index, sex) for sex in range(len(SEXES))],
            structure.stratum,
        )

        def solve(k: Array, by_batch: tuple) -> tuple:
            batch = timeline.order[k]
            solved = one_type.advance(
                take(prepared, (period, jnp.asarray(group_of)[batch])),
                take(by_batch[0], batch),
                timeline,
                turn,
                take(vaccination.protection, batch),
                observer,
            )
            return jax.tree.map(lambda x, new: x.at[batch].set(new), by_batch, solved)

        left_alone = [observer.left_alone(at_rest, x) for x in by_time]
        count = timeline.most_solves if one_type.is_differentiable else timeline.solves[index]
        states, *readings = lax.fori_loop(0, count, solve, (states, *left_alone))
        others = take(background, period)
        values = [
            observer.values(view, readings[view.at_end], others, by_time[view.at_end])
            for view in reader.views
        ]
        carrying = jax.vmap(partial(_carrying, models, observer))(states.shares)
        workload = screening and one_type.workload(
            take(prepared, (period, 0)), states, timeline, turn, observer
        )
        year = Year(observer, values, coverage, states.shares, carrying, workload)
        return (register, states), reader(index, year)

    register = ageing.empty_register(structure, timeline, draws)
    first = (
        register,
        jax.vmap(partial(one_type.begin, timeline))(
            take(models, (0, group_of)), unvaccinated, origin.infection
        ),
    )
    count = None if one_type.is_differentiable else timeline.years
    return scan_first(one_year, first, len(timeline.period), count)


def _carrying(model: Model, observer: Observer, shares: list[Shares]) -> Array:
    by_sex = []
    for sex, own in enumerate(shares):
        carriers = [own[k] for k in history_of(model.history, sex).carriers]
        by_sex.append(observer.overall(total(carriers or [0 * own[0]]), sex))
    return jnp.stack(by_sex)
