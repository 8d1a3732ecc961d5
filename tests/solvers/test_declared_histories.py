"""Seeded random histories with loops, and one whose R0 does not decide."""

import itertools

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.model.balance import Balance, Flows
from hpvjax.model.dynamics import vector_field
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.sexes import by_sex
from tests.solvers.courses import centre, many_courses, settled_state

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")
SMALL = {"age_edges": [15, 18, 25, 40, 60], "activity_shares": [0.8, 0.2]}


def study_of(history, **parameters):
    return hpvjax.load_study(
        "hpv6",
        model=SMALL | parameters.pop("model", {}),
        history=history,
        measures={"incidence": {"rate": "S -> I"}, "seroprevalence": {"share": "I"}},
        parameters={"activity_rates": [1, 12], "sigma": 1, "A_Y": 1, **parameters},
    )


def random_study(seed):
    rng = np.random.default_rng(seed)
    names = ["S", "I", *"ABCD"[: 2 + seed]]
    pairs = [*itertools.pairwise([*names[1:], "S"]), (names[-1], "I"), ("A", "I")]
    pairs += [tuple(rng.choice(names[1:], 2, replace=False)) for _ in names]
    forms = ("{:.2f} * k", "{:.2f} * (1 + male)", "{:.2f} * k * age / 30")
    flows = {"S -> I": "force"}
    flows |= {f"{a} -> {b}": rng.choice(forms).format(rng.uniform(0.05, 0.6)) for a, b in pairs}
    flows |= {"I -> S": 1, f"{names[-1]} -> I": "force * weaker + 0.05"}
    history = {"compartments": names, "infectious": {"I": 1.5, "A": "weaker"}, "flows": flows}
    model = {"age_mixing": ("groups", "gaps")[seed % 2], "population": rng.uniform(1, 3, 4)}
    return study_of(history, model=model, k="lognormal(0, 0.5)", weaker="uniform(0, 1)")


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.release) for x in (1, 2))])
def test_the_equilibrium_and_r0_of_a_random_history(seed):
    study = random_study(seed)
    assert study.declaration.r0_decides

    def solve(values):
        model = study.model_at(values)
        state = settled_state(model)
        score = (state * np.linspace(1, 2, state.size).reshape(state.shape) ** 2).sum()
        shares = by_sex(model.history, state)
        infected = jax.numpy.array([x.infectiousness(shares[x.sex]) for x in model.sexes]).max()
        return score, (state, vector_field(0, state, model), infected, reproduction_number(model))

    many = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))
    values = study.draw_from_prior(np.random.default_rng(seed), 200)
    values[100:, :2] *= 0.3  # TRm and TRf
    (_, (states, change, infected, r0)), slopes = jax.tree.map(np.asarray, many(values))
    np.testing.assert_allclose(states.sum(axis=1), 1, atol=1e-12)
    assert states.min() >= 0 and np.abs(change).max() < 1e-8
    assert 20 < np.sum(r0 > 1) < 180
    np.testing.assert_array_equal(infected > 0, r0 > 1)
    on_host = [study.r0_by_group_on_host(x).max() for x in values[:5]]
    np.testing.assert_allclose(on_host, r0[:5], rtol=1e-3)

    smooth = (
        (np.abs(r0 - 1) > 0.1) & (values.min(axis=1) > 1e-2) & (values[:, 2:4].max(axis=1) < 0.99)
    )
    for column, step in enumerate(1e-5 * np.eye(values.shape[1])):
        difference = (many(values + step)[0][0] - many(values - step)[0][0]) / 2e-5
        np.testing.assert_allclose(slopes[smooth, column], difference[smooth], 1e-3, 1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_elimination_equals_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    size, force = rng.integers(2, 31), rng.uniform(0, 5)
    edges = [tuple(rng.choice(size, 2, replace=False).tolist()) for _ in range(4 * size)]
    constant = {edge: 10 ** rng.uniform(-3, 3) for edge in edges[2:]}
    flows = Flows(constant, {edge: rng.choice([None, 0.3]) for edge in edges[:4]})
    matrix, inflow = 0.2 * np.eye(size), rng.random(size)
    for (source, target), rate in flows.at(force).items():
        matrix[[source, target], source] += rate, -rate
    solved = Balance.prepare(flows, 0.2, size).solve(force, inflow)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, inflow), rtol=1e-9)


@pytest.mark.parametrize(("introduced", "persists"), [(0.3, True), (1e-5, False)])
@pytest.mark.slow
def test_where_reinfection_lasts_longer_the_introduction_decides(introduced, persists):
    flows = {"S -> I": "force", "I -> R": 2, "R -> J": "force", "J -> R": 0.1}
    history = {"compartments": ["S", "I", "R", "J"], "infectious": ["I", "J"], "flows": flows}
    study = study_of(history, TR=0.6, EPSa=0.5, EPSr=0.5, initial_infected=introduced)
    direct = hpvjax.simulate(study)
    assert direct.R0 < 1 and "no test of elimination" in study.describe()
    assert (direct.observables["value"].max() > 1) == persists
    settled = hpvjax.simulate(study, years=900).observables.query("time == 900")
    np.testing.assert_allclose(direct.observables["value"], settled["value"], 1e-5, 1e-7)


@pytest.mark.slow
def test_cohorts_too_settle_where_their_introduction_leads():
    flows = {"S -> I": "force", "I -> R": 2, "R -> J": "force", "J -> R": 0.1}
    history = {"compartments": ["S", "I", "R", "J"], "infectious": ["I", "J"], "flows": flows}
    parameters = {"TR": 0.6, "EPSa": 0.5, "EPSr": 0.5, "initial_infected": "uniform(0, 1)"}
    study = study_of(history, model={"ageing": "cohorts"}, **parameters)
    assert not study.declaration.r0_decides and study.r0_by_group_on_host(centre(study)).max() < 1
    values = np.array([centre(study, initial_infected=x) for x in (0.3, 1e-5)])
    nobody = {"efficacy": 1, "entry": [{"sex": "female", "coverage": 0, "first_year": 2000}]}
    endemic, free = many_courses(study, [nobody], 2100, values)
    assert endemic[0].max() > 1 and not free.any()
    np.testing.assert_allclose(endemic[-1], endemic[0], rtol=1e-7)
