import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import TRUTH, model_of, population_of

GROUPS = (15, 18, 25, 40, 60), (0.7, 0.2, 0.1)
SMALL = population_of(*GROUPS, age_gap=1)
BEHAVIOUR = {
    "age_rates": [5, 6, 2, 1.0],
    "activity_rates": [1, 5, 30.0],
    "age_factor_m": [0.5, 1, 2, 1],
}
share = st.one_of(st.sampled_from([0.0, 1.0]), st.floats(0.01, 0.99))
NAMES = ("EPSa", "EPSr", "Gamma", "theta", "unlike_age", "unlike_activity")


@jax.jit
def partner_rates(parameters, population):
    model = model_of(TRUTH | BEHAVIOUR | parameters, population)
    return model.activity_mixing[:, :, None, :, None] * model.age_mixing[:, None, :, None, :]


def by_definition(p, population):
    """Garnett and Anderson's steps on the full matrix, entry by entry."""
    n, (_, acts, ages) = population.sizes, population.sizes.shape
    c = np.stack([np.outer(BEHAVIOUR["activity_rates"], BEHAVIOUR["age_rates"])] * 2)
    c[0] *= BEHAVIOUR["age_factor_m"]
    c *= 0.437 * n.sum(axis=(1, 2), keepdims=True) / (c * n).sum(axis=(1, 2), keepdims=True)

    def choice(i, j, offered, epsilon, unlike, preference=None):
        liking = (1 - unlike) if i == j else unlike * offered[j] / (1 - offered[i])
        return (1 - epsilon) * (
            liking if preference is None else preference[i][j]
        ) + epsilon * offered[j]

    rho = np.zeros((2, acts, ages, acts, ages))
    for g, s, a, t, b in np.ndindex(rho.shape):
        offered = (c * n)[1 - g] / (c * n)[1 - g].sum()
        preference = p.get("age_preference_" + "mf"[g])
        by_age = choice(a, b, offered.sum(0), p["EPSa"], p["unlike_age"], preference)
        rho[g, s, a, t, b] = by_age * choice(s, t, offered.sum(1), p["EPSr"], p["unlike_activity"])
    for g, a in itertools.product(range(2), range(ages)):
        if 0 <= (b := a + (2 * g - 1) * population.structure.age_gap) < ages:
            moved = p["Gamma"] * rho[g, :, a, :, a]
            rho[g, :, a, :, a] -= moved
            rho[g, :, a, :, b] += moved
    result = np.zeros_like(rho)
    for s, a, t, b in np.ndindex(rho.shape[1:]):
        male, female = c[0, s, a] * rho[0, s, a, t, b], c[1, t, b] * rho[1, t, b, s, a]
        if male > 0 and female > 0:
            imbalance = female * n[1, t, b] / (male * n[0, s, a])
            result[0, s, a, t, b] = male * imbalance ** p["theta"]
            result[1, t, b, s, a] = female * imbalance ** (p["theta"] - 1)
    return result


@given(st.fixed_dictionaries(dict.fromkeys(NAMES, share)), st.sampled_from([1, -2, 0]))
def test_factors_equal_the_definition_and_partnerships_balance(parameters, gap):
    population = population_of(*GROUPS, age_gap=gap)
    rates = np.asarray(partner_rates(parameters, population))
    np.testing.assert_allclose(rates, by_definition(parameters, population), atol=1e-12)
    pairs = rates * population.sizes[..., None, None]
    np.testing.assert_allclose(pairs[0], pairs[1].transpose(2, 3, 0, 1), atol=1e-9)


@pytest.mark.parametrize("sexes", ["m", "mf"])
def test_an_experts_preferences_equal_the_definition(sexes):
    rng = np.random.default_rng(0)
    parameters = dict(zip(NAMES, rng.uniform(0.1, 0.9, 6), strict=True))
    parameters |= {f"age_preference_{sex}": rng.dirichlet(np.ones(4), 4) for sex in sexes}
    np.testing.assert_allclose(partner_rates(parameters, SMALL), by_definition(parameters, SMALL))


def test_partnerships_balance_between_sexes_of_unequal_number_and_ages():
    rng = np.random.default_rng(0)
    population = replace(SMALL, people=rng.uniform(100, 900, (2, 4)) * [[1], [1.7]])
    parameters = dict(zip(NAMES, rng.uniform(0.1, 0.9, 6), strict=True))
    rates = np.asarray(partner_rates(parameters, population))
    np.testing.assert_allclose(rates, by_definition(parameters, population))
    pairs = rates * population.sizes[..., None, None]
    np.testing.assert_allclose(pairs[0], pairs[1].transpose(2, 3, 0, 1))
