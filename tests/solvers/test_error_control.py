"""The default tolerance against a tight one, in the histories that are hardest to solve."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest

from hpvjax.model.dynamics import initial_state, vector_field
from hpvjax.model.sexes import history_of
from hpvjax.runtime.batching import in_blocks
from tests.solvers.courses import TIGHT, centre, error_of, many_courses, small

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")
both_ageings = pytest.mark.parametrize("ageing", ["cohorts", "groups"])

UNTIL = 2060
PROGRAMME = {
    "efficacy": 0.95,
    "duration": 9,
    "month": 7,
    "entry": [{"sex": "female", "coverage": "coverage", "first_year": 2007}],
    "campaign": [{"sex": "both", "ages": "15-44", "coverage": "uptake", "year": 2008}],
    "change": [{"year": 2030, "set": {"mean_partner_rate": "later * mean_partner_rate"}}],
}
# Each has a narrow prior at its usual value, so that groups take their explicit steps.
USUAL = {"mean_partner_rate": 1, "duration": 1, "leaving": 2, "waning": 0.2, "later": 1}
SHARES = {"coverage": "beta(6, 4)", "uptake": "beta(2, 8)"}
PRIORS = {name: f"uniform({0.9 * x}, {1.1 * x})" for name, x in USUAL.items()} | SHARES
HARD = {
    "usual": {},
    "a stage of a day": {"leaving": 365},
    "immunity of a day": {"waning": 365},
    "a high force at the first age": {"mean_partner_rate": 30},
    "infections of a month": {"duration": 1 / 12, "leaving": 50, "mean_partner_rate": 8},
    "infections of a week": {"duration": 1 / 52, "leaving": 365, "mean_partner_rate": 30},
    "R0 near 1": {"mean_partner_rate": 0.278},
    "a rebound": {"coverage": 0, "uptake": 0.99},
    "a rebound of short infections": {
        "coverage": 0, "uptake": 0.7, "duration": 1 / 12, "leaving": 50, "mean_partner_rate": 8
    },
    "an outbreak": {"later": 5},
}  # fmt: skip


@cache
def through_a_stage(ageing):
    """Only women pass through X."""
    flows = {
        "S -> I": "force",
        "I -> X": "female / duration",
        "I -> R": "male / duration",
        "X -> R": "leaving",
        "R -> S": "waning",
    }
    history = {"compartments": ["S", "I", "X", "R"], "infectious": ["I", "X"], "flows": flows}
    return small(ageing, programme=PROGRAMME, history=history, parameters=PRIORS)


def through_a_chain(ageing):
    stages = ["I", *(f"I{k}" for k in range(2, 26))]
    flows = {f"{a} -> {b}": "25 / duration" for a, b in itertools.pairwise([*stages, "R"])}
    history = {
        "compartments": ["S", *stages, "R"],
        "infectious": stages,
        "flows": {"S -> I": "force", **flows, "R -> S": "waning * leaving / 2"},
    }
    measures = {"incidence": {"rate": "S -> I"}, "cured": {"rate": "I25 -> R"}}
    return small(ageing, programme=PROGRAMME, history=history, measures=measures, parameters=PRIORS)


def solved(study, cases, *solver):
    values = np.array([centre(study, **case) for case in cases])
    return many_courses(study, [study.programme], UNTIL, values, *solver)


@both_ageings
def test_every_hard_case_is_within_a_thousandth(ageing):
    study = through_a_stage(ageing)
    exact = solved(study, HARD.values(), TIGHT)
    assert exact[:, 0, 0, 0].max(axis=(1, 2)).all()
    errors = dict(zip(HARD, error_of(solved(study, HARD.values()), exact), strict=True))
    assert not {name: error for name, error in errors.items() if not error < 1e-3}


@pytest.mark.release
@both_ageings
def test_so_is_a_chain_of_25_stages(ageing):
    study = through_a_chain(ageing)
    cases = [{}, {"duration": 5}, {"waning": 20}, HARD["a rebound"], HARD["an outbreak"]]
    assert (error_of(solved(study, cases), solved(study, cases, TIGHT)) < 1e-3).all()


@both_ageings
def test_no_result_jumps_where_one_more_step_or_sweep_is_needed(ageing):
    study = through_a_stage(ageing)
    rates = np.linspace(1, 20, 20 * len(HARD)).reshape(-1, len(HARD))
    here, beside = (
        np.concatenate([solved(study, [{"leaving": x} for x in block]) for block in own])
        for own in (rates, rates + 1e-7)
    )
    assert error_of(beside, here).max() < 1e-6


@both_ageings
def test_a_draw_does_not_depend_on_the_rest_of_its_batch_even_if_one_fails(ageing):
    study = through_a_stage(ageing)
    cases = list(HARD.values())
    together = solved(study, cases)
    for place in (0, 3, len(cases) - 1):
        among_equals = solved(study, [cases[place]] * len(cases))
        assert error_of(among_equals[place], together[place]) < 1e-12
    failed, *rest = solved(study, [{"leaving": np.nan}, *cases[1:]])
    assert np.isnan(failed[:, :, :2]).all()
    assert (error_of(np.array(rest), together[1:]) < 1e-12).all()


def test_a_compartment_is_left_out_for_the_sex_that_never_reaches_it():
    history = through_a_stage("cohorts").history
    assert ["".join(history_of(history, sex).compartments) for sex in (0, 1)] == ["SIR", "SIXR"]


def test_the_vector_field_has_a_regular_jacobian_even_in_what_a_sex_never_reaches():
    study = through_a_stage("groups")
    model = study.model_at(centre(study))
    state = jax.jit(initial_state)(model)
    jacobian = jax.jit(jax.jacfwd(vector_field, 1))(0, state, model)
    assert np.linalg.matrix_rank(jacobian.reshape(state.size, -1)) == state.size


def test_each_group_keeps_its_people_even_in_what_a_sex_never_reaches():
    study = through_a_stage("groups")
    shares = np.random.default_rng(0).dirichlet(np.ones(4), (1, *study.structure.shape))
    change = jax.jit(vector_field)(0, np.moveaxis(shares, -1, 0), study.model_at(centre(study)))
    np.testing.assert_allclose(change.sum(axis=0), 0, atol=1e-12)


def test_blocks_give_each_member_its_own_result():
    sizes = []

    def column_sums(_, x):
        sizes.append(x.shape[-1])
        return x.sum(axis=0)

    x = np.arange(60.0).reshape(3, 20)
    np.testing.assert_array_equal(in_blocks(column_sums, 10**6)(None, x), x.sum(axis=0))
    assert sizes == [16]
