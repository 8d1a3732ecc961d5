from functools import partial

import jax
import numpy as np
import pytest

from hpvjax.model.dynamics import Equations, introduction
from hpvjax.model.sexes import as_state
from hpvjax.solvers.adaptive_steps import time_course
from hpvjax.solvers.course import infection_in
from tests.solvers.courses import rates_of
from tests.support import FORWARD, TRUTH, expected, model_of

REFERENCE = FORWARD["truth"]["time_course"]
TIMES = np.array([float(year) for year in REFERENCE])


@partial(jax.jit, static_argnums=1)
def solve(parameters, solver):
    model = model_of(parameters)
    shares = time_course(Equations(model), introduction(model), TIMES, solver, rtol=1e-8)
    states = jax.vmap(partial(as_state, model.history))(shares)
    return states, jax.vmap(lambda x: rates_of(model, infection_in(model, x)))(states)


@pytest.mark.parametrize("solver", ["kvaerno", "tsit5"])
def test_matches_the_reference_and_conserves_people(solver):
    states, rates = solve(TRUTH, solver)
    np.testing.assert_allclose(rates, [expected(case) for case in REFERENCE.values()], rtol=1e-4)
    np.testing.assert_allclose(states.sum(axis=1), 1, atol=1e-10)


def test_kvaerno_agrees_with_tsit5_on_a_stiff_system():
    stiff = TRUTH | {"DWTm": 1 / 365, "DWTf": 1 / 365}
    np.testing.assert_allclose(solve(stiff, "kvaerno")[1], solve(stiff, "tsit5")[1], rtol=1e-5)


def test_a_solve_that_runs_out_of_steps_is_nan():
    assert np.isnan(solve(TRUTH | {"DWTm": 1e-7}, "tsit5")[0]).all()


@pytest.mark.slow
def test_kvaerno_works_under_vmap_and_grad():
    def score(epsilon):
        return solve(TRUTH | {"EPSr": epsilon}, "kvaerno")[1].sum()

    points, step = np.array([1e-3, 0.5, 0.999]), 1e-5
    slopes = jax.jit(jax.vmap(jax.grad(score)))(points)
    differences = [(score(float(x + step)) - score(float(x - step))) / (2 * step) for x in points]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)
