"""Tempered SMC on a case whose posterior and evidence have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, truncnorm

from hpvjax.runtime.devices import join, take
from hpvjax.samplers.smc import Tempering, evidence_of, start_run

OBSERVED = np.array([0.9, -1.0, 0.3, 2.0])
NOISE = 0.1
CLIFF = 0.8  # below this in the first coordinate there is no likelihood, as where a type dies out


def logprior(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def loglikelihood(x, observed):
    density = jax.scipy.stats.norm.logpdf(observed, x, NOISE).sum()
    return jnp.where(x[0] > CLIFF, density, -jnp.inf)


def test_the_evidence_counts_the_draws_that_have_no_likelihood():
    rng = np.random.default_rng(0)
    runs = []
    for draws in rng.normal(size=(16, 8000, 4)):
        kept = np.flatnonzero(draws[:, 0] > CLIFF)[:1000]
        densities = norm.logpdf(OBSERVED, draws[kept], NOISE).sum(axis=1)
        run = start_run(rng, draws[kept], densities, kept[-1] + 1)
        runs.append(take(jax.tree.map(np.asarray, run), np.newaxis))
    runs = join(runs)
    tempering = Tempering(logprior, loglikelihood, 16, together=0)
    while not runs.is_finished:
        runs = tempering.advance(runs, OBSERVED)

    mean = OBSERVED / (1 + NOISE**2)
    sd = NOISE / np.hypot(1, NOISE)
    exact = norm.logpdf(OBSERVED, 0, np.hypot(1, NOISE)).sum() + norm.logsf(CLIFF, mean[0], sd)
    estimate, error = evidence_of(runs)
    assert error < 0.04 and abs(estimate - exact) < 3 * error
    mean[0] = truncnorm.mean((CLIFF - mean[0]) / sd, np.inf, mean[0], sd)
    np.testing.assert_allclose(runs.position.mean(axis=(0, 1)), mean, atol=0.05 * sd)
    np.testing.assert_allclose(runs.position[..., 1:].std(axis=(0, 1)), sd, rtol=0.04)
    np.testing.assert_allclose(runs.weights, 1e-3)
