import jax
import numpy as np
import pytest

from hpvjax.model.dynamics import vector_field
from hpvjax.model.reproduction import reproduction_number
from hpvjax.solvers.equilibrium import equilibrium
from tests.solvers.courses import USUAL, rates_of, settled_state
from tests.support import FORWARD, TRUTH, expected, model_of

INFECTED = 1


@jax.jit
def rates(parameters):
    model = model_of(parameters)
    return rates_of(model, equilibrium(model, USUAL))


@jax.jit
@jax.vmap
def solve_many(parameters):
    model = model_of(TRUTH | parameters)
    state = settled_state(model)
    return state, vector_field(0, state, model), reproduction_number(model)


@pytest.mark.parametrize("case", FORWARD)
def test_matches_the_reference(case):
    case = FORWARD[case]
    np.testing.assert_allclose(rates(case["parameters"]), expected(case["equilibrium"]), rtol=1e-6)


@pytest.mark.parametrize("region", ["prior", "threshold", "barely mixing"])
def test_finds_the_endemic_root_exactly_when_r0_exceeds_one(region):
    rng, count = np.random.default_rng(0), 1000
    parameters = {name: rng.beta(0.5, 0.7, count) for name in ("EPSa", "EPSr")}
    if region == "barely mixing":
        parameters = {name: 10 ** rng.uniform(-10, 0, count) for name in parameters}
    parameters |= {name: rng.uniform(0, 1, count) for name in ("TRm", "TRf")}
    if region == "threshold":
        wanted = 1 + rng.choice([-1, 1], count) * 10 ** rng.uniform(-6, -1, count)
        factor = wanted / np.asarray(solve_many(parameters)[2])
        parameters |= {name: parameters[name] * factor for name in ("TRm", "TRf")}
    states, change, r0 = map(np.asarray, solve_many(parameters))
    assert np.isfinite(states).all() and states.min() >= 0
    infected = states[:, INFECTED].reshape(count, -1).max(axis=1)
    np.testing.assert_array_equal(infected > 0, r0 > 1)
    assert 0 < (r0 > 1).sum() < count
    assert np.all(np.abs(change).reshape(count, -1).max(axis=1) <= 1e-7 * infected + 1e-15)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"EPSa": 1e-4},
        {"EPSr": 1e-4},
        {"EPSa": 1 - 1e-4, "EPSr": 1 - 1e-4},
        {"TRm": 0.21, "TRf": 0.21},
    ],
    ids=str,
)
def test_gradient_matches_finite_differences(change):
    point = TRUTH | change
    for name, slope in gradient(point).items():
        step = 1e-4 * min(point[name], abs(1 - point[name]) * 100)
        above, below = (score(point | {name: point[name] + s}) for s in (step, -step))
        np.testing.assert_allclose(slope, (above - below) / (2 * step), 2e-4, 1e-7, err_msg=name)


def score(parameters):
    return (rates(parameters) * np.linspace(1, 2, 36).reshape(2, 2, 9)).sum()


gradient = jax.jit(jax.grad(score))


def test_a_failed_solve_is_nan():
    assert np.isnan(rates(TRUTH | {"TRm": float("nan")})).all()
