import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hpvjax.samplers.transport import Transport, Warp

NOISE = np.random.default_rng(0).standard_normal((20_000, 3))
# Correlated, with a skew either way, far from the origin and on unlike scales.
SKEWED = np.stack(
    [np.exp(0.4 * NOISE[:, 0]), 50 - 1e-2 * np.exp(0.3 * (NOISE[:, 0] + NOISE[:, 1])), NOISE[:, 2]],
    axis=1,
)
FITTED = Transport.around(np.zeros(3)).refit(SKEWED, trust=1)


def test_a_warp_recovers_johnsons_distribution():
    shares = (np.arange(64) + 0.5) / 64
    truth = stats.johnsonsu(a=-1, b=1 / 0.45, loc=3, scale=2)
    warp = Warp.through(truth.ppf(shares)[:, None], np.array([0.3, 0.45, 0.6]))
    z = np.array([-4.0, 0, 1, 4])
    np.testing.assert_allclose(warp.forward(z)[0], truth.ppf(stats.norm.cdf(z)), rtol=1e-9)


def test_the_inverse_undoes_the_map_far_into_the_tails():
    latent = 2 * NOISE[:500]
    np.testing.assert_allclose(FITTED.inverse(FITTED.forward(latent)[0]), latent, atol=1e-8)


def test_the_log_jacobian_is_that_of_autodiff():
    latent = jnp.asarray(2 * NOISE[:20])
    jacobians = jax.vmap(jax.jacfwd(lambda z: FITTED.forward(z)[0]))(latent)
    expected = np.linalg.slogdet(jacobians)[1] - np.linalg.slogdet(FITTED.root)[1]
    np.testing.assert_allclose(FITTED.forward(latent)[1], expected, atol=1e-9)


def test_skewed_draws_become_nearly_standard_normal():
    latent = FITTED.inverse(SKEWED)
    np.testing.assert_allclose(np.corrcoef(latent.T), np.eye(3), atol=0.05)
    np.testing.assert_allclose(stats.skew(latent), 0, atol=0.15)
    assert np.all((latent.std(axis=0) > 0.85) & (latent.std(axis=0) < 1))  # the map errs wide


@pytest.mark.parametrize("count", [1, 2, 40])
def test_draws_that_never_moved_leave_the_map_as_wide_as_it_was(count):
    stuck = np.full((count, 3), 7.0)
    refitted = Transport.around(stuck[0]).refit(stuck, trust=0)
    positions = refitted.forward(NOISE)[0]
    np.testing.assert_allclose(np.median(positions, axis=0), 7, atol=0.05)
    np.testing.assert_allclose(positions.std(axis=0), 1.1, atol=0.1)
