"""What is written out for each family, against SciPy and NumPyro."""

import re

import numpy as np
import pytest
from numpyro.distributions import biject_to

import hpvjax
from hpvjax import InputError
from hpvjax.inference.joint_prior import JointPrior
from hpvjax.study.families import FAMILIES
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.priors import parse_amount, parse_prior

EXAMPLES = """uniform(1,3) loguniform(0.1,30) beta(0.5,0.7) beta(69,231) gamma(92,0.003)
invgamma(2,5) lognormal(-2,0.5) normal(17,0.7) truncnormal(1,2,0,3) truncnormal(0,1,9,inf)
truncnormal(50,1,0,2) halfnormal(2) halfcauchy(3) exponential(4) weibull(1.5,2)"""
PRIORS = list(map(parse_prior, EXAMPLES.split()))
LEVELS = np.array([1e-4, 0.03, 0.5, 0.8, 1 - 1e-4])


@pytest.mark.parametrize("prior", PRIORS, ids=str)
def test_quantiles_and_densities_match_scipy(prior):
    x = prior.quantile(LEVELS)
    np.testing.assert_allclose(x, prior.scipy.ppf(LEVELS), rtol=1e-8)
    np.testing.assert_allclose(prior.density(x), prior.scipy.pdf(x), rtol=1e-8)
    np.testing.assert_allclose(prior.level(x), LEVELS, atol=0.002)
    np.testing.assert_allclose(prior.support, prior.scipy.support(), atol=1e-12)


def test_positions_are_numpyros_for_every_family():
    assert {prior.family for prior in PRIORS} == set(FAMILIES)
    joint, position = JointPrior(PRIORS), np.random.default_rng(0).normal(size=len(PRIORS))
    maps = [biject_to(prior.numpyro().support) for prior in PRIORS]
    values = joint.to_values(position)
    np.testing.assert_allclose(values, [f(x) for f, x in zip(maps, position, strict=True)])
    np.testing.assert_allclose(joint.to_position(values), position)
    slopes = (joint.to_values(position + 1e-6) - joint.to_values(position - 1e-6)) / 2e-6
    assert joint.log_jacobian(position) == pytest.approx(np.log(slopes).sum())
    densities = [prior.scipy.logpdf(x) for prior, x in zip(PRIORS, values, strict=True)]
    assert joint.log_density(values) == pytest.approx(sum(densities))


@pytest.mark.parametrize("text", EXAMPLES.split())
@pytest.mark.parametrize("wrong", ["-1", "0", "nan"])
def test_a_scale_or_upper_end_must_make_a_distribution(text, wrong):
    with pytest.raises(InputError, match="not a distribution"):
        parse_prior(f"{text[: max(text.rfind(','), text.find('(')) + 1]}{wrong})")


@pytest.mark.parametrize(("mean", "sd"), [(640, 100), (45, 5), (13.5, 2), (30.81, 1), (1e6, 1e5)])
def test_a_lognormal_of_an_amounts_own_mean_is_refused_with_the_one_that_has_it(mean, sd):
    with pytest.raises(InputError, match="mean and sd of the logarithm") as refusal:
        parse_amount(f"lognormal({mean}, {sd})", "a cost")
    advised = parse_prior(re.search(r"write (lognormal\(.*?\))", str(refusal.value))[1]).scipy
    assert (advised.mean(), advised.std()) == pytest.approx((mean, sd), rel=0.01)


def test_a_parameter_or_a_price_is_held_to_a_smaller_scale_than_a_cost():
    assert parse_amount("lognormal(10, 0.3)", "a cost").arguments == (10, 0.3)
    with pytest.raises(InputError, match=r"DIm: lognormal takes the mean and sd of the logarithm"):
        hpvjax.load_study("hpv6", parameters={"DIm": "lognormal(10, 0.3)"})
    dose = {"efficacy": 0.9, "entry": [{"sex": "female", "coverage": 0.8}]}
    with pytest.raises(InputError, match="price: lognormal takes the mean and sd of the logarithm"):
        load_programme(dose | {"price": "lognormal(13.5, 1)"})
    assert load_programme(dose | {"price": "lognormal(log_mean=13.5, log_sd=1)"}).vaccine.price


def test_named_arguments_are_taken_at_their_word_and_written_back():
    prior = parse_prior("lognormal(log_mean = 22, log_sd=0.5)")
    assert parse_prior(str(prior)).arguments == (22, 0.5)
    with pytest.raises(InputError, match=r"expected lognormal\(log_mean, log_sd\)"):
        parse_prior("lognormal(mean=640, sd=100)")
