import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from hpvjax.inference.arviz_versions import arviz
from hpvjax.inference.diagnostics import Goal, diagnose, superchains

MEMORIES = (0, 0.6, 0.99, -0.7)


def independent(chains=8):
    return np.random.default_rng(0).normal(size=(chains, 1000, 2))


def test_independent_draws_have_converged():
    assert Goal().closeness(independent()) >= 1 and Goal().is_met(diagnose(independent()))


def test_a_chain_that_never_moved_has_not():
    sample = independent(100)
    sample[3] = 0.5
    assert not Goal().is_met(diagnose(sample))
    assert (diagnose(np.ones((4, 1000, 1)))["ess_bulk"] == 0).all()


def test_chains_in_different_places_have_not():
    sample = independent()
    sample[0, :, 1] += 1
    assert diagnose(sample)["r_hat"].gt(1.01).tolist() == [False, True]


def test_nested_r_hat_tells_short_chains_that_remember_their_starts():
    rng, groups = np.random.default_rng(0), superchains(1024)
    # Each chain has barely moved, but together they have the right distribution.
    sample = rng.normal(size=(1024, 1, 2)) + 0.1 * rng.normal(size=(1024, 10, 2))
    sample[..., 1] += (groups[:, None] % 2 - 0.5) * 2
    r_hat = diagnose(sample, nested=True)["r_hat"]
    assert r_hat[0] == pytest.approx(np.sqrt(1 + 1 / 64), abs=0.006) and r_hat[1] > 1.3
    assert diagnose(sample)["r_hat"][0] > 2


def test_many_chains_that_drift_together_have_not_converged():
    sample = np.random.default_rng(0).normal(size=(512, 50, 2))
    sample[..., 1] += 0.5 ** np.arange(50)
    assert diagnose(sample, nested=True)["r_hat"].gt(1.01).tolist() == [False, True]


@pytest.mark.parametrize(("chains", "draws"), [(4, 501), (2, 40), (64, 9), (3, 1200)])
@pytest.mark.arviz
def test_ess_and_r_hat_equal_arviz(chains, draws):
    noise = np.random.default_rng(0).standard_t(4, (chains, draws, 4))
    sample = np.stack([lfilter([1], [1, -r], noise[..., k]) for k, r in enumerate(MEMORIES)], -1)
    sample[:, 1::3] = sample[:, :-1:3]  # ties, as rejections leave
    data, table = xr.Dataset({"x": (("chain", "draw", "column"), sample)}), diagnose(sample)
    np.testing.assert_allclose(table["r_hat"], arviz().rhat(data)["x"], rtol=1e-9)
    np.testing.assert_allclose(table["ess_bulk"], arviz().ess(data, method="bulk")["x"], rtol=1e-9)
    tail = arviz().ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(table["ess_tail"], tail, rtol=1e-9)
