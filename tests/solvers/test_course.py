"""Calendar time, against an independent implementation and against invariants."""

import json

import jax
import numpy as np
import pytest

import hpvjax
from tests.solvers.courses import (
    REFERENCE,
    TIGHT,
    USUAL,
    centre,
    error_of,
    evaluated,
    small,
    yearly_means,
)
from tests.support import DATED_PROGRAMME, DATED_ROWS, DECLARED

EXPECTED = json.loads((DECLARED / "expected.json").read_text())
OF_COHORTS = json.loads((REFERENCE / "cohorts" / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


@pytest.fixture(scope="module")
def cohorts():
    """A target needs a free parameter."""
    parameters = {"discrepancy": "uniform(0, 0.3)"}
    return hpvjax.load_study(REFERENCE / "cohorts" / "study.toml", parameters=parameters)


@pytest.mark.parametrize(
    ("solver", "tolerance"), [(USUAL, 1e-3), (TIGHT, 1e-6)], ids=["usual", "tight"]
)
def test_cohorts_their_rows_and_their_likelihood_match_the_reference(cohorts, solver, tolerance):
    found = evaluated(cohorts, [0.15], rtol=solver.rtol)
    np.testing.assert_allclose(found.rows, OF_COHORTS["rows"], rtol=tolerance)
    np.testing.assert_allclose(found.log_likelihood, OF_COHORTS["log_likelihood"], rtol=tolerance)

    means = yearly_means(cohorts, [cohorts.programme], 2030, solver)[:, :1, :3]
    by_year = {"2007": OF_COHORTS["equilibrium"], **OF_COHORTS["yearly_means"]}
    wanted = np.array([[list(x.values())] for x in by_year.values()])
    assert error_of(means[[int(year) - 2007 for year in by_year]], wanted) < tolerance


def test_yearly_means_match_the_reference():
    table = hpvjax.simulate(hpvjax.load_study(DECLARED / "study.toml"), until=2020).observables
    assert (table["year"].min(), table["year"].max()) == (2006, 2020) and "time" not in table
    for year, measures in {"2006": EXPECTED["equilibrium"], **EXPECTED["yearly_means"]}.items():
        for measure, wanted in measures.items():
            found = table.query(f"year == {year} and measure == {measure!r}")["value"]
            np.testing.assert_allclose(found, np.ravel(wanted), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "kvaerno"])
def test_rows_and_their_likelihood_match_the_reference(solver):
    study = hpvjax.load_study(DECLARED / "study.toml", parameters={"catch_up": "beta(2, 8)"})
    found = evaluated(study, [0.2], solver=solver, rtol=1e-7)
    np.testing.assert_allclose(found.rows, EXPECTED["rows"], rtol=1e-4)
    np.testing.assert_allclose(found.log_likelihood, EXPECTED["log_likelihood"], rtol=1e-4)


@pytest.mark.parametrize("ageing", ["cohorts", "groups"])
def test_with_no_doses_a_dated_row_is_the_equilibrium(ageing):
    study = small(ageing, data=DATED_ROWS.iloc[[0, 2, 5, 4]], programme=DATED_PROGRAMME)
    before, *later, fall = evaluated(study, centre(study, uptake=0)).rows
    np.testing.assert_allclose(later, before, rtol=1e-8)
    assert before > 1 and abs(fall) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("ageing", ["cohorts", "groups"])
def test_a_stiff_history_needs_no_choice_of_solver(ageing):
    flows = {"S -> I": "force", "I -> X": "1 / duration", "X -> R": 5000, "R -> S": 0.2}
    study = small(
        ageing,
        data=DATED_ROWS,
        programme={
            "efficacy": "efficacy",
            "duration": 9,
            "round": [{"sex": "both", "ages": "all", "uptake": "uptake", "first_year": 2007}],
        },
        history={
            "compartments": ["S", "I", "X", "R"],
            "infectious": {"I": 1, "X": 1},
            "flows": flows,
        },
    )
    values = centre(study)
    exact = evaluated(study, values, solver="kvaerno", rtol=1e-7)
    np.testing.assert_allclose(evaluated(study, values).rows, exact.rows, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ageing", "solver"),
    [
        ("cohorts", "auto"),
        ("groups", "auto"),
        pytest.param("cohorts", "kvaerno", marks=pytest.mark.release),
        pytest.param("groups", "tsit5", marks=pytest.mark.release),
    ],
)
def test_the_gradient_matches_finite_differences_under_vmap(ageing, solver):
    target = hpvjax.target(small(ageing, data=DATED_ROWS, programme=DATED_PROGRAMME), solver=solver)
    shifts = 1e-5 * np.eye(target.dimension)
    at = target.sample_prior(jax.random.key(0)) + np.vstack([0 * shifts[0], shifts, -shifts])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))(at)
    up, down = np.split(values[1:], 2)
    np.testing.assert_allclose(gradients[0], (up - down) / 2e-5, rtol=1e-3, atol=1e-3)
