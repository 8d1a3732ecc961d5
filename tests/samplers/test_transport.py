import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hpvjax.samplers.transport import JohnsonCurve, Transport

NOISE = np.random.default_rng(0).standard_normal((20_000, 3))
# Correlated, with a skew either way, far from the origin and on unlike scales.
SKEWED = np.stack(
    [np.exp(0.4 * NOISE[:, 0]), 50 - 1e-2 * np.exp(0.3 * (NOISE[:, 0] + NOISE[:, 1])), NOISE[:, 2]],
    axis=1,
)
FITTED = Transport.around(np.zeros(3)).refit(SKEWED, weight=1)
# The first three lie within 0.03 of a curved sheet.
FREE = np.random.default_rng(1).standard_normal((4000, 5))
SHEET = FREE.copy()
SHEET[:, 0] = FREE[:, 1] + np.tanh(FREE[:, 2]) + 0.3 * FREE[:, 1] * FREE[:, 2] + 0.03 * FREE[:, 0]
BENT = Transport.around(np.zeros(5)).refit(SHEET, weight=1)
MAPS = pytest.mark.parametrize("fitted, noise", [(FITTED, NOISE), (BENT, FREE)])


def test_a_curve_recovers_johnsons_distribution():
    shares = (np.arange(64) + 0.5) / 64
    truth = stats.johnsonsu(a=-1, b=1 / 0.45, loc=3, scale=2)
    curve = JohnsonCurve.fit(truth.ppf(shares)[:, None], np.array([0.3, 0.45, 0.6]))
    z = np.array([-4.0, 0, 1, 4])
    np.testing.assert_allclose(curve.forward(z)[0], truth.ppf(stats.norm.cdf(z)), rtol=1e-9)


@MAPS
def test_the_inverse_undoes_the_map_far_into_the_tails(fitted, noise):
    latent = 2 * noise[:500]
    np.testing.assert_allclose(fitted.inverse(fitted.forward(latent)[0]), latent, atol=1e-8)


@MAPS
def test_the_log_jacobian_is_that_of_autodiff(fitted, noise):
    latent = jnp.asarray(2 * noise[:20])
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda z: fitted.forward(z)[0])))(latent)
    expected = np.linalg.slogdet(jacobians)[1] - np.linalg.slogdet(fitted.root)[1]
    positions, log_jacobian = jax.jit(fitted.forward)(latent)
    np.testing.assert_allclose(log_jacobian, expected, atol=1e-9)
    np.testing.assert_allclose(positions, fitted.forward(np.asarray(latent))[0], atol=1e-9)


def test_a_shear_keeps_proposals_far_closer_to_a_curved_sheet():
    def distance(transport):
        x = transport.forward(FREE)[0].T
        return np.median(np.abs(x[0] - x[1] - np.tanh(x[2]) - 0.3 * x[1] * x[2]))

    straight = Transport.around(np.zeros(5)).refit(SHEET[:499], weight=1)
    assert not straight.shear.main_effects.any()
    assert distance(BENT) < distance(straight) / 2


def test_skewed_draws_become_nearly_standard_normal():
    latent = FITTED.inverse(SKEWED)
    np.testing.assert_allclose(np.corrcoef(latent.T), np.eye(3), atol=0.05)
    np.testing.assert_allclose(stats.skew(latent), 0, atol=0.15)
    assert np.all((latent.std(axis=0) > 0.85) & (latent.std(axis=0) < 1))  # the map errs wide


@pytest.mark.parametrize("count", [1, 2, 40])
def test_draws_that_never_moved_leave_the_map_as_wide_as_it_was(count):
    stuck = np.full((count, 3), 7.0)
    refitted = Transport.around(stuck[0]).refit(stuck, weight=0)
    positions = refitted.forward(NOISE)[0]
    np.testing.assert_allclose(np.median(positions, axis=0), 7, atol=0.05)
    np.testing.assert_allclose(positions.std(axis=0), 1.1, atol=0.1)
