import numpy as np

from hpvjax.inference.surrogate import _robust_regression


def test_points_where_a_type_dies_out_do_not_spoil_the_polynomial():
    rng = np.random.default_rng(0)
    regressors = np.insert(rng.normal(size=(300, 20)), 0, 1, axis=1)
    truth = 0.2 * rng.normal(size=(21, 5))
    log_means = regressors @ truth + 0.001 * rng.normal(size=(300, 5))
    log_means[:6, 2] = np.log(1e-12)
    log_means[6] = np.nan
    np.testing.assert_allclose(_robust_regression(regressors, log_means), truth, atol=1e-3)
