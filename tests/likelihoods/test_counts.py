"""The quick counts of survey bands, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from hpvjax.likelihoods.counts import draw_counts


@pytest.mark.parametrize("trials", [None, 40, 500])
@pytest.mark.parametrize("mean", [0, 0.02, 1, 5.1, 7, 20, 33, 40])
def test_counts_have_their_distribution(mean, trials):
    means = np.full((1, 200_000), mean, np.float32)
    counts = draw_counts(np.random.default_rng(0), means, trials and np.float32(trials))
    exact = stats.binom(trials, mean / trials) if trials else stats.poisson(mean)
    found = np.bincount(counts[0].astype(int)).cumsum() / counts.size
    np.testing.assert_allclose(found, exact.cdf(np.arange(len(found))), atol=0.006)
