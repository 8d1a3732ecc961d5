"""Solve a study's years, in programs that scenarios of one shape share."""

from functools import partial

import jax
import numpy as np

import hpvjax
from hpvjax.model.clock import Clock
from hpvjax.model.measures import View
from hpvjax.model.sexes import as_state
from hpvjax.runtime.batching import stack
from hpvjax.runtime.tracing import canonical_text, partition
from hpvjax.solvers.course import Course
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenario import Scenario
from tests.support import DECLARED

REFERENCE = DECLARED.parent
USUAL = Solver()
TIGHT = Solver(rtol=1e-9)


def small(ageing="cohorts", **changes):
    model = {"ageing": ageing} | changes.pop("model", {})
    return hpvjax.load_study(REFERENCE / "small-free.toml", model=model, **changes)


def centre(study, **values):
    return np.array([values.get(label, prior.centre) for label, prior in study.columns])


_MAPS = {}


def map_of(study):
    """Return one object for all equal maps, as `jit` tells static arguments apart by identity."""
    parts = partition(study.parameter_map)
    key = canonical_text((parts.static, jax.tree.leaves(parts.arrays)))
    return _MAPS.setdefault(key, study.parameter_map)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(solver, views, parameter_map, timeline, values, vaccination):
    def of_draw(values, vaccination):
        course = parameter_map.course(values, solver, views, has_years=True)
        return course.measures[0], course.years(timeline, vaccination)[0]

    return jax.vmap(of_draw)(values, vaccination)


def many_courses(study, programmes, until, values, solver=USUAL):
    """Return [draw, year, type, measure, sex, age]. The first year is the equilibrium."""
    stages = [load_programme(x) if isinstance(x, dict) else x for x in programmes]
    scenario = Scenario.of("tested", *stages)
    clock = Clock.calendar(stages[0].first_year, until)
    timeline = scenario.timeline(study.declaration, clock, stratum=study.people.stratum).padded()
    vaccination = scenario.vaccination(study.parameter_map, values)
    views = tuple(map(View, study.reported_types))
    before, years = map(
        np.asarray, _solve(solver, views, map_of(study), timeline, values, vaccination)
    )
    return np.concatenate([before[:, None], years[:, : clock.years]], axis=1)


def yearly_means(study, programmes, until, solver=USUAL, **values):
    """Return those of one draw, which is at the priors' centres but for these values."""
    return many_courses(study, programmes, until, centre(study, **values)[None], solver)[0]


def error_of(found, exact):
    """Return the largest error in [..., year, type, measure, sex, age], of its measure's peak."""
    axes = (-5, -4, -2, -1)
    peak = np.maximum(exact.max(axis=axes), 1e-300)
    return (abs(found - exact).max(axis=axes) / peak).max(axis=-1)


def rates_of(model, infection):
    """Return incidence and seroprevalence, by sex and age."""
    return Course(lambda _: [model], USUAL).measures_in(stack([infection]))[0, :2]


def settled_state(model):
    """Return the equilibrium of a model that ages by groups, as a state of its equation."""
    return as_state(model.history, equilibrium(model, USUAL).mean)


def evaluated(study, values, **options):
    target = hpvjax.target(study, **options)
    return jax.jit(target.evaluate)(np.array(values), target.observed)
