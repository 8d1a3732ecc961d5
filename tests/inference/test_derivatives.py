"""Derivatives beyond the gradient, and the two parts of the density."""

import jax
import numpy as np
import pytest

import hpvjax
from tests.solvers.courses import small
from tests.support import DATED_PROGRAMME, DATED_ROWS

pytestmark = pytest.mark.filterwarnings("ignore:.*only the part of the ages all")


def paper(**options):
    return hpvjax.target(hpvjax.load_study("hpv6-11"), **options)


def dated(ageing):
    return hpvjax.target(small(ageing, data=DATED_ROWS, programme=DATED_PROGRAMME))


def near_the_centre(target):
    return 0.6 + np.linspace(-0.2, 0.2, target.dimension)


def by_differences(function, x, direction, step=1e-4):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.mark.slow
def test_the_hessian_at_the_equilibrium_agrees_with_differences():
    target = paper()
    x = near_the_centre(target)
    gradient = jax.jit(jax.grad(target.logdensity_fn))
    wanted = np.array([by_differences(gradient, x, row) for row in np.eye(target.dimension)])
    # With a `jit` inside too, where JAX could lose sight of the rules.
    found = jax.jit(jax.hessian(jax.jit(target.logdensity_fn)))(x)
    np.testing.assert_allclose(found, wanted, atol=1e-5 * abs(wanted).max())
    np.testing.assert_allclose(jax.jit(jax.jacfwd(target.logdensity_fn))(x), gradient(x))
    twice_in_reverse = jax.jit(jax.grad(lambda x: jax.grad(target.logdensity_fn)(x)[0]))(x)
    np.testing.assert_allclose(twice_in_reverse, found[0], atol=1e-8 * abs(wanted).max())


@pytest.mark.release
@pytest.mark.parametrize(
    "build",
    [
        lambda: dated("cohorts"),
        lambda: dated("groups"),
        lambda: paper(solver="kvaerno", rtol=1e-8),
        lambda: hpvjax.target(hpvjax.load_study("hpv6-and-11")),
    ],
    ids=["cohorts", "groups", "Kvaerno", "types"],
)
def test_hessian_vector_products_agree_with_differences(build):
    target = build()
    x = near_the_centre(target)
    direction = np.random.default_rng(0).normal(size=target.dimension)
    gradient = jax.grad(target.logdensity_fn)
    along = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,)))
    wanted = by_differences(lambda x: along(x)[0], x, direction, 1e-3)
    np.testing.assert_allclose(along(x)[1], wanted, atol=1e-3 * abs(wanted).max())


def test_the_prior_of_a_position_is_normalised_and_the_parts_add_up():
    free = hpvjax.load_study("hpv6-11").priors
    fixed = {name: prior.centre for name, prior in free.items()}
    target = hpvjax.target(
        hpvjax.load_study("hpv6-11", parameters=fixed | {"WIPm": "uniform(1, 3)"})
    )
    grid = np.linspace(-20, 20, 4001)
    density = np.exp(jax.vmap(target.logprior_fn)(grid[:, None]))
    assert np.trapezoid(density, grid) == pytest.approx(1)
    parts = jax.jit(
        lambda x: (target.logprior_fn(x), target.loglikelihood_fn(x), target.logdensity_fn(x))
    )
    prior, likelihood, whole = parts(np.ones(1))
    assert np.isfinite(likelihood) and prior + likelihood == pytest.approx(whole)
