import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from hpvjax.inference.mode import find_mode

DRAWS = np.random.default_rng(0).normal(size=(500, 2))


def test_a_gaussians_mode_takes_few_gradients_whatever_its_scales():
    mean = np.array([3.0, -200.0])
    covariance = np.array([[0.01, 4.5], [4.5, 2500.0]])
    precision = np.linalg.inv(covariance)
    draws = mean + DRAWS @ np.linalg.cholesky(covariance).T
    tried = []

    def value_and_gradient(x):
        tried.append(x)
        return -(x - mean) @ precision @ (x - mean) / 2, -precision @ (x - mean)

    mode = find_mode(value_and_gradient, draws[0], draws)
    assert np.abs((mode - mean) / draws.std(axis=0)).max() < 1e-3
    assert len(tried) <= 8


def test_the_mode_is_found_along_a_curved_ridge():
    mode = find_mode(lambda x: (-rosen(x), -rosen_der(x)), np.array([-1.2, 1.0]), DRAWS)
    np.testing.assert_allclose(mode, 1, atol=1e-3)


def test_the_mode_is_found_from_a_tail_that_curves_the_wrong_way():
    def cauchy(x):
        return -np.log1p(x @ x), -2 * x / (1 + x @ x)

    np.testing.assert_allclose(find_mode(cauchy, np.array([6.0, -4.0]), DRAWS), 0, atol=1e-3)


@pytest.mark.parametrize("beyond", [np.nan, -np.inf, 1e3])
def test_a_step_to_where_there_is_no_gradient_is_shortened(beyond):
    tried = []

    def value_and_gradient(x):
        tried.append(x[0])
        if x[0] > 0.1:
            return beyond, np.full(2, np.nan)
        return -5 * x @ x, -10 * x

    mode = find_mode(value_and_gradient, np.array([-0.5, 0.1]), DRAWS)
    assert max(tried) > 0.1
    np.testing.assert_allclose(mode, 0, atol=1e-4)
