import jax
import numpy as np
import pytest

from hpvjax.model.dynamics import initial_state, vector_field
from hpvjax.model.reproduction import reproduction_number
from tests.support import FORWARD, TRUTH, model_of, population_of

r0 = jax.jit(lambda parameters: reproduction_number(model_of(parameters)))


def test_the_model_has_360_states():
    assert jax.eval_shape(lambda: initial_state(model_of(TRUTH))).size == 360


@pytest.mark.parametrize("seropositivity", ["while-immune", "persistent"])
def test_every_group_keeps_its_people(seropositivity):
    people = population_of((15, 17, 30, 60), (0.9, 0.1), age_gap=1, seropositivity=seropositivity)
    parameters = TRUTH | {"activity_rates": [1, 9.0], "DIm": [1, 2, 3.0], "DIf": [[4.0], [5.0]]}
    compartments = 9 if seropositivity == "persistent" else 5
    state = np.moveaxis(
        np.random.default_rng(0).dirichlet(np.ones(compartments), (1, 2, 2, 3)), -1, 0
    )
    change = jax.jit(lambda: vector_field(0, state, model_of(parameters, people)))()
    assert np.abs(change).max() > 0.1
    np.testing.assert_allclose(change.sum(axis=0), 0, atol=1e-13)


@pytest.mark.parametrize("case", FORWARD)
def test_r0_matches_the_reference(case):
    assert r0(FORWARD[case]["parameters"]) == pytest.approx(FORWARD[case]["R0"], rel=1e-6)


def test_r0_of_a_single_group_is_the_textbook_one():
    parameters = TRUTH | {"activity_rates": [1.0], "mean_partner_rate": 3.0}
    value = jax.jit(
        lambda: reproduction_number(model_of(parameters, population_of((15, 60), (1.0,))))
    )()
    male, female = 1 / 0.95 + 1 / 3.2 + 1 / 45, 1 / 0.85 + 1 / 3.4 + 1 / 45
    assert value == pytest.approx(0.9 * 3 / np.sqrt(male * female), rel=1e-12)


def test_r0_has_the_gradient_of_a_square_root_in_one_sexs_transmission():
    np.testing.assert_allclose(jax.jit(jax.grad(r0))(TRUTH)["TRm"], r0(TRUTH) / (2 * 0.9), 1e-9)
