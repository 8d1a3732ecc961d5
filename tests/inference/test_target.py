import jax
import numpy as np
import pytest
from scipy import stats

import hpvjax
from tests.support import FORWARD, TRUTH


@pytest.fixture(scope="module")
def target():
    return hpvjax.target(hpvjax.load_study("hpv6"))


@pytest.mark.parametrize("name", ["hpv6", "hpv11", "hpv6-11"])
def test_paper_likelihood_matches_the_reference(name):
    target = hpvjax.target(hpvjax.load_study(name))
    values = np.array([TRUTH[label] for label in target.labels])
    by_row = jax.jit(target.evaluate)(values, target.observed).log_likelihood
    assert by_row.sum() == pytest.approx(FORWARD["truth"]["paper_log_likelihood"][name], rel=1e-6)


def test_density_is_likelihood_plus_prior_plus_jacobian(target):
    t = TRUTH
    log_prior = (
        -np.log(0.4 * 0.3 * 1.4 * 1.4)
        + stats.gamma.logpdf(t["DWTm"], 92, scale=0.003)
        + stats.beta.logpdf(t["DWTf"], 69, 231)
        + stats.invgamma.logpdf(t["sigma"], 2, scale=5)
        + stats.gamma.logpdf(t["A_Y"], 2, scale=2)
        + 2 * stats.beta.logpdf(0.5, 0.5, 0.7)
    )
    position = jax.jit(target.unconstrain)(t)
    assert jax.jit(target.constrain)(position) == pytest.approx(t)
    log_jacobian = np.linalg.slogdet(jax.jit(jax.jacfwd(target.to_values))(position))[1]
    total = FORWARD["truth"]["paper_log_likelihood"]["hpv6"] + log_prior + log_jacobian
    assert jax.jit(target.logdensity_fn)(position) == pytest.approx(total, rel=1e-7)


@pytest.mark.slow
def test_batched_gradients_match_finite_differences_near_the_ends_of_mixing(target):
    ends = [(0.5, 0.5), (1e-6, 1 - 1e-6), (1 - 1e-6, 1e-6)]
    points = np.array(
        [jax.jit(target.unconstrain)(TRUTH | {"EPSa": a, "EPSr": r}) for a, r in ends]
    )
    both = jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))
    differences = [(both(points + s)[0] - both(points - s)[0]) / 2e-4 for s in 1e-4 * np.eye(14)]
    np.testing.assert_allclose(both(points)[1], np.transpose(differences), rtol=1e-4, atol=1e-5)


def test_no_density_where_the_infection_dies_out_or_the_solve_fails(target):
    density = jax.jit(target.logdensity_fn)
    assert density(jax.jit(target.unconstrain)(TRUTH | {"TRm": 0.01})) == -np.inf
    assert density(np.full(14, np.nan)) == -np.inf


@pytest.mark.slow
def test_prior_draws_follow_the_prior(target):
    positions = jax.jit(jax.vmap(target.sample_prior))(jax.random.split(jax.random.key(0), 2000))
    for name, draws in jax.jit(target.constrain)(positions).items():
        assert stats.kstest(draws, target.study.priors[name].scipy.cdf).pvalue > 1e-4, name


def test_warns_in_float32():
    with jax.enable_x64(False), pytest.warns(hpvjax.HpvjaxWarning, match="float32"):
        hpvjax.target(hpvjax.load_study("hpv6"))


def test_one_target_serves_both_precisions():
    target = hpvjax.target(hpvjax.load_study("hpv6-11"))
    density = jax.jit(target.logdensity_fn)
    exact = density(np.zeros(14))
    with jax.enable_x64(False):
        rough = density(np.zeros(14))
    assert rough.dtype == np.float32 and float(rough) == pytest.approx(float(exact), rel=1e-4)


def test_batches_go_to_parameters_and_back_and_wrong_shapes_are_refused():
    target = hpvjax.target(hpvjax.load_study("hpv6-11-flexible"))
    positions = np.random.default_rng(0).normal(size=(2, 3, target.dimension))
    named = jax.jit(target.constrain)(positions)
    np.testing.assert_allclose(jax.jit(target.unconstrain)(named), positions, atol=1e-9)
    for function, argument, message in (
        (target.logdensity_fn, np.zeros(31), r"shape \(31,\); expected \(30,\)"),
        (target.logdensity_fn, positions, "vmap"),
        (target.constrain, np.zeros((30, 2)), r"expected \(..., 30\)"),
        (target.unconstrain, named | {"age_factor_m": 1.0}, "last axis of 9"),
        (target.unconstrain, named | {"TRm": np.ones(5)}, "batch shapes"),
        (target.unconstrain, {}, "missing"),
    ):
        with pytest.raises(hpvjax.InputError, match=message):
            function(argument)
