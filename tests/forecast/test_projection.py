"""One course serves every forecast: checked, differentiable, and for any population."""

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.forecast import projection
from hpvjax.forecast.totals import add_up
from hpvjax.model.clock import Clock
from hpvjax.runtime.devices import computing
from hpvjax.runtime.tracing import canonical_text, partition
from hpvjax.solvers.course import AT_EQUILIBRIUM, Solver, course
from hpvjax.study.scenario import Scenario
from tests.support import small_dated_study

STUDY = small_dated_study()
CURRENT = Scenario.of("current", STUDY.programme)
CLOCK = Clock.calendar(2007, 2014)
CENTRE = np.array([prior.centre for _, prior in STUDY.columns])


def project(solver="auto", study=STUDY):
    projector = projection.Projector(study, CLOCK, Solver(solver))
    return projector(CURRENT, np.stack([CENTRE] * 2), np.full(2, 0.5), lambda *_: None)


@pytest.mark.slow
def test_totals_have_the_gradient_of_their_differences():
    timeline = CURRENT.timeline(STUDY.structure, CLOCK)

    def totals(values):
        doses = CURRENT.doses([STUDY.numbers(CURRENT.named, values)])
        models_with = STUDY.parameter_map.models_with(values)
        solved = course(models_with, Solver(), AT_EQUILIBRIUM, timeline, doses)
        cases, vaccinated = add_up(solved, STUDY.counted_measures, STUDY.population.people)
        return cases.sum() + vaccinated.sum()

    steps = 1e-5 * np.diag(CENTRE)
    at = CENTRE + np.vstack([0 * CENTRE, steps, -steps])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(totals)))(at)
    up, down = np.split(values[1:], 2)
    assert gradients[0, STUDY.labels.index("uptake")] != 0
    np.testing.assert_allclose(gradients[0], (up - down) / (2e-5 * CENTRE), rtol=1e-4, atol=1e-6)


def test_fixed_steps_that_disagree_with_kvaerno_give_way_to_it(monkeypatch):
    """The programme has no [[change]]."""
    with computing():
        by_steps = project()["value"]
        by_kvaerno = project("kvaerno")["value"]
        monkeypatch.setattr(projection, "NOTABLE_DISAGREEMENT", 1e-12)
        after_check = project()["value"]
    assert (by_steps != by_kvaerno).any()
    np.testing.assert_allclose(by_steps, by_kvaerno, rtol=2e-3, atol=1e-3)
    np.testing.assert_array_equal(after_check, by_kvaerno)


def test_another_population_takes_the_same_program():
    def traced(**model):
        study = hpvjax.load_study("hpv6", model=model)
        parts = partition(study.parameter_map)
        return jax.tree.leaves(parts.arrays), canonical_text(parts.static)

    usual_arrays, usual_program = traced()
    arrays, program = traced(population=range(9, 0, -1), population_size=1e6)
    assert program == usual_program
    assert [x.shape for x in arrays] == [x.shape for x in usual_arrays]
    assert any((x != y).any() for x, y in zip(arrays, usual_arrays, strict=True))
