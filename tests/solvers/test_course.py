"""Calendar time, against an independent implementation and against invariants."""

import json

import jax
import numpy as np
import pytest

import hpvjax
from tests.support import DATED_ROWS, DECLARED, small_dated_study

EXPECTED = json.loads((DECLARED / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


def evaluated(study, values, **options):
    target = hpvjax.target(study, **options)
    return jax.jit(target.evaluate)(np.array(values), target.observed)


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


def test_with_no_doses_a_dated_row_is_the_equilibrium():
    rows = DATED_ROWS.iloc[[0, 2, 5, 4]]
    study = small_dated_study(rows)
    values = [0 if label == "uptake" else prior.centre for label, prior in study.columns]
    before, *later, fall = evaluated(study, values).rows
    np.testing.assert_allclose(later, before, rtol=1e-8)
    assert before > 1 and abs(fall) < 1e-6


@pytest.mark.slow
def test_a_stiff_history_is_solved_in_the_same_few_steps():
    flows = {"S -> I": "force", "I -> X": "1 / duration", "X -> R": 5000, "R -> S": 0.2}
    study = hpvjax.load_study(
        DECLARED.parent / "small.toml",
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
    values = [prior.centre for _, prior in study.columns]
    exact = evaluated(study, values, solver="kvaerno", rtol=1e-7)
    np.testing.assert_allclose(evaluated(study, values).rows, exact.rows, rtol=2e-3)


@pytest.mark.slow
def test_the_gradient_matches_finite_differences_under_vmap():
    target = hpvjax.target(small_dated_study())
    shifts = 1e-5 * np.eye(target.dimension)
    at = target.sample_prior(jax.random.key(0)) + np.vstack([0 * shifts[0], shifts, -shifts])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))(at)
    up, down = np.split(values[1:], 2)
    np.testing.assert_allclose(gradients[0], (up - down) / 2e-5, rtol=1e-3, atol=1e-3)
