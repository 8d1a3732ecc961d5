import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

from hpvjax.inference.diagnostics import diagnose
from hpvjax.runtime.tracing import Traceable
from hpvjax.samplers.surrogate_hmc import GuidedRunner, SurrogateHmc


def banana(x, _=None):
    """x[0] is standard normal, and so is 2 (x[1] - x[0]² / 2)."""
    return -(x[0] ** 2 + 4 * (x[1] - x[0] ** 2 / 2) ** 2) / 2


class Surrogate(Traceable):
    """It learns nothing, and keeps the approximation that it is given."""

    static = ("logdensity", "example_size")
    example_size = 2

    def __init__(self, density):
        self.logdensity = lambda learnt, x: density(x)

    def blank(self):
        return jnp.zeros(1)

    def solve(self, points, data):
        return banana(points.T), points

    def learn(self, earlier, examples, data, rng):
        return np.zeros(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "approximation",
    [banana, lambda x: 1.5 * banana(x - 0.3), lambda x: banana(x) + 0 * jnp.sqrt(x[0])],
    ids=["exact", "wrong", "undefined on one side"],
)
def test_the_draws_are_of_the_true_density_whatever_the_surrogate(approximation):
    # A run's chains share their tuning, so all can be slow to reach a tip. Hence several runs.
    runner = GuidedRunner(SurrogateHmc(Surrogate(approximation)), 192)
    rng = np.random.default_rng(0)
    runs = []
    for starts in rng.normal(size=(2, 192, 2)):
        run = runner.start(rng, starts, banana(starts.T), np.zeros(1), 2000)
        run.chains = run.chains._replace(state=runner.sampler.tune_to_covariance(run, np.eye(2)))
        runs.append(run)
    while run.iteration < 2000:
        runner.advance(runs, 2000 - run.iteration)
    x = np.concatenate([run.since(500).position for run in runs])
    normals = np.stack([x[..., 0], 2 * x[..., 1] - x[..., 0] ** 2], axis=-1)
    # The bulk ESS gives the error of a mean of ranks, but not of x², which the banana's rarely
    # visited tips dominate. These have mean 0 and variance 1, and test location and spread.
    ranks = 2 * ndtr(normals) - 1
    moments = np.concatenate([3**0.5 * ranks, 5**0.5 * (3 * ranks**2 - 1) / 2], axis=-1)
    ess = diagnose(moments)["ess_bulk"]
    assert ess.min() > 1000
    assert (np.abs(moments.mean(axis=(0, 1))) < 4 / np.sqrt(ess)).all()
